//! `hashbeat verify`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use hashbeat_subscriber::Blocks;
use hashbeat_verifier::{Ledger, Level, Network, SignedReport, Stream, VerifyError};
use serde_json::json;

use crate::options;
use crate::output::table::{Cell, Table};
use crate::output::{self, Output};
use crate::report_file::{self, Fault};

const FAULTS_SHOWN: usize = 100;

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
    sequences: Vec<u64>,
    shares: u64,
    committed: u64,
    /// The weakest among the reports that had a share.
    level: Option<Level>,
}

impl Summary {
    fn add(&mut self, signed: &SignedReport) {
        let report = signed.report();
        self.sequences.push(report.sequence);
        self.shares +=
            report.headers().filter(|share| report.network.is_weak(share)).count() as u64;
        self.committed += u64::from(signed.level() > Level::Linked);
        if report.header().is_some() {
            self.level = Some(self.level.map_or(signed.level(), |level| level.min(signed.level())));
        }
    }

    fn row(&self, stream: Stream) -> [Cell; 7] {
        let reports = self.sequences.len() as u64;
        let ends = self.sequences.iter().min().zip(self.sequences.iter().max());
        let slots = ends.map_or(0, |(first, last)| last - first + 1);
        [
            Cell::text(stream.key),
            u32::from(stream.index).into(),
            reports.into(),
            (slots - reports).into(),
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
    streams: BTreeMap<Stream, Summary>,
    invalid: usize,
    faults: Vec<Fault>,
}

impl Audit {
    fn check(&mut self, signed: &SignedReport) -> Result<(), VerifyError> {
        if let Some(blocks) = &self.blocks {
            signed.clone().verify(blocks, u32::MAX)?;
        }
        match self.ledger.record(signed) {
            Ok(()) => self.streams.entry(signed.report().stream).or_default().add(signed),
            // A crash can make an agent log a report twice.
            Err(VerifyError::Duplicate) => {}
            Err(error) => return Err(error),
        }
        Ok(())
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
    report_file::each_report(&args.file, args.network, |line, signed| {
        // Only the first report tells which chain the headers are of.
        if let (None, Ok(first)) = (audit.network, &signed) {
            let network = first.report().network;
            let read = |path| options::read_headers(path, network.chain());
            audit.blocks = args.headers.as_deref().map(read).transpose()?;
            audit.network = Some(network);
        }
        let check = |signed| audit.check(&signed).map_err(|error| Fault::refused(line, &error));
        if let Err(fault) = signed.and_then(check) {
            audit.refuse(fault);
        }
        Ok(())
    })?;
    Ok(audit)
}

pub(crate) fn run(args: &Args, output: Output) -> Result<()> {
    let Audit { network, blocks, streams, invalid, faults, .. } = audit(args)?;
    let valid: usize = streams.values().map(|summary| summary.sequences.len()).sum();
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
    });
    let listed: String =
        faults.iter().map(|fault| format!("\nline {}: {}", fault.line, fault.message)).collect();
    output.result(&document, format!("{table}{listed}"))?;
    if args.headers.is_none() {
        output::note("parents and nBits were not checked; give --headers, from `hashbeat export`");
    }
    if let Some(Fault { line, message, .. }) = faults.first() {
        bail!("{invalid} of {total} reports are invalid; the first is on line {line}: {message}");
    }
    Ok(())
}
