//! The `hashbeat` command.

mod cli;
mod commands;
mod config_file;
mod environment;
mod options;
mod output;
mod report_file;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use hashbeat_verifier::internal::printable;
use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

use crate::commands::client;

const LOG_BACKLOG: usize = 4096;

fn main() -> ExitCode {
    match cli::parse().and_then(|cli| {
        let _log = start_logging(cli.command.is_daemon());
        cli.command.run(output::Output { json: cli.json })
    }) {
        Ok(code) => code,
        Err(error) if is_closed_pipe(&error) => ExitCode::from(141),
        Err(error) => {
            let lines: Vec<String> =
                format!("{error:#}").lines().map(|line| printable(line, 2000)).collect();
            eprintln!("error: {}", lines.join("\n"));
            if error.is::<client::Unknown>() { client::UNKNOWN.into() } else { ExitCode::FAILURE }
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Libraries stay silent at every level, since they would log requests with their credentials.
///
/// Another thread writes the log, so that a stalled reader cannot stall a miner. It drops what is
/// more than [`LOG_BACKLOG`] lines behind, and finishes when the guard is dropped.
fn start_logging(is_daemon: bool) -> WorkerGuard {
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(LOG_BACKLOG).finish(io::stderr());
    let usual = if is_daemon { Level::INFO } else { Level::ERROR };
    let level = environment::log_level().unwrap_or(usual);
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(format!("off,hashbeat={level}")))
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(writer)
        .init();
    guard
}
