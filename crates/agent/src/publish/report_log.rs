//! The report log: one JSON line for each published report.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use hashbeat_verifier::SignedReport;

/// Appends a report's line. The file is opened each time, so that it can be rotated.
pub(crate) fn append(path: &Path, signed: &SignedReport) -> io::Result<()> {
    let line = serde_json::to_string(signed)?;
    let mut file = open(path)?;
    let length = file.metadata()?.len();
    // Half a line, as a full disk leaves, would spoil the next one too.
    file.write_all(format!("{line}\n").as_bytes()).inspect_err(|_| _ = file.set_len(length))
}

pub(crate) fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}
