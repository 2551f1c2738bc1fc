//! The thread that signs finished reports, stores them, and publishes them when it may.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbeat_verifier::node::{Node, Receipt, Status};
use hashbeat_verifier::{BlockId, Header, Report, SecretKey, SignedReport};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::delivery::{Delivery, WINDOW};
use super::folder::Stage;
use super::outbox::Outbox;
use super::reception::Reception;
use super::report_log;
use crate::recorder::Recorder;
use crate::warnings::{WRONG_NETWORK, is_on_wrong_network};

/// How long stopping goes on delivering.
const TIME_TO_DELIVER: Duration = Duration::from_secs(60);
/// An agent that stops sooner than this after its start waits so long for its first peer.
const TIME_TO_CONNECT: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Publisher {
    pub(crate) recorder: Arc<Recorder>,
    pub(crate) key: SecretKey,
    pub(crate) outbox: Outbox,
    pub(crate) node: Node,
    pub(crate) report_log: Option<PathBuf>,
    /// Whether reports are meant for peers, and not only for the feed or the log.
    pub(crate) has_peers: bool,
    /// Whether miners wait for the restart, so that stopping cannot wait for peers.
    pub(crate) relays: bool,
    pub(crate) delivery: Delivery,
    pub(crate) reception: Reception,
    /// The recent warnings that are in the log already.
    pub(crate) logged: HashSet<&'static str>,
}

impl Publisher {
    /// Runs until `stop` is dropped or signalled. It blocks on the disk: give it a thread.
    pub(crate) fn run(mut self, runtime: &Handle, mut stop: watch::Receiver<()>) {
        let mut cuts = self.recorder.cuts();
        let mut status = self.node.status();
        let (started, mut stopped) = (Instant::now(), None::<Instant>);
        loop {
            cuts.mark_unchanged();
            let finished = self.recorder.take_finished();
            finished.iter().for_each(|report| self.sign(report));
            self.store();
            self.release();
            let status_now = status.borrow_and_update().clone();
            let is_delivering = self.send(runtime, &status_now, !finished.is_empty());
            self.store();
            self.hear(&status_now);
            self.log_warnings();
            self.recorder.note_progress();
            let has_peer = status_now.subscribers > 0
                || (self.has_peers && started.elapsed() < TIME_TO_CONNECT);
            let may_go_on = is_delivering && has_peer && !self.relays;
            if stopped.is_some_and(|since| !may_go_on || since.elapsed() > TIME_TO_DELIVER) {
                return self.log_undelivered();
            }
            runtime.block_on(async {
                tokio::select! {
                    _ = stop.changed(), if stopped.is_none() => stopped = Some(Instant::now()),
                    _ = cuts.changed() => {}
                    Ok(()) = status.changed() => {}
                    () = tokio::time::sleep(RETRY) => {}
                }
            });
        }
    }

    fn log_undelivered(&self) {
        let (waiting, presumed) = (self.outbox.at(Stage::Ready).len(), self.delivery.presumed);
        if waiting > 0 && self.has_peers {
            tracing::warn!(
                "no peer has confirmed {waiting} reports; they go out at the next start"
            );
        }
        if presumed > 0 {
            tracing::warn!("{presumed} reports went to peers that do not say whether they came");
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
        let trouble = self.reception.trouble(status, self.recorder.distance_from_shares());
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

    /// Gossips the newest reports that there is room for, and one in any case if there `is_news`.
    /// Returns whether any are on their way, or yet to leave.
    fn send(&mut self, runtime: &Handle, status: &Status, is_news: bool) -> bool {
        let Self { outbox, delivery, node, .. } = self;
        let number = |signed: &Arc<SignedReport>| signed.report().sequence;
        let mut arrived =
            delivery.take_arrived(status, |one| outbox.is_fetched(one), Instant::now());
        // A peer that connects fetches a long backlog by itself.
        if status.subscribers > 0 {
            let backlog = outbox.at(Stage::Ready);
            let older = backlog.iter().rev().skip(WINDOW).map(number);
            arrived.extend(older.filter(|one| outbox.is_fetched(*one)));
        }
        arrived.into_iter().for_each(|sequence| outbox.advance(sequence, Stage::Sent));

        let mut ready = outbox.at(Stage::Ready);
        ready.retain(|signed| !delivery.unconfirmed.contains(&number(signed)));
        let (left, waiting): (Vec<_>, Vec<_>) =
            ready.iter().partition(|signed| delivery.is_on_its_way(number(signed)));
        let publish = |signed: &&&Arc<SignedReport>| {
            runtime.block_on(node.publish(signed.as_bytes().to_vec()))
        };
        let older = waiting.len().saturating_sub(delivery.room().max(is_news.into()));
        let mut published = 0;
        for signed in waiting[older..].iter().take_while(publish) {
            delivery.note_left(number(signed), Instant::now());
            published += 1;
        }
        // Gossip does not repeat a report, but the peers are asked for their receipts again.
        if published == 0 {
            _ = left.last().filter(publish);
        }
        self.recorder.metrics.reports_sent.inc_by(published as u64);
        self.recorder.metrics.reports_unsent.set((waiting.len() - published) as i64);
        !ready.is_empty()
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
