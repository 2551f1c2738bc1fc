//! Verifying reports and estimating from them, in a merchant's own code.
//!
//! `cargo run --example estimate -- reports.jsonl headers.hex` reads what `publish` wrote.

use std::error::Error;
use std::fs::{self, File};

use hashbeat_subscriber::{Estimator, Evidence, PoolList, headers};
use hashbeat_verifier::{Network, SignedReport};

fn main() -> Result<(), Box<dyn Error>> {
    let [_, reports, headers] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: estimate REPORTS HEADERS".into());
    };
    let network = Network::REGTEST;
    let blocks = headers::read(File::open(headers)?, network.chain())?.blocks;
    let mut evidence = Evidence::new(blocks, PoolList::default());
    let from_blocks = evidence.estimate(120, &Estimator::default())?;

    for line in fs::read_to_string(reports)?.lines() {
        let line: serde_json::Value = serde_json::from_str(line)?;
        let bytes = hex::decode(line["report"].as_str().ok_or("a line has no report")?)?;
        // Evidence takes only what has passed both stages.
        match SignedReport::check(&bytes, network)?.verify(evidence.blocks(), u32::MAX) {
            Ok(report) => evidence.add(&report),
            Err(error) => eprintln!("skipping a report: {error}"),
        }
    }
    let from_reports = evidence.estimate(120, &Estimator::default())?;
    for (name, rate) in [("blocks alone", from_blocks), ("with reports", from_reports)] {
        println!("{name}: {} ({} to {})", rate.hash_rate, rate.low, rate.high);
    }
    Ok(())
}
