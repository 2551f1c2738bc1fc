//! How far a capture's packets run ahead of their reading, as those of a saved one do.

use std::time::Duration;

use hashbeat_verifier::UnixTime;

/// Packets that are closer together than this are taken to be of one moment.
const GRAIN: Duration = Duration::from_millis(10);
/// A longer silence is the capturing machine's clock being set, or another capture.
const LONGEST_GAP: Duration = Duration::from_secs(600);
/// Packets that are read later than this no longer have to catch up.
const LONGEST_LAG: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(super) struct Pace {
    last_stamp: Option<UnixTime>,
    /// When the packet that was furthest ahead was read, and its stamp.
    leader: Option<(Duration, UnixTime)>,
}

impl Pace {
    /// Takes a packet's stamp, and a way to ask how long the reading has gone on. If it is of a new
    /// moment, returns how much of the time until then has not passed for the reader.
    pub(super) fn see(
        &mut self,
        stamp: UnixTime,
        uptime: impl FnOnce() -> Duration,
    ) -> Option<Duration> {
        if self.last_stamp.is_some_and(|last| (last - LONGEST_LAG..last + GRAIN).contains(&stamp)) {
            return None;
        }
        self.last_stamp = Some(stamp);
        let uptime = uptime();
        let expected = self.leader.map_or(stamp, |(at, leader)| leader + (uptime - at));
        if stamp >= expected || expected.since(stamp) > LONGEST_LAG {
            self.leader = Some((uptime, stamp));
        }
        Some(Some(stamp.since(expected)).filter(|gap| *gap <= LONGEST_GAP).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the seconds that are skipped in all, for packets as (stamp, when it is read).
    fn skipped(packets: &[(u64, u64)]) -> u64 {
        let mut pace = Pace::default();
        let see = |&(stamp, read): &(u64, u64)| {
            pace.see(UnixTime::from_secs(stamp), || Duration::from_secs(read))
        };
        packets.iter().filter_map(see).sum::<Duration>().as_secs()
    }

    #[test]
    fn only_the_time_that_the_reader_did_not_live_through_is_skipped() {
        assert_eq!(skipped(&[(1000, 0), (1020, 0), (1300, 1)]), 299, "a file");
        assert_eq!(skipped(&[(1000, 0), (1001, 3), (1002, 3), (1003, 3)]), 0, "a late burst");
        assert_eq!(skipped(&[(1000, 0), (9000, 1), (500, 2), (501, 3)]), 0, "a clock that is set");
    }
}
