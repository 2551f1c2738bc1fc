//! What every long-running command needs: a runtime, open files and a stop signal.

use anyhow::{Result, anyhow};
use tokio::runtime::Builder;

/// Runs `job` to its end. It is given a future that ends at Ctrl-C or `SIGTERM`.
pub(super) fn run<F: Future<Output = Result<()>>>(job: impl FnOnce(Stop) -> F) -> Result<()> {
    // Each miner needs two, and the usual soft limit is 1,024.
    _ = rlimit::increase_nofile_limit(u64::MAX);
    let runtime = Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let result = runtime.block_on(async { job(stop_signal()?).await });
    runtime.shutdown_background();
    result
}

/// Keeps an error's message, which names its cause already, and drops its chain.
pub(super) fn flatten(error: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("{error}")
}

pub(super) type Stop = std::pin::Pin<Box<dyn Future<Output = ()>>>;

#[cfg(unix)]
fn stop_signal() -> Result<Stop> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    // A closed terminal, or a log rotation's habit, must not end a daemon. The handler stays.
    drop(signal(SignalKind::hangup())?);
    // Nor must a file-size limit. With a handler, the write fails like any other.
    drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
    Ok(Box::pin(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }))
}

#[cfg(not(unix))]
fn stop_signal() -> Result<Stop> {
    Ok(Box::pin(async { _ = tokio::signal::ctrl_c().await }))
}
