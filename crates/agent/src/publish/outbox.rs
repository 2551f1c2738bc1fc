//! Signed reports, until they are too old to matter.
//!
//! The disk has a copy, so that a restart loses none. Nothing else depends on it: each run has
//! slots of its own, so reports go out even while they cannot be stored.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbeat_verifier::node::Archive;
use hashbeat_verifier::{MessageId, Network, Report, SignedReport};

use super::folder::{Folder, Stage};
use super::public_reports::PublicReports;

/// About 200 blocks' worth at one report a minute, which is as far back as peers accept.
const MAX_REPORTS: usize = 2400;
const MAX_BYTES: usize = 16 << 20;

#[derive(Debug)]
struct Outgoing {
    report: Arc<SignedReport>,
    stage: Stage,
    /// The stage in its file's name, if it has a file.
    stored_at: Option<Stage>,
}

#[derive(Debug)]
pub(crate) struct Outbox {
    data_dir: PathBuf,
    network: Network,
    folder: Option<Folder>,
    next_sequence: u64,
    is_state_stored: bool,
    reports: BTreeMap<u64, Outgoing>,
    bytes: usize,
    public: Arc<PublicReports>,
}

impl Outbox {
    /// Returns an empty outbox. [`Self::open`] fills it.
    pub(crate) fn new(data_dir: &Path, network: Network) -> Self {
        Self {
            data_dir: data_dir.into(),
            network,
            folder: None,
            next_sequence: 0,
            is_state_stored: true,
            reports: BTreeMap::new(),
            bytes: 0,
            public: Arc::default(),
        }
    }

    /// Takes the data folder and the reports in it, unless it has already.
    pub(crate) fn open(&mut self) -> io::Result<()> {
        if self.folder.is_none() {
            let folder = Folder::open(&self.data_dir, self.network)?;
            let mut stored = folder.read()?;
            // Those that are numbered after this run's would push them out.
            let first = self.reports.keys().next().copied().unwrap_or(u64::MAX);
            stored.retain(|(_, signed)| signed.report().sequence < first);
            stored.sort_by_key(|(_, signed)| signed.report().sequence);
            for (stage, report) in stored {
                self.insert(Outgoing { report: report.into(), stage, stored_at: Some(stage) });
            }
            self.next_sequence = self.next_sequence.max(folder.next_sequence);
            self.folder = Some(folder);
        }
        Ok(())
    }

    fn insert(&mut self, new: Outgoing) {
        let sequence = new.report.report().sequence;
        // A backup that is restored over the folder leaves one report at two stages.
        if self.reports.contains_key(&sequence) {
            return;
        }
        self.next_sequence = self.next_sequence.max(sequence + 1);
        self.bytes += new.report.as_bytes().len();
        if new.stage != Stage::Held {
            self.public.push(Arc::clone(&new.report));
        }
        self.reports.insert(sequence, new);
    }

    /// Returns a number above that of every report that it has had.
    pub(crate) fn next_sequence(&self) -> u64 {
        self.next_sequence
    }

    pub(crate) fn last(&self) -> Option<&Report> {
        Some(self.reports.values().next_back()?.report.report())
    }

    pub(crate) fn has(&self, sequence: u64, id: MessageId) -> bool {
        self.reports.get(&sequence).is_some_and(|own| own.report.id() == id)
    }

    /// Tells whether a peer or a reader of the feed has asked for a report, and was given it.
    pub(crate) fn is_fetched(&self, sequence: u64) -> bool {
        self.reports.get(&sequence).is_some_and(|own| self.public.is_fetched(own.report.id()))
    }

    /// Takes a new report as held. Returns whether that pushed out one which was never sent.
    pub(crate) fn add(&mut self, report: SignedReport) -> bool {
        self.insert(Outgoing { report: report.into(), stage: Stage::Held, stored_at: None });
        self.is_state_stored = false;
        let mut has_lost = false;
        while (self.reports.len() > MAX_REPORTS || self.bytes > MAX_BYTES)
            && let Some((sequence, oldest)) = self.reports.pop_first()
        {
            has_lost |= oldest.stage != Stage::Sent;
            self.bytes -= oldest.report.as_bytes().len();
            self.public.remove(oldest.report.id());
            if let Some((folder, stage)) = self.folder.as_ref().zip(oldest.stored_at) {
                folder.remove(sequence, stage);
            }
        }
        has_lost
    }

    /// Brings the disk up to date, as far as it can. It calls `on_progress` after each file.
    pub(crate) fn store(&mut self, on_progress: impl Fn()) -> io::Result<()> {
        if self.folder.take_if(|folder| folder.is_gone()).is_some() {
            self.reports.values_mut().for_each(|own| own.stored_at = None);
            self.is_state_stored = false;
        }
        self.open()?;
        let Some(folder) = &self.folder else { return Ok(()) };
        let stale = self.reports.iter_mut().filter(|(_, own)| own.stored_at != Some(own.stage));
        for (sequence, own) in stale {
            if own.stored_at.is_none_or(|from| folder.rename(*sequence, from, own.stage).is_err()) {
                folder.write(own.stage, &own.report)?;
            }
            own.stored_at = Some(own.stage);
            on_progress();
        }
        if !self.is_state_stored {
            folder.write_state(self.next_sequence)?;
            self.is_state_stored = true;
        }
        Ok(())
    }

    /// Returns the reports at `stage`, oldest first.
    pub(crate) fn at(&self, stage: Stage) -> Vec<Arc<SignedReport>> {
        let at_stage = self.reports.values().filter(|own| own.stage == stage);
        at_stage.map(|own| Arc::clone(&own.report)).collect()
    }

    /// Moves a report on. If the disk misses that, the step is repeated after a restart.
    pub(crate) fn advance(&mut self, sequence: u64, to: Stage) {
        if let Some(own) = self.reports.get_mut(&sequence)
            && std::mem::replace(&mut own.stage, to) == Stage::Held
        {
            self.public.push(Arc::clone(&own.report));
        }
    }

    pub(crate) fn archive(&self) -> Arc<dyn Archive> {
        self.public.clone()
    }
}
