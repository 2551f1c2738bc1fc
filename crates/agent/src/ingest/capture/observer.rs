//! Frames in, shares and jobs out to the recorder, with an account of what was missed.

use std::sync::Arc;
use std::time::Duration;

use hashbeat_verifier::{UnixTime, Work};
use strum::VariantArray;

use super::clock::Clock;
use super::connection::{Findings, Sight};
use super::container::Frame;
use super::coverage::{Coverage, Ruling};
use super::saved::Sessions;
use super::segment::{self, Segment, Unreadable};
use super::table::Table;
use crate::CaptureConfig;
use crate::capture_metrics::{Miss, Standing};
use crate::ingest::record;
use crate::ingest::stratum::{Event, LineError};
use crate::recorder::Recorder;

/// An agent that was reporting this recently goes on with it after a restart.
const SHORT_BREAK: Duration = Duration::from_secs(600);
/// By this long after a restart, each miner has a new job and has taken it up.
const NEXT_JOB: Duration = Duration::from_secs(120);

const ONLY_OTHER_POOLS: &str = "connections from this machine to a public address are taken for \
                                another pool's; capture on the machine that miners connect to";

pub(super) struct Observer {
    /// Whether the frames are of a time that has been reported, and so must not be again.
    pub(super) is_past: bool,
    recorder: Arc<Recorder>,
    clock: Clock,
    table: Table,
    found: Findings,
    coverage: Coverage,
    reported_at: UnixTime,
    has_seen_frame: bool,
    has_rebuilt: bool,
    /// Whether there is news for the sessions file.
    has_changed: bool,
    has_finished: bool,
}

impl Observer {
    /// Withholds the recorder's reports until the coverage is high enough.
    pub(super) fn new(
        config: &CaptureConfig,
        interval: Duration,
        recorder: Arc<Recorder>,
        saved: Sessions,
        now: UnixTime,
    ) -> Self {
        // The coverage of other ports says nothing of these.
        let is_same_pool =
            saved.connections.iter().any(|(ends, _)| config.ports.contains(&ends.pool.port()));
        let reported_at_ms = if is_same_pool { saved.reported_at_ms } else { 0 };
        let reported_at = UnixTime::from_millis(reported_at_ms);
        let was_reporting = reported_at_ms > 0 && now.since(reported_at) < SHORT_BREAK;
        let coverage = Coverage::new(config.min_coverage, interval, was_reporting);
        if !coverage.is_reporting() {
            recorder.withhold();
        }
        let observer = Self {
            is_past: false,
            recorder,
            clock: Clock::default(),
            table: Table::new(&config.ports, config.max_connections.get(), saved.connections),
            found: Findings::default(),
            coverage,
            reported_at,
            has_seen_frame: false,
            has_rebuilt: false,
            has_changed: false,
            has_finished: false,
        };
        observer.show();
        observer
    }

    /// Takes a frame in. Hands its segment back if that belongs to no captured connection.
    pub(super) fn frame<'a>(&mut self, frame: Frame<'a>) -> Option<Segment<'a>> {
        if self.has_finished {
            return None;
        }
        self.has_seen_frame = true;
        if let Some(stamp) = frame.time {
            self.clock.see(stamp);
        }
        self.pass_time();
        let metrics = &self.recorder.metrics.capture;
        let parsed =
            frame.link.ok_or(Unreadable).and_then(|link| segment::parse(link, frame.bytes));
        let place = parsed.as_ref().ok().and_then(|found| self.table.place(found.as_ref()?));
        let mut ignored = None;
        match (parsed, place) {
            (Err(Unreadable), _) => _ = metrics.packets_unreadable.inc(),
            (Ok(Some(segment)), Some(place)) => {
                metrics.packets.inc();
                if segment.is_truncated {
                    metrics.packets_truncated.inc();
                }
                self.table.take(place, &segment, self.clock.now(), &mut self.found, metrics);
            }
            (Ok(other), _) => {
                metrics.packets_ignored.inc();
                ignored = other;
            }
        }
        // Until reporting starts, each share may be the one that decides.
        if self.found.batch.is_full() || !self.coverage.is_reporting() {
            self.settle();
        }
        ignored
    }

    /// Records all that has been read, and judges the coverage.
    pub(super) fn settle(&mut self) {
        if !self.has_finished {
            self.record();
            let Self { clock, table, .. } = self;
            let (connections, is_waiting) = (table.len(), table.is_any_waiting());
            let ruling =
                self.coverage.judge(clock.now(), connections, is_waiting, || table.late_work());
            self.obey(ruling);
        }
    }

    /// Says that `elapsed` has passed since the last call. If no frame came in it, that moves the
    /// capture's time on.
    pub(super) fn tick(&mut self, elapsed: Duration) {
        if !self.has_finished && !std::mem::take(&mut self.has_seen_frame) {
            self.clock.pass(elapsed);
            self.pass_time();
        }
        self.settle();
    }

    /// Reads what is still held back, and takes no more frames.
    pub(super) fn finish(&mut self) {
        if !std::mem::replace(&mut self.has_finished, true) {
            self.table.flush(&mut self.found);
            self.record();
            let ruling = self.coverage.finish(self.table.late_work());
            self.obey(ruling);
        }
    }

    pub(super) fn has_finished(&self) -> bool {
        self.has_finished
    }

    /// Returns how much time the packets have covered.
    pub(super) fn span(&self) -> Duration {
        self.clock.now()
    }

    pub(super) fn connections(&self) -> usize {
        self.table.len()
    }

    /// Brings the coverage in the metrics up to date, and returns it.
    pub(super) fn show(&self) -> Standing {
        let (mut standing, metrics) = (self.coverage.standing(), &self.recorder.metrics);
        if standing.coverage.is_none()
            && metrics.shares.get() == 0
            && metrics.capture.packets_of_other_pools.get() > 0
        {
            standing.problem = Some(ONLY_OTHER_POOLS.into());
        }
        *self.recorder.metrics.capture.standing.lock() = Some(standing.clone());
        standing
    }

    /// Brings the numbers of connections in the metrics up to date. It visits each of them.
    pub(super) fn count_connections(&self) {
        let (open, unknown) = self.table.census();
        self.recorder.metrics.connections.set(open as i64);
        self.recorder.metrics.capture.connections_unknown.set(unknown as i64);
    }

    pub(super) fn has_changed(&self) -> bool {
        self.has_changed
    }

    pub(super) fn save(&mut self, now: UnixTime) -> Sessions {
        self.has_changed = false;
        if self.coverage.is_reporting() && std::mem::take(&mut self.has_rebuilt) {
            self.reported_at = now;
        }
        Sessions { reported_at_ms: self.reported_at.to_millis(), connections: self.table.save() }
    }

    fn pass_time(&mut self) {
        self.table.pass_time(self.clock.now(), &mut self.found);
        while self.found.batch.is_full() {
            self.record();
            self.table.pass_time(self.clock.now(), &mut self.found);
        }
    }

    fn record(&mut self) {
        let Self { recorder, coverage, found, .. } = self;
        let metrics = &recorder.metrics.capture;
        let count_missed = |coverage: &mut Coverage, miss: Miss, shares: u64, work: Work| {
            coverage.count_missed(miss, shares, work);
            metrics.shares_missed[miss as usize].inc_by(shares);
        };
        let is_early = self.clock.now() < NEXT_JOB;
        found.batch.drain(|origin, event| match (&event, origin.sight) {
            (Event::Share(share), _) if self.is_past => {
                coverage.count_rebuilt(share.target.work());
                recorder.metrics.warnings.shares_too_old.raise();
            }
            (Event::Job { .. }, _) if self.is_past => {}
            (Event::Share(share), _) => {
                coverage.count_rebuilt(share.target.work());
                self.has_rebuilt = true;
                record::event(recorder, &event);
            }
            (Event::Settings, _) => self.has_changed = true,
            _ if !origin.has_miner => {}
            // The capture saw all that the relay would, so the relay's counters apply.
            (_, Sight::Whole) => record::event(recorder, &event),
            (Event::Missed { cause: LineError::UnknownJob, .. }, Sight::Resumed) if is_early => {
                metrics.shares_before_job.inc();
            }
            (Event::Missed { .. }, sight) => {
                let miss = if sight == Sight::Gapped { Miss::PacketLoss } else { Miss::JoinedLate };
                count_missed(coverage, miss, 1, origin.share_work);
            }
            // Its difficulty is not known, and an interval with no share would report it.
            (Event::Job { .. }, Sight::JoinedLate) => {}
            _ => record::event(recorder, &event),
        });
        let unseen = Miss::VARIANTS.iter().copied().zip(std::mem::take(&mut found.unseen));
        for (miss, shares) in unseen.filter(|(_, shares)| *shares > 0) {
            count_missed(coverage, miss, shares, Work::default());
        }
        if found.gaps > 0 {
            metrics.gaps.inc_by(std::mem::take(&mut found.gaps));
        }
    }

    fn obey(&mut self, ruling: Option<Ruling>) {
        match ruling {
            Some(Ruling::Publish) => {
                self.recorder.release_withheld();
                self.has_changed = true;
            }
            Some(Ruling::Discard) => self.recorder.discard_withheld(),
            None => {}
        }
    }
}
