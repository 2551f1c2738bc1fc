//! The time in a capture, which follows its packets, however fast they are read.

use std::time::Duration;

use hashbeat_verifier::UnixTime;

/// A longer step between two packets may be the capturing machine's clock being set.
const LONGEST_STEP: Duration = Duration::from_secs(60);
/// A packet's time is cut to this, in the year 6400, so that a report can carry it.
pub(super) const LATEST: UnixTime = UnixTime::from_millis(1 << 47);

/// Counts from the start of the capture, and never goes back.
#[derive(Debug, Default)]
pub(super) struct Clock {
    now: Duration,
    /// What a packet of this moment is stamped with.
    stamp: Option<UnixTime>,
}

impl Clock {
    pub(super) fn now(&self) -> Duration {
        self.now
    }

    pub(super) fn see(&mut self, stamp: UnixTime) {
        let before = self.stamp.unwrap_or(stamp);
        self.now += stamp.since(before).min(LONGEST_STEP);
        let was_set_back = before.since(stamp) > LONGEST_STEP;
        self.stamp = Some(if was_set_back { stamp } else { stamp.max(before) });
    }

    /// Lets time pass in which no packet came.
    pub(super) fn pass(&mut self, quiet: Duration) {
        self.now += quiet;
        self.stamp = self.stamp.map(|stamp| stamp + quiet);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn setting_the_machines_clock_neither_stops_it_nor_ages_every_connection() {
        let mut clock = Clock::default();
        let times = [5000, 5002, 5001, 5003, 90_000, 1000, 1001].map(|stamp| {
            clock.see(UnixTime::from_secs(stamp));
            clock.now().as_secs()
        });
        assert_eq!(times, [0, 2, 2, 3, 63, 63, 64]);
    }
}
