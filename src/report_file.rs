//! Reading saved reports: a report log, pages of a JSON feed, or hex lines.

mod entries;

use std::collections::HashSet;
use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use hashbeat_subscriber::Blocks;
use hashbeat_verifier::text::decoded;
use hashbeat_verifier::{Blame, Network, Report, SignedReport, VerifiedReport, VerifyError};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use self::entries::{Entries, MAX_ENTRY_BYTES};
use crate::output;

/// Where a report is in its file.
#[derive(Debug, Clone, Copy, Default, Serialize, derive_more::Display)]
#[display("line {line}, entry {entry}")]
pub(crate) struct Spot {
    line: u64,
    /// Which of the file's reports it is, from 1. One line may hold many.
    entry: u64,
}

/// What is wrong with one entry of a file.
#[derive(Debug, Serialize)]
pub(crate) struct Fault {
    #[serde(flatten)]
    pub(crate) spot: Spot,
    code: &'static str,
    blame: Option<Blame>,
    pub(crate) message: String,
}

impl Fault {
    fn unreadable(spot: Spot, message: impl Into<String>) -> Self {
        Self { spot, code: "unreadable", blame: None, message: message.into() }
    }

    /// Makes a finding that is nobody's fault.
    pub(crate) fn remark(spot: Spot, code: &'static str, message: impl Into<String>) -> Self {
        Self { spot, code, blame: Some(Blame::Nobody), message: message.into() }
    }

    pub(crate) fn refused(spot: Spot, error: &VerifyError) -> Self {
        Self { spot, code: error.code(), blame: Some(error.blame()), message: error.to_string() }
    }
}

/// A page of a JSON feed.
#[derive(Deserialize)]
struct FeedPage<'a> {
    #[serde(borrow)]
    reports: Vec<&'a RawValue>,
}

/// Calls `take` with each report of a file, or its fault in the checks that need no chain. It
/// holds one entry at a time.
pub(crate) fn each_report(
    path: &Path,
    mut network: Option<Network>,
    mut take: impl FnMut(Spot, Result<SignedReport, Fault>) -> Result<()>,
) -> Result<()> {
    let failed = || format!("cannot read {}", path.display());
    let file = File::open(path).with_context(failed)?;
    let mut entries = Entries::new(BufReader::with_capacity(1 << 16, decoded(file)));
    let mut spot = Spot::default();
    while let Some((line, entry)) = entries.next_entry().with_context(failed)? {
        ensure!(
            spot.entry > 0 || entry.as_bytes().get(1) != Some(&0),
            "{}: not UTF-8 text, nor UTF-16 with a byte-order mark; save it as UTF-8",
            failed()
        );
        spot.line = line;
        if entry.len() >= MAX_ENTRY_BYTES {
            spot.entry += 1;
            let limit = MAX_ENTRY_BYTES >> 20;
            let cause =
                format!("one line or object has {limit} MiB or more; put one report on each line");
            take(spot, Err(Fault::unreadable(spot, cause)))?;
            continue;
        }
        let object: Value = if entry.starts_with('{') {
            serde_json::from_str(&entry).unwrap_or_default()
        } else {
            json!({ "report": entry.trim().trim_matches('"') })
        };
        let page = object.get("reports").and_then(|_| serde_json::from_str(&entry).ok());
        let Some(FeedPage { reports }) = page else {
            spot.entry += 1;
            take(spot, check(spot, &object["report"], &object, &mut network))?;
            continue;
        };
        let mut counted = 0;
        for (text, hex) in reports.iter().zip(object["reports"].as_array().into_iter().flatten()) {
            let start = text.get().as_ptr().addr() - entry.as_ptr().addr();
            spot.line += entry[counted..start].matches('\n').count() as u64;
            (spot.entry, counted) = (spot.entry + 1, start);
            take(spot, check(spot, hex, &object, &mut network))?;
        }
    }
    Ok(())
}

fn check(
    spot: Spot,
    hex: &Value,
    object: &Value,
    network: &mut Option<Network>,
) -> Result<SignedReport, Fault> {
    let bytes = hex.as_str().and_then(|text| hex::decode(text.trim_start_matches("0x")).ok());
    let bytes = bytes.ok_or_else(|| {
        Fault::unreadable(
            spot,
            "expected a report in hex, or a JSON object with one under \"report\"",
        )
    })?;
    let signed = network
        .map_or_else(|| Report::network_of(&bytes), Ok)
        .and_then(|network| SignedReport::check(&bytes, network));
    let signed = signed.map_err(|error| Fault::refused(spot, &error))?;
    *network = Some(signed.report().network);
    // The fields beside a report are not signed, so they must say what it says.
    let truth = json!(signed);
    let mut fields = truth.as_object().into_iter().flatten().filter(|(name, _)| *name != "report");
    match fields.find(|(name, value)| object.get(name).is_some_and(|given| given != *value)) {
        Some((name, _)) => {
            Err(Fault::unreadable(spot, format!("\"{name}\" is not what the signed report says")))
        }
        None => Ok(signed),
    }
}

/// Reads the reports that were mined on `blocks`. Any that is invalid is an error.
pub(crate) fn read_verified(path: &Path, blocks: &Blocks) -> Result<Vec<VerifiedReport>> {
    let mut reports = Vec::new();
    let mut seen = HashSet::new();
    let mut outside = 0;
    each_report(path, None, |spot, signed| {
        match signed.map(|signed| signed.verify(blocks, u32::MAX)) {
            Ok(Ok(report)) => reports.extend(seen.insert(report.signed().id()).then_some(report)),
            Ok(Err(VerifyError::UnknownParent { .. })) => outside += 1,
            Ok(Err(error)) => bail!("{}: {spot}: {error}", path.display()),
            Err(fault) => bail!("{}: {spot}: {}", path.display(), fault.message),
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
