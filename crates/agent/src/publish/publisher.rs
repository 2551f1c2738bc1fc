//! The thread that signs finished reports, stores them, and publishes them when it may.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hashbeat_verifier::node::{Node, Receipt, Status};
use hashbeat_verifier::{BlockId, Header, Report, SecretKey, SignedReport};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::folder::Stage;
use super::outbox::Outbox;
use super::reception::Reception;
use super::report_log;
use crate::recorder::Recorder;
use crate::warnings::{WRONG_NETWORK, is_on_wrong_network};

/// How much of a backlog is pushed as gossip. Peers fetch the rest by catch-up.
const GOSSIP_BACKLOG: usize = 64;
const RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Publisher {
    pub(crate) recorder: Arc<Recorder>,
    pub(crate) key: SecretKey,
    pub(crate) outbox: Outbox,
    pub(crate) node: Node,
    pub(crate) report_log: Option<PathBuf>,
    /// Whether reports are meant for peers, and not only for the feed or the log.
    pub(crate) has_peers: bool,
    pub(crate) reception: Reception,
    /// The recent warnings that are in the log already.
    pub(crate) logged: HashSet<&'static str>,
}

impl Publisher {
    /// Runs until `stop` is dropped or signalled. It blocks on the disk: give it a thread.
    pub(crate) fn run(mut self, runtime: &Handle, mut stop: watch::Receiver<()>) {
        let mut cuts = self.recorder.cuts();
        let mut status = self.node.status();
        let mut is_stopping = false;
        loop {
            cuts.mark_unchanged();
            self.recorder.take_finished().iter().for_each(|report| self.sign(report));
            self.store();
            self.release();
            self.send(runtime);
            self.store();
            let status_now = status.borrow_and_update().clone();
            self.hear(&status_now);
            self.log_warnings();
            self.recorder.note_progress();
            if is_stopping {
                return;
            }
            is_stopping = runtime.block_on(async {
                tokio::select! {
                    _ = stop.changed() => true,
                    _ = cuts.changed() => false,
                    Ok(()) = status.changed() => false,
                    () = tokio::time::sleep(RETRY) => false,
                }
            });
        }
    }

    /// Logs here what the relay's threads found, since writing to a log can block.
    fn log_warnings(&mut self) {
        self.recorder.metrics.warnings.settle_shares();
        for warning in self.recorder.metrics.warnings.all() {
            if !warning.is_recent() {
                self.logged.remove(warning.metric);
            } else if self.logged.insert(warning.metric) {
                tracing::warn!("{}", warning.message);
            }
        }
    }

    fn sign(&mut self, report: &Report) {
        let metrics = &self.recorder.metrics;
        match SignedReport::check(&report.sign(&self.key), report.network) {
            Err(error) => {
                tracing::error!(%error, "dropped a report that peers would refuse");
                metrics.warnings.reports_lost.raise();
            }
            Ok(signed) => {
                if self.outbox.add(signed) && self.has_peers {
                    metrics.warnings.reports_lost.raise();
                }
                self.reception.note_signed(report);
                if metrics.reports_signed.inc() == 0 {
                    tracing::info!("signed the first report, on block {}", report.parent);
                }
                self.check_network(report);
            }
        }
        self.recorder.note_progress();
    }

    /// Stores what the disk lacks. What it refuses is tried again in the next round.
    fn store(&mut self) {
        let stored = self.outbox.store(|| self.recorder.note_progress());
        let was_failing = self.recorder.metrics.disk_failing.set(stored.is_err().into());
        if let (Err(error), 0) = (stored, was_failing) {
            let effect = "a restart loses those that are not sent yet; miners are not affected";
            tracing::error!(%error, "cannot store reports, so {effect}");
        }
    }

    /// Takes in what the peers say of this agent's reports.
    fn hear(&mut self, status: &Status) {
        let metrics = &self.recorder.metrics;
        let is_own = |receipt: &Receipt| self.outbox.has(receipt.sequence, receipt.id);
        if self.reception.hear(status, is_own) {
            metrics.warnings.stream_shared.raise();
        }
        let trouble = self.reception.trouble(status);
        let before = std::mem::replace(&mut *metrics.unheard.lock(), trouble);
        if let Some(trouble) = trouble.filter(|trouble| Some(*trouble) != before) {
            tracing::warn!("{}", trouble.message());
        }
        metrics.heard.set((self.reception.is_accepted() && status.subscribers > 0).into());
        metrics.peers.set(status.subscribers as i64);
    }

    fn check_network(&self, report: &Report) {
        let is_wrong = is_on_wrong_network(report);
        if self.recorder.metrics.wrong_network.set(is_wrong.into()) == 0 && is_wrong {
            tracing::error!("{WRONG_NETWORK}");
        }
    }

    /// Lets go of the reports that hold no unpublished block.
    fn release(&mut self) {
        let parents = self.recorder.parents();
        let (free, held): (Vec<_>, Vec<_>) =
            (self.outbox.at(Stage::Held).into_iter()).partition(|signed| {
                signed.report().headers().all(|header| may_publish(header, &parents))
            });
        self.recorder.metrics.reports_held.set(held.len() as i64);
        for signed in free {
            if let Some(path) = &self.report_log {
                let written = report_log::append(path, &signed);
                let was_failing = self.recorder.metrics.log_failing.set(written.is_err().into());
                if let (Err(error), 0) = (written, was_failing) {
                    tracing::warn!(%error, ?path, "cannot write the report log");
                }
            }
            self.outbox.advance(signed.report().sequence, Stage::Ready);
        }
    }

    fn send(&mut self, runtime: &Handle) {
        let mut ready = self.outbox.at(Stage::Ready);
        let older = ready.len().saturating_sub(GOSSIP_BACKLOG);
        let publish = |signed: &&Arc<SignedReport>| {
            runtime.block_on(self.node.publish(signed.as_bytes().to_vec()))
        };
        let published = ready[older..].iter().take_while(publish).count();
        if published > 0 {
            for signed in ready.drain(..older + published) {
                self.outbox.advance(signed.report().sequence, Stage::Sent);
            }
        }
        self.recorder.metrics.reports_sent.inc_by(published as u64);
        self.recorder.metrics.reports_unsent.set(ready.len() as i64);
    }
}

/// Tells whether a header may be published, given the `parents` that the pool has mined on.
///
/// A block waits until the pool builds on it. One that lost its race waits until the chain
/// is two blocks on, when it is of no more use to anybody.
fn may_publish(header: &Header, parents: &[BlockId]) -> bool {
    let later = parents.iter().rev().take_while(|parent| **parent != header.parent()).count();
    !header.is_block() || parents.contains(&header.id()) || later >= 2
}
