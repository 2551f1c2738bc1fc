//! `hashbeat verify`.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use hashbeat_subscriber::Blocks;
use hashbeat_verifier::{
    Blame, BlockId, Ledger, Level, Network, Report, SignedReport, Stream, VerifyError,
};
use serde_json::json;

use crate::options;
use crate::output::table::{Cell, Table};
use crate::output::{self, Output};
use crate::report_file::{self, Fault, Spot};

const FAULTS_SHOWN: usize = 100;
/// What the ledger may hold, in headers, where a report counts as `REPORT_WEIGHT` more. That is
/// about 250,000 reports.
const MAX_WEIGHT: usize = 8_000_000;
const REPORT_WEIGHT: usize = 30;
/// The most runs of all streams together.
const MAX_RUNS: usize = 1_000_000;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// A report log, a page of a JSON feed, or reports in hex, one a line
    file: PathBuf,
    /// The network that they must be for [default: that of the first]
    #[arg(long, value_name = "NAME")]
    network: Option<Network>,
    /// Headers of the chain, to check each report's parent and nBits too
    #[arg(long, value_name = "FILE")]
    headers: Option<PathBuf>,
}

/// What one stream's valid reports add up to.
#[derive(Debug, Default)]
struct Summary {
    reports: u64,
    /// The first and the last sequence number of each run.
    runs: BTreeMap<u64, u64>,
    shares: u64,
    committed: u64,
    /// The weakest among the reports that had a share.
    level: Option<Level>,
}

impl Summary {
    fn add(&mut self, signed: &SignedReport) {
        let report = signed.report();
        self.reports += 1;
        self.add_to_run(report.sequence);
        self.shares +=
            report.headers().filter(|share| report.network.is_weak(share)).count() as u64;
        self.committed += u64::from(signed.level() > Level::Linked);
        if report.header().is_some() {
            self.level = Some(self.level.map_or(signed.level(), |level| level.min(signed.level())));
        }
    }

    fn add_to_run(&mut self, sequence: u64) {
        let (mut first, mut last) = (sequence, sequence);
        while let Some((&start, &end)) = self.runs.range(..sequence + Report::RUN_GAP).next_back()
            && end + Report::RUN_GAP > sequence
        {
            self.runs.remove(&start);
            (first, last) = (first.min(start), last.max(end));
        }
        self.runs.insert(first, last);
    }

    fn row(&self, stream: Stream) -> [Cell; 7] {
        let slots: u64 = self.runs.iter().map(|(first, last)| last - first + 1).sum();
        [
            Cell::text(stream.key),
            u32::from(stream.index).into(),
            self.reports.into(),
            slots.saturating_sub(self.reports).into(),
            self.shares.into(),
            self.committed.into(),
            self.level.map(Cell::text).into(),
        ]
    }
}

/// The checks across a file's reports, and their results so far.
#[derive(Debug, Default)]
struct Audit {
    network: Option<Network>,
    blocks: Option<Blocks>,
    ledger: Ledger,
    /// The blocks that the ledger has something on, each with the `recorded` of its first mention.
    mentions: HashMap<BlockId, usize>,
    /// The weight of all the reports so far, and what it was when the ledger was last thinned.
    recorded: usize,
    thinned_at: usize,
    streams: BTreeMap<Stream, Summary>,
    runs: usize,
    invalid: u64,
    faults: Vec<Fault>,
    /// What was found in valid reports, and is nobody's fault.
    remarks: Vec<Fault>,
}

impl Audit {
    fn check(&mut self, spot: Spot, signed: &SignedReport) -> Result<(), VerifyError> {
        if let Some(blocks) = &self.blocks {
            signed.clone().verify(blocks, u32::MAX)?;
        }
        match self.record(signed) {
            Ok(()) => {}
            // A crash can make an agent log a report twice.
            Err(VerifyError::Duplicate) => return Ok(()),
            Err(error) if error.blame() != Blame::Nobody => return Err(error),
            Err(error) if self.remarks.len() < FAULTS_SHOWN => {
                self.remarks.push(Fault::refused(spot, &error));
            }
            Err(_) => {}
        }
        let summary = self.streams.entry(signed.report().stream).or_default();
        self.runs -= summary.runs.len();
        summary.add(signed);
        self.runs += summary.runs.len();
        Ok(())
    }

    /// Checks a report against the earlier ones, and forgets the blocks that are long past.
    fn record(&mut self, signed: &SignedReport) -> Result<(), VerifyError> {
        let (report, result) = (signed.report(), self.ledger.record(signed));
        if result != Err(VerifyError::Duplicate) {
            self.recorded += REPORT_WEIGHT + report.headers().count();
            for block in report.headers().map(|header| header.parent()).chain([report.parent]) {
                self.mentions.entry(block).or_insert(self.recorded);
            }
        }
        if self.recorded - self.thinned_at >= MAX_WEIGHT / 2 {
            self.mentions.retain(|_, first| *first > self.thinned_at);
            self.ledger.retain(|block| self.mentions.contains_key(&block));
            self.thinned_at = self.recorded;
        }
        result
    }

    fn refuse(&mut self, fault: Fault) {
        self.invalid += 1;
        if self.faults.len() < FAULTS_SHOWN {
            self.faults.push(fault);
        }
    }
}

fn audit(args: &Args) -> Result<Audit> {
    let mut audit = Audit::default();
    report_file::each_report(&args.file, args.network, |spot, signed| {
        // Only the first report tells which chain the headers are of.
        if let (None, Ok(first)) = (audit.network, &signed) {
            let network = first.report().network;
            let read = |path| options::read_headers(path, network.chain());
            audit.blocks = args.headers.as_deref().map(read).transpose()?;
            audit.network = Some(network);
        }
        let check =
            |signed| audit.check(spot, &signed).map_err(|error| Fault::refused(spot, &error));
        if let Err(fault) = signed.and_then(check) {
            audit.refuse(fault);
        }
        ensure!(audit.runs <= MAX_RUNS, "{spot}: over {MAX_RUNS} runs of reports; split the file");
        Ok(())
    })?;
    Ok(audit)
}

pub(crate) fn run(args: &Args, output: Output) -> Result<()> {
    let Audit { network, blocks, streams, invalid, faults, remarks, .. } = audit(args)?;
    let valid: u64 = streams.values().map(|summary| summary.reports).sum();
    let total = valid + invalid;
    ensure!(total > 0, "{} has no reports", args.file.display());

    let on_network = network.map(|network| format!(", for {network}")).unwrap_or_default();
    let mut table = Table::new(
        format!("{valid} valid, {invalid} invalid{on_network}"),
        &["key", "stream", "reports", "missing", "weak_shares", "committed", "level"],
    );
    for (stream, summary) in &streams {
        table.push(summary.row(*stream));
    }
    let document = json!({
        "network": network,
        "valid": valid,
        "invalid": invalid,
        "chain_checked": blocks.is_some(),
        "streams": table,
        "faults": faults,
        "remarks": remarks,
    });
    let list = |found: &[Fault], kind: &str| -> String {
        found.iter().map(|one| format!("\n{}: {kind}{}", one.spot, one.message)).collect()
    };
    let listed = list(&faults, "") + &list(&remarks, "valid, but ");
    output.result(&document, format!("{table}{listed}"))?;
    if args.headers.is_none() {
        output::note("parents and nBits were not checked; give --headers, from `hashbeat export`");
    }
    if let Some(Fault { spot, message, .. }) = faults.first() {
        bail!("{invalid} of {total} reports are invalid; the first is on {spot}: {message}");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use hashbeat_verifier::{Interval, Link, Lowest, SecretKey, Target, UnixTime};

    use super::*;

    fn report(number: u8) -> SignedReport {
        let (key, parent) = (SecretKey::from_seed([1; 32]), BlockId::from_bytes([number; 32]));
        let (stream, start) =
            (Stream { key: key.pool_key(), index: 0 }, UnixTime::from_secs(number.into()));
        let report = Report {
            network: Network::REGTEST,
            stream,
            sequence: number.into(),
            interval: Interval { start, end: start + Duration::from_secs(1) },
            parent,
            lowest: Lowest::Above(Target::MAX),
            link: Link::first(parent, stream),
            weak_shares: Vec::new(),
        };
        SignedReport::check(&report.sign(&key), Network::REGTEST).unwrap()
    }

    #[test]
    fn the_ledger_keeps_the_recent_blocks_of_a_long_log_and_no_others() {
        let mut audit = Audit::default();
        for number in 0..100 {
            audit.check(Spot::default(), &report(number)).unwrap();
            // As if thousands of other reports came between.
            audit.recorded += MAX_WEIGHT / 10;
            assert!(audit.mentions.len() <= 10);
        }
        assert_eq!(
            (audit.runs, audit.ledger.record(&report(96))),
            (1, Err(VerifyError::Duplicate))
        );
        assert_eq!(audit.ledger.record(&report(80)), Ok(()));
    }
}
