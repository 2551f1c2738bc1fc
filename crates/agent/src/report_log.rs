//! The report log: one JSON line for each published report.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use hashbeat_verifier::{Header, SignedReport};

/// Appends a report's line. The file is opened each time, so that it can be rotated.
pub(crate) fn append(path: &Path, signed: &SignedReport) -> io::Result<()> {
    let report = signed.report();
    let line = serde_json::json!({
        "network": report.network,
        "key": report.stream.key,
        "stream": report.stream.index,
        "sequence": report.sequence,
        "start_ms": report.interval.start.to_millis(),
        "end_ms": report.interval.end.to_millis(),
        "parent": report.parent,
        "header": report.header().map(|header| hex::encode(header.as_bytes())),
        "hash": report.header().map(Header::hash),
        "weak_shares": report.weak_shares.len(),
        "level": signed.level(),
        "report": hex::encode(signed.as_bytes()),
    });
    open(path)?.write_all(format!("{line}\n").as_bytes())
}

pub(crate) fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}
