//! The speed and memory targets, each as a ratio within one run. `scripts/bench` runs them.
#![allow(clippy::unwrap_used, reason = "a panic is how a benchmark fails")]

mod capture;
mod files;
mod flood;
mod gossip;
mod header_sync;
mod invoices;
mod orders;
mod relay;
#[path = "../../tests/support/mod.rs"]
mod support;
mod verdict;

use std::ops::RangeBounds;
use std::process::{Command, ExitCode};
use std::time::Instant;

use hashbeat_subscriber::live::{Config, Subscriber};

/// Returns whether each of its targets was met.
type Group = fn() -> Vec<bool>;

const GROUPS: [(&str, Group); 17] = [
    ("rebuild", relay::rebuild),
    ("relay-speed", relay::speed),
    ("relay-memory", relay::memory),
    ("capture-speed", capture::speed),
    ("capture-scale", capture::scale),
    ("verify", gossip::verify),
    ("throughput", gossip::throughput),
    ("wire", gossip::wire),
    ("flood", flood::memory),
    ("files", files::load_and_history),
    ("header-sync", header_sync::million),
    ("verdict", verdict::thirty_days),
    ("slow-disk", verdict::slow_disk),
    ("invoices", invoices::full_block),
    ("value-rule", invoices::value_rule),
    ("finished-orders", orders::finished),
    ("total-loss", orders::total_loss),
];

/// Each group gets a process of its own, so that its memory is its own.
fn main() -> ExitCode {
    _ = rlimit::increase_nofile_limit(u64::MAX);
    let filter = std::env::args().skip(1).find(|word| !word.starts_with('-')).unwrap_or_default();
    if filter == flood::NODE {
        flood::serve();
        return ExitCode::SUCCESS;
    }
    if let [_, mode, folder, time, count] = &Vec::from_iter(std::env::args())[..]
        && mode == orders::NODE
    {
        let time = hashbeat_verifier::UnixTime::from_millis(time.parse().unwrap());
        orders::measure(folder.as_ref(), time, count.parse().unwrap());
        return ExitCode::SUCCESS;
    }
    let all_met = match GROUPS.iter().find(|(name, _)| *name == filter) {
        Some((_, group)) => group().iter().all(|met| *met),
        None => {
            let run = |name: &str| {
                Command::new(std::env::current_exe().unwrap()).arg(name).status().unwrap().success()
            };
            GROUPS.iter().filter(|(name, _)| name.contains(&filter) && !run(name)).count() == 0
        }
    };
    if all_met { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn target(
    what: &str,
    value: f64,
    wanted: impl RangeBounds<f64> + std::fmt::Debug,
    detail: String,
) -> bool {
    let is_met = wanted.contains(&value);
    println!(
        "{:<6} {what}: {value:.2} (wanted {wanted:?}; {detail})",
        if is_met { "ok" } else { "MISSED" }
    );
    is_met
}

fn config_of(folder: &std::path::Path) -> Config {
    let mut config = support::chain::node_config(folder, &[]);
    config.http = Some("127.0.0.1:0".parse().unwrap());
    config
}

fn url(node: &Subscriber, path: &str) -> String {
    format!("http://{}/v1/{path}", node.http_address().unwrap())
}

/// Runs the jobs in turn, `rounds` times, and returns the shortest seconds of each.
fn shortest<const N: usize>(rounds: u32, mut jobs: [&mut dyn FnMut(); N]) -> [f64; N] {
    let mut best = [f64::MAX; N];
    for _ in 0..rounds {
        for (job, best) in jobs.iter_mut().zip(&mut best) {
            let started = Instant::now();
            job();
            *best = best.min(started.elapsed().as_secs_f64());
        }
    }
    best
}

fn sha256d(bytes: &[u8]) -> [u8; 32] {
    use sha2::{Digest, Sha256};
    Sha256::digest(Sha256::digest(std::hint::black_box(bytes))).into()
}

/// Hashes a coinbase, 12 Merkle levels and a header, as rebuilding or proving a share must.
fn bare_share_hashes(coinbase: &[u8]) -> [u8; 32] {
    let root = (0..12).fold(sha256d(coinbase), |left, _| sha256d([left, [7; 32]].as_flattened()));
    let mut header = [0; 80];
    header[36..68].copy_from_slice(&root);
    std::hint::black_box(sha256d(&header))
}
