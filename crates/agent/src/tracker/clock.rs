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
    /// How much more time a capture's packets have covered than reading them took.
    pub(crate) skipped: Duration,
    /// A reading of the monotonic clock, and a packet's time then. It takes the place of the system
    /// clock.
    packet: Option<(Duration, UnixTime)>,
}

impl Clock {
    /// Starts at `time`, with the monotonic clock at zero.
    pub(crate) fn new(time: UnixTime) -> Self {
        Self {
            anchor: (Duration::ZERO, time),
            header_time: None,
            replayed: None,
            skipped: Duration::ZERO,
            packet: None,
        }
    }

    /// Goes by the time of a capture's packets from now on, of which the latest has `stamp`.
    ///
    /// `earliest` is where the last report ended, if no interval is in progress. The clock then has
    /// no reason to stay ahead of the first packet, but for that.
    pub(crate) fn see_packet(
        &mut self,
        uptime: Duration,
        stamp: UnixTime,
        earliest: Option<UnixTime>,
    ) {
        let uptime = uptime + self.skipped;
        if let (None, Some(earliest)) = (self.packet.replace((uptime, stamp)), earliest) {
            self.anchor = (uptime, stamp.max(earliest));
        }
    }

    /// Returns the time, given the monotonic clock and the system clock, and any step just made.
    pub(crate) fn read(&mut self, uptime: Duration, system: UnixTime) -> (UnixTime, Option<Step>) {
        if let Some(time) = self.replayed {
            return (time, None);
        }
        let uptime = uptime + self.skipped;
        let system = self.packet.map_or(system, |(at, stamp)| stamp + uptime.saturating_sub(at));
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
