//! The tracker as share sources see it: shared between threads, with a clock.
//!
//! Its lock is held only to compare and copy. Nothing waits on a disk or a socket under it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hashbeat_verifier::{BlockId, Commitment, Header, Interval, Network, Report, Target, UnixTime};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::Share;
use crate::metrics::Metrics;
use crate::tracker::{LazyProof, Tracker};

#[derive(Debug)]
pub(crate) struct Recorder {
    tracker: Mutex<Tracker>,
    network: Network,
    commits: bool,
    started: (Instant, UnixTime),
    cuts: watch::Sender<()>,
    pub(crate) metrics: Metrics,
}

impl Recorder {
    pub(crate) fn new(tracker: Tracker, network: Network, commits: bool) -> Self {
        Self {
            tracker: Mutex::new(tracker),
            network,
            commits,
            started: (Instant::now(), UnixTime::now()),
            cuts: watch::Sender::new(()),
            metrics: Metrics::default(),
        }
    }

    /// Returns the time. If the system clock is set back, intervals keep their true length.
    fn now(&self) -> UnixTime {
        UnixTime::now().max(self.started.1 + self.started.0.elapsed())
    }

    /// Runs `change` on the tracker, and wakes those who wait for a cut if it made one.
    fn with<T>(&self, change: impl FnOnce(&mut Tracker, UnixTime) -> T) -> T {
        let now = self.now();
        let mut tracker = self.tracker.lock();
        let before = tracker.generation();
        let result = change(&mut tracker, now);
        let has_cut = tracker.generation() != before;
        drop(tracker);
        if has_cut {
            self.cuts.send_replace(());
        }
        result
    }

    pub(crate) fn record(&self, header: &Header, target: Option<Target>, proof: LazyProof<'_>) {
        self.metrics.shares.inc();
        if target.is_some_and(|target| target < self.network.weak_target(header.target())) {
            self.metrics.warnings.shares_too_hard.raise();
        }
        self.with(|tracker, now| tracker.add(header, target, proof.filter(|_| self.commits), now));
    }

    pub(crate) fn submit(&self, share: &Share) {
        match &share.proof {
            Some(proof) => self.record(&share.header, share.target, Some(&|| proof.clone())),
            None => self.record(&share.header, share.target, None),
        }
    }

    /// Notes that the pool is about to mine on `parent`, so that its first interval starts now.
    /// Returns what the job should commit to, and when that changes.
    pub(crate) fn begin_job(&self, parent: BlockId) -> (Commitment, Option<UnixTime>) {
        self.with(|tracker, now| {
            tracker.see_parent(parent, None, now);
            (tracker.commitment(parent), tracker.deadline())
        })
    }

    /// Notes a job on `parent` that a miner was given, with the share target that it works to.
    pub(crate) fn see_job(&self, parent: BlockId, target: Target) {
        self.with(|tracker, now| tracker.see_parent(parent, Some(target), now));
    }

    /// Ends the interval if it is due. Returns how long it is until the next one is.
    pub(crate) fn tick(&self) -> Duration {
        self.with(|tracker, now| {
            tracker.tick(now);
            tracker.deadline().map_or(Interval::MAX, |deadline| deadline.since(now))
        })
    }

    /// Ends the interval in progress, because the agent stops.
    pub(crate) fn close(&self) {
        self.with(Tracker::close);
    }

    /// Hands over the reports of the intervals that have ended, oldest first.
    pub(crate) fn take_finished(&self) -> VecDeque<Report> {
        self.tracker.lock().take_finished()
    }

    /// Returns the blocks that the pool has lately mined on, oldest first.
    pub(crate) fn parents(&self) -> Vec<BlockId> {
        self.tracker.lock().parents()
    }

    /// Tells whether no job or share has been seen lately.
    pub(crate) fn is_idle(&self) -> bool {
        self.tracker.lock().parent().is_none()
    }

    pub(crate) fn commits(&self) -> bool {
        self.commits
    }

    pub(crate) fn commitment(&self, parent: BlockId) -> Commitment {
        self.tracker.lock().commitment(parent)
    }

    /// Returns the block that the pool mines on, and what work on it should commit to now.
    pub(crate) fn current_commitment(&self) -> Option<(BlockId, Commitment)> {
        let tracker = self.tracker.lock();
        tracker.parent().map(|parent| (parent, tracker.commitment(parent)))
    }

    /// Returns a receiver that wakes whenever an interval begins or ends.
    pub(crate) fn cuts(&self) -> watch::Receiver<()> {
        self.cuts.subscribe()
    }
}
