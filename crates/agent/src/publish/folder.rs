//! The agent's data folder: its state file, and one file for each report of the outbox.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use hashbeat_verifier::{Network, SignedReport, file};

use crate::versioned::Format;

const STATE_FILE: Format<256> = Format { version: 1, name: "its state file" };

#[derive(Debug, bincode::Encode, bincode::Decode)]
struct State {
    /// The network that the data folder belongs to.
    network: String,
    /// No report with this number or a higher one was stored here.
    next_sequence: u64,
}

/// Where a report stands. It is the ending of the file's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::Display, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Stage {
    /// It holds a block that may not be public yet.
    Held,
    /// It may be published.
    Ready,
    /// It has reached a peer.
    Sent,
}

/// No other process uses the folder until this is dropped.
#[derive(Debug)]
pub(super) struct Folder {
    path: PathBuf,
    network: Network,
    /// What the state file said at first, or 0.
    pub(super) next_sequence: u64,
    lock: file::FolderLock,
}

impl Folder {
    pub(super) fn open(path: &Path, network: Network) -> io::Result<Self> {
        let lock = file::lock_folder(path)?;
        fs::create_dir_all(path.join("outbox"))?;
        let state = match STATE_FILE.read::<State>(&path.join("state")) {
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                tracing::warn!(?path, "{error}, and will be written anew");
                None
            }
            read => read?,
        };
        let owner = state.as_ref().and_then(|state| state.network.parse::<Network>().ok());
        if let Some(other) = owner.filter(|owner| *owner != network) {
            let cause = format!("it belongs to network \"{other}\"; use another --data-dir");
            return Err(io::Error::other(cause));
        }
        let next_sequence = state.map_or(0, |state| state.next_sequence);
        Ok(Self { path: path.into(), network, next_sequence, lock })
    }

    /// Tells whether the folder was deleted or replaced, so that its lock keeps nobody out.
    pub(super) fn is_gone(&self) -> bool {
        match (fs::metadata(self.path.join("lock")), self.lock.0.metadata()) {
            (Err(error), _) => error.kind() == ErrorKind::NotFound,
            #[cfg(unix)]
            (Ok(there), Ok(held)) => {
                use std::os::unix::fs::MetadataExt;
                there.ino() != held.ino()
            }
            _ => false,
        }
    }

    /// Reads the reports that are not damaged.
    pub(super) fn read(&self) -> io::Result<Vec<(Stage, SignedReport)>> {
        let mut reports = Vec::new();
        for entry in fs::read_dir(self.path.join("outbox"))? {
            let path = entry?.path();
            let stage = path.extension().and_then(|ending| ending.to_str()?.parse().ok());
            let Some(stage) = stage else { continue };
            match fs::read(&path).map(|bytes| SignedReport::check(&bytes, self.network)) {
                Ok(Ok(report)) => reports.push((stage, report)),
                _ => tracing::warn!(?path, "skipping a damaged report"),
            }
        }
        Ok(reports)
    }

    pub(super) fn write(&self, stage: Stage, report: &SignedReport) -> io::Result<()> {
        // It may have been deleted. If it cannot be made, the write says why.
        _ = fs::create_dir(self.path.join("outbox"));
        file::replace(&self.file(report.report().sequence, stage), report.as_bytes())
    }

    pub(super) fn write_state(&self, next_sequence: u64) -> io::Result<()> {
        let state = State { network: self.network.to_string(), next_sequence };
        STATE_FILE.write(&self.path.join("state"), &state)
    }

    pub(super) fn rename(&self, sequence: u64, from: Stage, to: Stage) -> io::Result<()> {
        fs::rename(self.file(sequence, from), self.file(sequence, to))
    }

    pub(super) fn remove(&self, sequence: u64, stage: Stage) {
        _ = fs::remove_file(self.file(sequence, stage));
    }

    fn file(&self, sequence: u64, stage: Stage) -> PathBuf {
        self.path.join(format!("outbox/{sequence}.{stage}"))
    }
}
