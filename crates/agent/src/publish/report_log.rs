//! The report log: one JSON line for each published report.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use hashbeat_verifier::SignedReport;

/// Appends a report's line. The file is opened each time, so that it can be rotated.
pub(crate) fn append(path: &Path, signed: &SignedReport) -> io::Result<()> {
    let line = serde_json::to_string(signed)?;
    let mut file = open(path)?;
    let length = file.metadata()?.len();
    // Half a line, as a full disk or a power cut leaves, would spoil the next one too.
    let start = if length > 0 && ends_within_a_line(path) { "\n" } else { "" };
    file.write_all(format!("{start}{line}\n").as_bytes()).inspect_err(|_| _ = file.set_len(length))
}

fn ends_within_a_line(path: &Path) -> bool {
    let mut last = [b'\n'];
    _ = File::open(path).and_then(|mut file| {
        file.seek(SeekFrom::End(-1))?;
        file.read(&mut last)
    });
    last != [b'\n']
}

pub(crate) fn open(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.append(true).create(true);
    // A named pipe with no reader then fails, where it would wait for one.
    #[cfg(unix)]
    let _probe = {
        use std::os::unix::fs::OpenOptionsExt;
        options.clone().custom_flags(libc::O_NONBLOCK).open(path)?
    };
    options.open(path)
}
