//! What the tests and benchmarks share.
#![allow(dead_code, reason = "each of them uses only a part")]

pub(crate) mod chain;
pub(crate) mod packets;
pub(crate) mod process;
pub(crate) mod rootstock;
pub(crate) mod stratum;
pub(crate) mod tcpdump;
pub(crate) mod web;

use std::path::PathBuf;
use std::time::{Duration, Instant};

pub(crate) const DEADLINE: Duration = Duration::from_secs(90);

/// Waits until `probe` gives a value, and fails the test if it never does.
#[track_caller]
pub(crate) fn until<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(started.elapsed() < DEADLINE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub(crate) fn wait(what: &str, mut holds: impl FnMut() -> bool) {
    until(what, || holds().then_some(()));
}

/// Returns a file of real data. Tests that call this are ignored unless the data is there.
pub(crate) fn shared(path: &str) -> PathBuf {
    PathBuf::from(std::env::var("HASHBEAT_SHARED").expect("HASHBEAT_SHARED names the data"))
        .join(path)
}

pub(crate) fn shared_json(path: &str) -> serde_json::Value {
    serde_json::from_slice(&std::fs::read(shared(path)).unwrap()).unwrap()
}

/// Runs a future on one runtime that all tests share.
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: std::sync::LazyLock<tokio::runtime::Runtime> =
        std::sync::LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
    RUNTIME.block_on(future)
}

pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
