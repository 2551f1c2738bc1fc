//! Passive capture, on captures that are written here. `tests/interop` has the real tcpdump.

mod command;
mod coverage;
mod formats;
mod network_faults;
pub(crate) mod traffic;

use std::collections::BTreeSet;
use std::time::Duration;

use hashbeat_agent::{CaptureConfig, CaptureSource};
use hashbeat_agent::{DryRun, Rehearsal};
use hashbeat_verifier::{Header, Network};

use crate::support::packets::{Format, Packet};

const PORTS: [u16; 2] = [3333, 4444];

/// Headers in hex.
type Headers = BTreeSet<String>;

fn in_hex<'a>(headers: impl IntoIterator<Item = &'a Header>) -> Headers {
    headers.into_iter().map(|header| hex::encode(header.as_bytes())).collect()
}

/// Returns a dry run that reports whatever its coverage.
fn dry_run(change: impl FnOnce(&mut CaptureConfig)) -> DryRun {
    let mut config = CaptureConfig::new(CaptureSource::StandardInput, PORTS);
    config.min_coverage = 0.0;
    change(&mut config);
    DryRun::new(config, Network::REGTEST, Duration::from_secs(60)).unwrap()
}

fn read(capture: &[u8]) -> Rehearsal {
    let dry_run = dry_run(|_| {});
    dry_run.read_from(capture).unwrap();
    dry_run.finish()
}

fn rehearse(packets: &[Packet]) -> Rehearsal {
    read(&Format::USUAL.write(packets))
}

fn reported(found: &Rehearsal) -> Headers {
    in_hex(found.reports.iter().flat_map(|report| report.headers()))
}
