//! The bytes that reports take at Bitcoin's pace.

use std::time::Duration;

use anyhow::Result;
use hashbeat_verifier::{
    Chain, CoinbaseProof, Interval, Link, Lowest, Network, Report, SecretKey, Stream, UnixTime,
};

use crate::output::table::Table;

const SPACING: f64 = 600.0;
const INTERVAL: f64 = 60.0;

pub(super) fn table(pools: u32) -> Result<Table> {
    let title =
        format!("Report payload with {pools} equal pools, a report every 60 s and at each block");
    let mut table =
        Table::new(title, &["form", "bytes_a_report", "reports_a_second", "kb_a_second"]);
    let pools = f64::from(pools);
    let bare = pools / INTERVAL;
    table.push([
        "bare headers, as in the paper".into(),
        80_u32.into(),
        bare.into(),
        (0.08 * bare).into(),
    ]);

    let (reports, other_shares) =
        per_round(f64::from(Network::BITCOIN.weak_factor()) / pools / SPACING);
    let proof = CoinbaseProof { coinbase: vec![0; 300], branch: vec![[0; 32]; 12] };
    for (form, proof) in [("linked", None), ("committed", Some(proof))] {
        let plain = encoded_size(proof.clone(), 0)?;
        let with_share = encoded_size(proof, 1)?;
        let bytes = reports * plain + other_shares * (with_share - plain);
        let per_second = pools / SPACING;
        table.push([
            form.into(),
            (bytes / reports).round().into(),
            (reports * per_second).into(),
            (bytes * per_second / 1000.0).into(),
        ]);
    }
    Ok(table)
}

/// Returns one pool's mean reports in a round, and the weak shares beside their lowest hashes.
fn per_round(shares_a_second: f64) -> (f64, f64) {
    const STEPS: u32 = 10_000;
    let mut reports = 0.0;
    let mut others = 0.0;
    for step in 0..STEPS {
        let mut left = -SPACING * ((f64::from(step) + 0.5) / f64::from(STEPS)).ln();
        while left > 0.0 {
            let shares = shares_a_second * left.min(INTERVAL);
            reports += 1.0;
            others += shares + (-shares).exp_m1();
            left -= INTERVAL;
        }
    }
    (reports / f64::from(STEPS), others / f64::from(STEPS))
}

fn encoded_size(proof: Option<CoinbaseProof>, weak_shares: usize) -> Result<f64> {
    let key = SecretKey::from_seed([0; 32]);
    let header = Chain::Bitcoin.read(&[0x17; 80])?;
    let now = UnixTime::now();
    let stream = Stream { key: key.pool_key(), index: 1 };
    let parent = header.parent();
    let report = Report {
        network: Network::BITCOIN,
        stream,
        sequence: now.to_millis(),
        interval: Interval { start: now, end: now + Duration::from_secs_f64(INTERVAL) },
        parent,
        weak_shares: vec![header.clone(); weak_shares],
        lowest: Lowest::Share(header, proof),
        link: Link::first(parent, stream),
    };
    Ok(report.sign(&key).len() as f64)
}
