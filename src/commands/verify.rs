//! `hashbeat verify`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use hashbeat_subscriber::Blocks;
use hashbeat_verifier::{
    Blame, Ledger, Level, Network, Report, SignedReport, Stream, VerifiedReport, VerifyError, file,
};
use serde::Serialize;
use serde_json::{Value, json};

use crate::options;
use crate::output::table::{Cell, Table};
use crate::output::{self, Output};

const MAX_FILE_BYTES: u64 = 256 << 20;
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

#[derive(Debug, Serialize)]
struct Fault {
    line: usize,
    code: &'static str,
    blame: Option<Blame>,
    message: String,
}

impl Fault {
    fn unreadable(line: usize, message: impl Into<String>) -> Self {
        Self { line, code: "unreadable", blame: None, message: message.into() }
    }

    fn refused(line: usize, error: &VerifyError) -> Self {
        Self { line, code: error.code(), blame: Some(error.blame()), message: error.to_string() }
    }
}

/// Calls `take` with each report in a file that passes the checks which need no chain, or its fault.
fn each_report(
    path: &Path,
    mut network: Option<Network>,
    mut take: impl FnMut(usize, Result<SignedReport, Fault>) -> Result<()>,
) -> Result<()> {
    let text = file::read_text(path, MAX_FILE_BYTES)
        .with_context(|| format!("cannot read {}", path.display()))?;
    let is_one_document = text.trim_start().starts_with('{')
        && serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok();
    let lines: Vec<&str> = if is_one_document {
        vec![&text]
    } else {
        text.lines().flat_map(|line| line.split('\r')).collect()
    };
    for (line, text) in (1..)
        .zip(lines)
        .map(|(line, text)| (line, text.trim()))
        .filter(|(_, text)| !text.is_empty())
    {
        let object: Value = if text.starts_with('{') {
            serde_json::from_str(text).unwrap_or_default()
        } else {
            json!({ "report": text })
        };
        let encoded = object["reports"]
            .as_array()
            .map_or(vec![&object["report"]], |page| page.iter().collect());
        for hex in encoded {
            take(line, check(line, hex, &object, &mut network))?;
        }
    }
    Ok(())
}

fn check(
    line: usize,
    hex: &Value,
    object: &Value,
    network: &mut Option<Network>,
) -> Result<SignedReport, Fault> {
    let bytes = hex.as_str().and_then(|text| hex::decode(text.trim_start_matches("0x")).ok());
    let bytes = bytes.ok_or_else(|| {
        Fault::unreadable(
            line,
            "expected a report in hex, or a JSON object with one under \"report\"",
        )
    })?;
    let signed = network
        .map_or_else(|| Report::network_of(&bytes), Ok)
        .and_then(|network| SignedReport::check(&bytes, network));
    let signed = signed.map_err(|error| Fault::refused(line, &error))?;
    *network = Some(signed.report().network);
    // The fields beside a report are not signed, so they must say what it says.
    let truth = json!(signed);
    let mut fields = truth.as_object().into_iter().flatten().filter(|(name, _)| *name != "report");
    match fields.find(|(name, value)| object.get(name).is_some_and(|given| given != *value)) {
        Some((name, _)) => {
            Err(Fault::unreadable(line, format!("\"{name}\" is not what the signed report says")))
        }
        None => Ok(signed),
    }
}

/// Reads the reports that were mined on `blocks`. Any that is invalid is an error.
pub(crate) fn read_verified(path: &Path, blocks: &Blocks) -> Result<Vec<VerifiedReport>> {
    let mut reports = Vec::new();
    let mut seen = std::collections::HashSet::new();
    let mut outside = 0;
    each_report(path, None, |line, signed| {
        match signed.map(|signed| signed.verify(blocks, u32::MAX)) {
            Ok(Ok(report)) => reports.extend(seen.insert(report.signed().id()).then_some(report)),
            Ok(Err(VerifyError::UnknownParent { .. })) => outside += 1,
            Ok(Err(error)) => bail!("{}: line {line}: {error}", path.display()),
            Err(fault) => bail!("{}: line {line}: {}", path.display(), fault.message),
        }
        Ok(())
    })?;
    if outside > 0 {
        output::note(format!(
            "leaving out {outside} reports on blocks that are not among the headers"
        ));
    }
    Ok(reports)
}

#[derive(Debug, Default)]
struct StreamSummary {
    sequences: Vec<u64>,
    shares: u64,
    level: Option<Level>,
}

pub(crate) fn run(args: &Args, output: Output) -> Result<()> {
    let mut ledger = Ledger::default();
    let mut blocks = None;
    let mut streams = BTreeMap::<Stream, StreamSummary>::new();
    let mut faults = Vec::new();
    let mut invalid = 0;
    each_report(&args.file, args.network, |line, signed| {
        if let (None, Some(path), Ok(signed)) = (&blocks, &args.headers, &signed) {
            blocks = Some(options::read_headers(path, signed.report().network.chain())?);
        }
        let checked = signed.and_then(|signed| {
            let placed = blocks
                .as_ref()
                .map_or(Ok(()), |blocks| signed.clone().verify(blocks, u32::MAX).map(drop));
            placed
                .and_then(|()| ledger.record(&signed))
                .map(|()| signed)
                .map_err(|error| Fault::refused(line, &error))
        });
        match checked {
            Ok(signed) => {
                let report = signed.report();
                let summary = streams.entry(report.stream).or_default();
                summary.sequences.push(report.sequence);
                summary.shares +=
                    report.headers().filter(|header| report.network.is_weak(header)).count() as u64;
                summary.level =
                    summary.level.into_iter().chain(report.header().map(|_| signed.level())).min();
            }
            // A crash can make an agent log a report twice.
            Err(fault) if fault.code == VerifyError::Duplicate.code() => {}
            Err(fault) => {
                invalid += 1;
                faults.extend((invalid <= FAULTS_SHOWN).then_some(fault));
            }
        }
        Ok(())
    })?;
    let valid: usize = streams.values().map(|summary| summary.sequences.len()).sum();
    ensure!(valid + invalid > 0, "{} has no reports", args.file.display());

    let mut table = Table::new(
        format!("{valid} valid, {invalid} invalid"),
        &["key", "stream", "reports", "missing", "weak_shares", "level"],
    );
    for (stream, StreamSummary { sequences, shares, level }) in &streams {
        let span = sequences
            .iter()
            .max()
            .zip(sequences.iter().min())
            .map_or(0, |(last, first)| last - first + 1);
        let counts =
            [stream.index.into(), sequences.len() as u64, span - sequences.len() as u64, *shares];
        table.push(
            [Cell::text(stream.key)]
                .into_iter()
                .chain(counts.map(Cell::from))
                .chain([level.map(Cell::text).into()]),
        );
    }
    let listed: String =
        faults.iter().map(|fault| format!("\nline {}: {}", fault.line, fault.message)).collect();
    let summary = json!({ "valid": valid, "invalid": invalid, "chain_checked": blocks.is_some(), "streams": table, "faults": faults });
    output.result(&summary, format!("{table}{listed}"))?;
    if args.headers.is_none() {
        output::note("parents and nBits were not checked; give --headers for that");
    }
    match faults.first() {
        Some(first) => bail!(
            "{invalid} of {} reports are invalid; the first is on line {}: {}",
            valid + invalid,
            first.line,
            first.message
        ),
        None => Ok(()),
    }
}
