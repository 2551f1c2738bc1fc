//! The thread that signs finished reports, stores them, and publishes them when it may.

use std::collections::{HashSet, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hashbeat_verifier::node::Node;
use hashbeat_verifier::{BlockId, Header, Report, SecretKey, SignedReport};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::outbox::{Outbox, Stage};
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
    /// The recent warnings that are in the log already.
    pub(crate) logged: HashSet<&'static str>,
}

impl Publisher {
    /// Runs until `stop` is dropped or signalled. It blocks on the disk: give it a thread.
    pub(crate) fn run(mut self, runtime: &Handle, mut stop: watch::Receiver<()>) {
        let mut cuts = self.recorder.cuts();
        let mut status = self.node.status();
        let mut unstored = VecDeque::new();
        let mut is_stopping = false;
        loop {
            cuts.mark_unchanged();
            self.store(&mut unstored);
            if unstored.is_empty() {
                unstored = self.recorder.take_finished();
                self.store(&mut unstored);
            }
            self.release();
            self.send(runtime);
            self.log_warnings();
            self.recorder.metrics.peers.set(status.borrow_and_update().subscribers as i64);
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

    /// Signs and stores reports until the disk fails. Those left over are tried again later.
    fn store(&mut self, reports: &mut VecDeque<Report>) {
        let metrics = &self.recorder.metrics;
        while let Some(report) = reports.front() {
            match SignedReport::check(&report.sign(&self.key), report.network) {
                Err(error) => tracing::error!(%error, "dropped a report that peers would refuse"),
                Ok(signed) => {
                    let stored = self.outbox.store(signed);
                    let was_failing = metrics.disk_failing.set(stored.is_err().into()) == 1;
                    if let Err(error) = stored {
                        if !was_failing {
                            let effect = "none is published; miners are not affected";
                            tracing::error!(%error, "cannot store reports, so {effect}");
                        }
                        return;
                    }
                    if metrics.reports_signed.inc() == 0 {
                        tracing::info!("signed the first report, on block {}", report.parent);
                    }
                    self.check_network(report);
                }
            }
            reports.pop_front();
        }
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
            if let Some(path) = &self.report_log
                && let Err(error) = report_log::append(path, &signed)
            {
                tracing::warn!(%error, ?path, "cannot write the report log");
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
