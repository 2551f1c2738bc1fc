//! Signed reports on disk, one file each, until they are too old to matter.
//!
//! A report reaches the disk before it reaches anyone else. So after a crash the agent knows
//! every slot that it has used, and never signs a second report for one.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbeat_verifier::file;
use hashbeat_verifier::node::Archive;
use hashbeat_verifier::{Network, PoolKey, SignedReport, Stream, UnixTime};

use super::public_reports::PublicReports;
use crate::tracker::Tail;
use crate::versioned::Format;

/// About 200 blocks' worth at one report a minute, which is as far back as peers accept.
const MAX_REPORTS: usize = 2400;
const MAX_BYTES: usize = 16 << 20;
const STATE_FILE: Format<256> = Format {
    version: 1,
    name: "its state file",
    advice: ["; it is safe to delete that file", "; upgrade Hashbeat"],
};

#[derive(Debug, bincode::Encode, bincode::Decode)]
struct State {
    /// The network that the data folder belongs to.
    network: String,
    /// No report with this number or a higher one has left the agent.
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
    /// It was queued for a peer.
    Sent,
}

#[derive(Debug)]
pub(crate) struct Outbox {
    folder: PathBuf,
    state_file: PathBuf,
    state: State,
    reports: BTreeMap<u64, (Stage, Arc<SignedReport>)>,
    public: Arc<PublicReports>,
    _lock: File,
}

impl Outbox {
    pub(crate) fn open(data_dir: &Path, network: Network, now: UnixTime) -> io::Result<Self> {
        let lock = file::lock_folder(data_dir)?;
        let state_file = data_dir.join("state");
        // A new folder starts from the clock, so that losing the old one cannot reuse a slot.
        let fresh = State { network: network.to_string(), next_sequence: now.to_millis() };
        let state = STATE_FILE.read(&state_file)?.unwrap_or(fresh);
        if state.network != network.to_string() {
            let cause =
                format!("it belongs to network {:?}; use another --data-dir", state.network);
            return Err(io::Error::other(cause));
        }
        let folder = data_dir.join("outbox");
        fs::create_dir_all(&folder)?;
        let reports = BTreeMap::new();
        let public = Arc::default();
        let mut outbox = Self { folder, state_file, state, reports, public, _lock: lock };
        for entry in fs::read_dir(&outbox.folder)? {
            outbox.load(&entry?.path(), network);
        }
        for (_, report) in outbox.reports.values().filter(|(stage, _)| *stage != Stage::Held) {
            outbox.public.push(Arc::clone(report));
        }
        Ok(outbox)
    }

    fn load(&mut self, path: &Path, network: Network) {
        let sequence = path.file_stem().and_then(|stem| stem.to_str()?.parse::<u64>().ok());
        let stage = path.extension().and_then(|ending| ending.to_str()?.parse::<Stage>().ok());
        let (Some(sequence), Some(stage)) = (sequence, stage) else { return };
        self.state.next_sequence = self.state.next_sequence.max(sequence.saturating_add(1));
        match fs::read(path).ok().and_then(|bytes| SignedReport::check(&bytes, network).ok()) {
            Some(report) => _ = self.reports.insert(sequence, (stage, Arc::new(report))),
            None => tracing::warn!(?path, "skipping a damaged report"),
        }
    }

    pub(crate) fn next_sequence(&self) -> u64 {
        self.state.next_sequence
    }

    /// Returns the key that signed the last report.
    pub(crate) fn last_key(&self) -> Option<PoolKey> {
        Some(self.reports.values().next_back()?.1.report().stream.key)
    }

    /// Returns where the last report left off, if `stream` made it.
    pub(crate) fn tail(&self, stream: Stream) -> Option<Tail> {
        let report = self.reports.values().next_back()?.1.report();
        (report.stream == stream).then(|| Tail::of(report))
    }

    /// Stores a new report as held.
    pub(crate) fn store(&mut self, report: SignedReport) -> io::Result<()> {
        let sequence = report.report().sequence;
        file::replace(&self.path(sequence, Stage::Held), report.as_bytes())?;
        self.state.next_sequence = sequence + 1;
        STATE_FILE.write(&self.state_file, &self.state)?;
        self.reports.insert(sequence, (Stage::Held, Arc::new(report)));

        let mut bytes: usize = self.reports.values().map(|(_, kept)| kept.as_bytes().len()).sum();
        while (self.reports.len() > MAX_REPORTS || bytes > MAX_BYTES)
            && let Some((sequence, (stage, oldest))) = self.reports.pop_first()
        {
            bytes -= oldest.as_bytes().len();
            self.public.remove(oldest.id());
            _ = fs::remove_file(self.path(sequence, stage));
        }
        Ok(())
    }

    /// Returns the reports at `stage`, oldest first.
    pub(crate) fn at(&self, stage: Stage) -> Vec<Arc<SignedReport>> {
        let at_stage = self.reports.values().filter(|(current, _)| *current == stage);
        at_stage.map(|(_, report)| Arc::clone(report)).collect()
    }

    /// Moves a report on. If the disk misses that, the step is repeated after a restart.
    pub(crate) fn advance(&mut self, sequence: u64, to: Stage) {
        let Some((stage, report)) = self.reports.get_mut(&sequence) else { return };
        let from = std::mem::replace(stage, to);
        if from == Stage::Held {
            self.public.push(Arc::clone(report));
        }
        if let Err(error) = fs::rename(self.path(sequence, from), self.path(sequence, to)) {
            tracing::warn!(%error, sequence, "cannot mark a report in the outbox");
        }
    }

    pub(crate) fn archive(&self) -> Arc<dyn Archive> {
        self.public.clone()
    }

    fn path(&self, sequence: u64, stage: Stage) -> PathBuf {
        self.folder.join(format!("{sequence}.{stage}"))
    }
}
