//! Reading saved reports: a report log, pages of a JSON feed, or hex lines.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result, bail};
use hashbeat_subscriber::Blocks;
use hashbeat_verifier::file;
use hashbeat_verifier::{Blame, Network, Report, SignedReport, VerifiedReport, VerifyError};
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::output;

const MAX_FILE_BYTES: u64 = 256 << 20;

/// Why one entry of a file is not a valid report.
#[derive(Debug, Serialize)]
pub(crate) struct Fault {
    pub(crate) line: usize,
    pub(crate) code: &'static str,
    blame: Option<Blame>,
    pub(crate) message: String,
}

impl Fault {
    fn unreadable(line: usize, message: impl Into<String>) -> Self {
        Self { line, code: "unreadable", blame: None, message: message.into() }
    }

    pub(crate) fn refused(line: usize, error: &VerifyError) -> Self {
        Self { line, code: error.code(), blame: Some(error.blame()), message: error.to_string() }
    }
}

/// Calls `take` with each report of a file, or its fault in the checks that need no chain.
pub(crate) fn each_report(
    path: &Path,
    mut network: Option<Network>,
    mut take: impl FnMut(usize, Result<SignedReport, Fault>) -> Result<()>,
) -> Result<()> {
    let text = file::read_text(path, MAX_FILE_BYTES)
        .with_context(|| format!("cannot read {}", path.display()))?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    for (line, entry) in entries(&text) {
        let object: Value = if entry.starts_with('{') {
            serde_json::from_str(entry).unwrap_or_default()
        } else {
            json!({ "report": entry.trim_matches('"') })
        };
        let reports = match object["reports"].as_array() {
            Some(page) => page.iter().collect(),
            None => vec![&object["report"]],
        };
        for hex in reports {
            take(line, check(line, hex, &object, &mut network))?;
        }
    }
    Ok(())
}

/// Returns each entry with its line: the JSON values, as `jq` leaves them, or else the lines.
fn entries(text: &str) -> Vec<(usize, &str)> {
    let Some(values) = json_values(text) else {
        let lines = (1..).zip(text.lines().map(str::trim));
        return lines.filter(|(_, entry)| !entry.is_empty()).collect();
    };
    let mut line = 1;
    let mut counted = 0;
    let place = |value| {
        let start = str::as_ptr(value).addr() - text.as_ptr().addr();
        line += text[counted..start].matches('\n').count();
        counted = start;
        (line, value)
    };
    values.into_iter().map(place).collect()
}

/// Returns the values of a JSON array or stream, if the whole text is one.
fn json_values(text: &str) -> Option<Vec<&str>> {
    let values: Vec<&RawValue> = match text.trim_start().chars().next()? {
        '[' => serde_json::from_str(text).ok()?,
        '{' => {
            serde_json::Deserializer::from_str(text).into_iter().collect::<Result<_, _>>().ok()?
        }
        _ => return None,
    };
    Some(values.into_iter().map(RawValue::get).collect())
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
    let mut seen = HashSet::new();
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
