//! The tracker as share sources see it: shared between threads, with a clock.
//!
//! Its lock is held only to compare and copy. Nothing waits on a disk or a socket under it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hashbeat_verifier::{BlockId, Commitment, Interval, Network, Report, Target, UnixTime};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::Share;
use crate::metrics::Metrics;
use crate::tracker::clock::{Clock, RUN_ON, Step};
use crate::tracker::{Found, IDLE_LIMIT, Standing, Tracker};

/// A publisher that has done nothing for this long is stuck, and no source waits for it.
const STALL: Duration = Duration::from_secs(5);
/// How often a source that waits looks at the backlog.
pub(crate) const BACKLOG_POLL: Duration = Duration::from_millis(5);

#[derive(Debug)]
pub(crate) struct Recorder {
    tracker: Mutex<(Tracker, Clock)>,
    network: Network,
    pub(crate) commits: bool,
    started: Instant,
    /// When the publisher last got something done.
    progress: Mutex<Instant>,
    cuts: watch::Sender<()>,
    pub(crate) metrics: Metrics,
}

impl Recorder {
    pub(crate) fn new(tracker: Tracker, network: Network, commits: bool) -> Self {
        let clock = Clock::new(UnixTime::now().max(tracker.last_end().unwrap_or_default()));
        Self {
            tracker: Mutex::new((tracker, clock)),
            network,
            commits,
            started: Instant::now(),
            progress: Mutex::new(Instant::now()),
            cuts: watch::Sender::new(()),
            metrics: Metrics::default(),
        }
    }

    /// Runs `change` on the tracker, and wakes those who wait for a cut if it made one.
    fn with<T>(&self, change: impl FnOnce(&mut Tracker, UnixTime) -> T) -> T {
        self.with_share(None, change)
    }

    fn with_share<T>(
        &self,
        share: Option<Found<'_>>,
        change: impl FnOnce(&mut Tracker, UnixTime) -> T,
    ) -> T {
        let mut guard = self.tracker.lock();
        let (tracker, clock) = &mut *guard;
        if let Some(share) = share {
            clock.header_time = Some(share.header.time());
            clock.is_fed |= share.standing == Standing::Unknown;
        }
        let (now, step) = clock.read(self.started.elapsed(), UnixTime::now());
        step.into_iter().for_each(|step| tracker.follow(step));
        let before = tracker.generation();
        let result = change(tracker, now);
        let has_cut = tracker.generation() != before;
        let has_missed = tracker.take_missed_commitment();
        let has_lost = has_cut && tracker.take_lost_report();
        drop(guard);
        if has_lost {
            self.metrics.warnings.reports_lost.raise();
        }
        if has_missed && self.commits {
            self.metrics.warnings.uncommitted.raise();
        }
        if has_cut {
            self.cuts.send_replace(());
        }
        result
    }

    pub(crate) fn record(&self, mut share: Found<'_>) {
        let Found { header, target, .. } = share;
        self.metrics.shares.inc();
        if target.is_some_and(|target| target < self.network.weak_target(header.target())) {
            self.metrics.warnings.shares_too_hard.raise();
        }
        share.proof = share.proof.filter(|_| self.commits);
        self.with_share(Some(share), |tracker, now| tracker.add(share, now));
    }

    pub(crate) fn submit(&self, share: &Share) {
        let found = Found { target: share.target, ..Found::bare(&share.header) };
        match &share.proof {
            Some(proof) => self.record(Found { proof: Some(&|| proof.clone()), ..found }),
            None => self.record(found),
        }
    }

    /// Like [`Self::submit`], but first lets the publisher catch up.
    pub(crate) async fn submit_in_turn(&self, share: &Share) {
        while self.is_backlogged() {
            tokio::time::sleep(BACKLOG_POLL).await;
        }
        self.submit(share);
    }

    /// Tells whether a source that can wait should, because it is faster than the publisher.
    pub(crate) fn is_backlogged(&self) -> bool {
        let is_backlogged = self.tracker.lock().0.is_backlogged();
        is_backlogged && !self.is_publisher_stuck()
    }

    pub(crate) fn note_progress(&self) {
        *self.progress.lock() = Instant::now();
    }

    pub(crate) fn is_publisher_stuck(&self) -> bool {
        self.progress.lock().elapsed() > STALL
    }

    /// Notes that the pool is about to mine on `parent`, so that its first interval starts now.
    /// Returns what the job should commit to, and when that changes.
    pub(crate) fn begin_job(&self, parent: BlockId) -> (Commitment, Option<UnixTime>) {
        self.with(|tracker, now| {
            tracker.begin_job(parent, now);
            (tracker.commitment(parent), tracker.deadline())
        })
    }

    /// Notes a job on `parent`, with its share target, for a miner whose last was on `previous`.
    pub(crate) fn see_job(&self, parent: BlockId, previous: Option<BlockId>, target: Target) {
        self.with(|tracker, now| tracker.see_job(parent, previous, target, now));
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

    pub(crate) fn end_input(&self) {
        self.tracker.lock().0.end_input();
    }

    /// Keeps reports back until [`Self::release_withheld`].
    pub(crate) fn withhold(&self) {
        self.tracker.lock().0.withhold(true);
    }

    pub(crate) fn release_withheld(&self) {
        self.tracker.lock().0.withhold(false);
        self.cuts.send_replace(());
    }

    pub(crate) fn discard_withheld(&self) {
        self.with(|tracker, _| tracker.discard_withheld());
    }

    /// Makes it `time` until the next call, whatever the system's clock says.
    pub(crate) fn set_time(&self, time: UnixTime) {
        self.tracker.lock().1.replayed = Some(time);
    }

    /// Moves on to a live packet that passed `late` ago. Each interval that was due before it is
    /// ended on time.
    pub(crate) fn follow_live(&self, late: Duration) {
        if self.tracker.lock().1.is_in_recording() {
            self.follow_recording(UnixTime::now() - late, false);
            let now = self.with(|_, now| now);
            self.tracker.lock().1.leave_recording(self.started.elapsed(), now);
        }
        let goal = self.started.elapsed().saturating_sub(late) + RUN_ON;
        loop {
            let hop = self.tick().max(Duration::from_millis(1));
            let clock = &mut self.tracker.lock().1;
            let horizon = clock.horizon.get_or_insert(goal);
            if *horizon >= goal {
                return;
            }
            *horizon = goal.min(*horizon + hop);
        }
    }

    /// Moves on to `time` in a recording. Each interval that is due by then is ended on time, but a
    /// long silence is left out.
    pub(crate) fn follow_recording(&self, time: UnixTime, is_file: bool) {
        let run_on = if is_file { Duration::ZERO } else { RUN_ON };
        let mut guard = self.tracker.lock();
        let (tracker, clock) = &mut *guard;
        let uptime = self.started.elapsed();
        let (mut now, step) = clock.read(uptime, UnixTime::now());
        if !clock.is_in_recording() {
            // Another source may have begun an interval by the system clock.
            if tracker.parent().is_some() {
                let steps = step.into_iter().chain([Step { from: now, to: time }]);
                steps.for_each(|step| tracker.follow(step));
            }
            now = time;
        }
        clock.set_recording(uptime, now, run_on);
        drop(guard);
        let is_silence = time.since(now) > IDLE_LIMIT;
        if is_silence {
            self.close();
        }
        loop {
            let hop = self.tick().max(Duration::from_millis(1));
            if now >= time {
                return;
            }
            now = if is_silence { time } else { time.min(now + hop) };
            self.tracker.lock().1.set_recording(self.started.elapsed(), now, run_on);
        }
    }

    /// Returns when the stream's last report ended, or the start of 1970.
    pub(crate) fn last_end(&self) -> UnixTime {
        self.tracker.lock().0.last_end().unwrap_or_default()
    }

    /// Returns how far the reports' time is from that in the latest share, either way.
    pub(crate) fn distance_from_shares(&self) -> Option<Duration> {
        let header_time = self.tracker.lock().1.header_time?;
        Some(self.with(|_, now| now.since(header_time).max(header_time.since(now))))
    }

    /// Hands over the reports of the intervals that have ended, oldest first.
    pub(crate) fn take_finished(&self) -> VecDeque<Report> {
        self.tracker.lock().0.take_finished()
    }

    /// Returns the blocks that the pool has lately mined on, oldest first.
    pub(crate) fn parents(&self) -> Vec<BlockId> {
        self.tracker.lock().0.parents()
    }

    /// Tells whether no job or share has been seen lately.
    pub(crate) fn is_idle(&self) -> bool {
        let (tracker, clock) = &*self.tracker.lock();
        tracker.parent().is_none() || clock.lag(self.started.elapsed()) > IDLE_LIMIT
    }

    pub(crate) fn commitment(&self, parent: BlockId) -> Commitment {
        self.tracker.lock().0.commitment(parent)
    }

    /// Returns the block that the pool mines on, and what work on it should commit to now.
    pub(crate) fn current_commitment(&self) -> Option<(BlockId, Commitment)> {
        let tracker = &self.tracker.lock().0;
        tracker.parent().map(|parent| (parent, tracker.commitment(parent)))
    }

    /// Returns a receiver that wakes whenever an interval begins or ends.
    pub(crate) fn cuts(&self) -> watch::Receiver<()> {
        self.cuts.subscribe()
    }
}
