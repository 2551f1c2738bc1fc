//! The time that goes into reports, made from a system clock that may be wrong or be set.

use std::time::Duration;

use hashbeat_verifier::UnixTime;

/// Peers refuse a report that ends further ahead than this.
const TOLERATED_LEAD: Duration = Duration::from_secs(900);
/// A smaller step forward is drift, and is left in the interval.
const DRIFT: Duration = Duration::from_secs(1);
/// A larger step is believed only if the pool's own headers do not speak against it.
const LEAP: Duration = Duration::from_secs(24 * 3600);
/// How far a header's time can be from the true one.
const HEADER_SLACK: Duration = Duration::from_secs(3 * 3600);

/// A pipe that has been silent for this long may have stalled, so the time waits for its packets.
pub(crate) const RUN_ON: Duration = Duration::from_secs(2);

/// The time was set. What is in progress should move with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Step {
    pub(crate) from: UnixTime,
    pub(crate) to: UnixTime,
}

impl Step {
    pub(crate) fn apply(self, time: UnixTime) -> UnixTime {
        time + self.to.since(self.from) - self.from.since(self.to)
    }
}

/// It never goes back by so little that peers would have taken the reports it then overlaps.
#[derive(Debug)]
pub(crate) struct Clock {
    /// A reading of the monotonic clock, and the time then.
    anchor: (Duration, UnixTime),
    /// The time in the latest share's header.
    pub(crate) header_time: Option<UnixTime>,
    /// The time in a recording, which takes the place of both clocks.
    pub(crate) replayed: Option<UnixTime>,
    /// In a live pipe, the reading of the monotonic clock past which its packets have not shown
    /// what happened.
    pub(crate) horizon: Option<Duration>,
    /// In a recording that is reported, a reading of the monotonic clock, the time then, and how
    /// long the time runs on from there.
    recording: Option<(Duration, UnixTime, Duration)>,
    /// Whether shares also come from another source than packets, so that the time cannot wait.
    pub(crate) is_fed: bool,
}

impl Clock {
    /// Starts at `time`, with the monotonic clock at zero.
    pub(crate) fn new(time: UnixTime) -> Self {
        Self {
            anchor: (Duration::ZERO, time),
            header_time: None,
            replayed: None,
            horizon: None,
            recording: None,
            is_fed: false,
        }
    }

    pub(crate) fn is_in_recording(&self) -> bool {
        self.recording.is_some()
    }

    /// Goes by a recording, in which it is `time`.
    pub(crate) fn set_recording(&mut self, uptime: Duration, time: UnixTime, run_on: Duration) {
        self.recording = Some((uptime, time, run_on));
    }

    /// Goes by the system clock again, from `time` on.
    pub(crate) fn leave_recording(&mut self, uptime: Duration, time: UnixTime) {
        (self.recording, self.anchor, self.horizon) = (None, (uptime, time), Some(uptime));
    }

    /// Returns how long the time has waited for a packet.
    pub(crate) fn lag(&self, uptime: Duration) -> Duration {
        let horizon = self.recording.map(|(at, _, run_on)| at + run_on).or(self.horizon);
        horizon.filter(|_| !self.is_fed).map_or(Duration::ZERO, |end| uptime.saturating_sub(end))
    }

    /// Returns the time, given the monotonic clock and the system clock, and any step just made.
    pub(crate) fn read(&mut self, uptime: Duration, system: UnixTime) -> (UnixTime, Option<Step>) {
        if let Some(time) = self.replayed {
            return (time, None);
        }
        let lag = self.lag(uptime);
        let (uptime, system) = (uptime - lag, system - lag);
        if let Some((at, time, _)) = self.recording {
            return (time + uptime.saturating_sub(at), None);
        }
        let elapsed = uptime.saturating_sub(self.anchor.0);
        // Running slow by a thousandth uses up a lead.
        let steady = self.anchor.1 + (elapsed - elapsed / 1000);
        let from_steady = |time: UnixTime| time.since(steady).max(steady.since(time));
        let step = from_steady(system);
        let is_refuted =
            step > LEAP && self.header_time.is_some_and(|time| from_steady(time) < HEADER_SLACK);
        if is_refuted || (system < steady && step <= TOLERATED_LEAD) {
            return (steady, None);
        }
        self.anchor = (uptime, system);
        let from = steady + elapsed / 1000;
        (
            system,
            (system < steady || system.since(from) > DRIFT).then_some(Step { from, to: system }),
        )
    }
}
