//! `hashbeat verify`.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use hashbeat_subscriber::Blocks;
use hashbeat_verifier::{
    Blame, BlockId, Interval, Ledger, Level, Link, Network, Report, SignedReport, Stream, UnixTime,
    VerifyError,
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
/// The most runs and gaps in time of all streams together.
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

/// Reports whose sequence numbers are near each other.
#[derive(Debug, Clone, Copy)]
struct Run {
    last: u64,
    /// When its first report began.
    start: UnixTime,
    /// That report and its link, if the link follows a report that was not known then.
    loose_link: Option<(Spot, Link)>,
}

/// What one stream's valid reports add up to.
#[derive(Debug, Default)]
struct Summary {
    reports: u64,
    /// By their first sequence numbers.
    runs: BTreeMap<u64, Run>,
    /// The start and the end of each stretch of time that the reports cover.
    covered: BTreeMap<UnixTime, UnixTime>,
    /// How much time was claimed again.
    repeated: Duration,
    shares: u64,
    committed: u64,
    /// The weakest among the reports that had a share.
    level: Option<Level>,
}

impl Summary {
    /// Returns whether some of the report's time was covered already.
    fn add(&mut self, signed: &SignedReport, loose_link: Option<(Spot, Link)>) -> bool {
        let report = signed.report();
        self.reports += 1;
        self.add_to_run(Run { last: report.sequence, start: report.interval.start, loose_link });
        self.shares +=
            report.headers().filter(|share| report.network.is_weak(share)).count() as u64;
        self.committed += u64::from(signed.level() > Level::Linked);
        if report.header().is_some() {
            self.level = Some(self.level.map_or(signed.level(), |level| level.min(signed.level())));
        }
        self.cover(report.interval)
    }

    fn add_to_run(&mut self, mut run: Run) {
        let (sequence, mut first) = (run.last, run.last);
        while let Some((&start, &other)) = self.runs.range(..sequence + Report::RUN_GAP).next_back()
            && other.last + Report::RUN_GAP > sequence
        {
            self.runs.remove(&start);
            let earlier = if start < first { other } else { run };
            (first, run) = (first.min(start), Run { last: run.last.max(other.last), ..earlier });
        }
        self.runs.insert(first, run);
    }

    fn cover(&mut self, new: Interval) -> bool {
        let (before, mut whole) = (self.repeated, new);
        while let Some((&start, &end)) = self.covered.range(..=new.end).next_back()
            && end >= new.start
        {
            self.covered.remove(&start);
            self.repeated += end.min(new.end).since(start.max(new.start));
            whole = Interval { start: whole.start.min(start), end: whole.end.max(end) };
        }
        self.covered.insert(whole.start, whole.end);
        self.repeated > before
    }

    /// Returns the time between the first report and the last that none covers.
    fn uncovered(&self) -> Duration {
        let gaps = self.covered.values().zip(self.covered.keys().skip(1));
        gaps.map(|(end, start)| start.since(*end)).sum()
    }

    fn pieces(&self) -> usize {
        self.runs.len() + self.covered.len().saturating_sub(1)
    }

    /// Returns the loose links but for that of the earliest run, where the file just begins.
    fn loose_links(&self) -> impl Iterator<Item = (Spot, Link)> {
        let earliest = self.runs.iter().min_by_key(|(_, run)| run.start).map(|(first, _)| first);
        let later = self.runs.iter().filter(move |(first, _)| Some(*first) != earliest);
        later.filter_map(|(_, run)| run.loose_link)
    }

    fn row(&self, stream: Stream) -> [Cell; 10] {
        let slots: u64 = self.runs.iter().map(|(first, run)| run.last - first + 1).sum();
        [
            Cell::text(stream.key),
            u32::from(stream.index).into(),
            self.reports.into(),
            (self.runs.len() as u64).into(),
            slots.saturating_sub(self.reports).into(),
            self.uncovered().as_secs().into(),
            self.repeated.as_secs().into(),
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
    /// The link that follows each recent report, with the `recorded` of that report.
    next_links: HashMap<Link, usize>,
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
        let recorded = self.record(signed);
        let is_remarked = matches!(recorded, Err(VerifyError::RunsOverlap { .. }));
        match recorded {
            Ok(()) => {}
            // A crash can make an agent log a report twice.
            Err(VerifyError::Duplicate) => return Ok(()),
            Err(error) if error.blame() != Blame::Nobody => return Err(error),
            Err(error) => self.remark(Fault::refused(spot, &error)),
        }
        let Report { parent, stream, link, .. } = *signed.report();
        let is_loose = link != Link::first(parent, stream) && !self.next_links.contains_key(&link);
        let summary = self.streams.entry(stream).or_default();
        self.runs -= summary.pieces();
        let is_repeated = summary.add(signed, is_loose.then_some((spot, link)));
        self.runs += summary.pieces();
        if is_repeated && !is_remarked {
            let message = "a report of another run of the stream covers some of its time";
            self.remark(Fault::remark(spot, "runs-overlap", message));
        }
        Ok(())
    }

    fn remark(&mut self, remark: Fault) {
        if self.remarks.len() < FAULTS_SHOWN {
            self.remarks.push(remark);
        }
    }

    /// Remarks on each run that goes on from a report which the file does not have.
    fn finish(&mut self) {
        let loose = self.streams.values().flat_map(Summary::loose_links);
        let loose = loose.filter(|(_, link)| !self.next_links.contains_key(link));
        for (spot, _) in loose.take(FAULTS_SHOWN).collect::<Vec<_>>() {
            let message = "it begins a run, and its link follows no report that is known";
            self.remark(Fault::remark(spot, "unknown-link", message));
        }
    }

    /// Checks a report against the earlier ones, and forgets the blocks that are long past.
    fn record(&mut self, signed: &SignedReport) -> Result<(), VerifyError> {
        let (report, result) = (signed.report(), self.ledger.record(signed));
        if result != Err(VerifyError::Duplicate) {
            self.recorded += REPORT_WEIGHT + report.headers().count();
            self.next_links.insert(report.next_link(), self.recorded);
            for block in report.headers().map(|header| header.parent()).chain([report.parent]) {
                self.mentions.entry(block).or_insert(self.recorded);
            }
        }
        if self.recorded - self.thinned_at >= MAX_WEIGHT / 2 {
            self.mentions.retain(|_, first| *first > self.thinned_at);
            self.next_links.retain(|_, recorded| *recorded > self.thinned_at);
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
        ensure!(audit.runs <= MAX_RUNS, "{spot}: over {MAX_RUNS} runs and gaps; split the file");
        Ok(())
    })?;
    audit.finish();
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
        &[
            "key",
            "stream",
            "reports",
            "runs",
            "missing",
            "uncovered_s",
            "repeated_s",
            "weak_shares",
            "committed",
            "level",
        ],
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
    use hashbeat_verifier::{Lowest, SecretKey, Target};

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
