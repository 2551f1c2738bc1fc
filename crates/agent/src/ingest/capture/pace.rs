//! What a packet's stamp says of the time, in a live pipe and in a recording.

use std::time::Duration;

use hashbeat_verifier::UnixTime;

/// Packets that are closer together than this are taken to be of one moment.
const GRAIN: Duration = Duration::from_millis(10);
/// A stamp this near to the system clock shows a live pipe.
const AGREEMENT: Duration = Duration::from_secs(5);
/// In a recording, a stamp this far from the time so far may be wrong.
const LEAP: Duration = Duration::from_secs(10);

/// When some packets passed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Moment {
    /// This long ago.
    Live(Duration),
    /// At this time of a recording.
    Recorded(UnixTime),
    /// At a time that the stream has reported already.
    Past,
}

#[derive(Debug, Default)]
pub(super) struct Pace {
    is_file: bool,
    last_stamp: Option<UnixTime>,
    /// Packets from before this are past.
    reported_until: UnixTime,
    /// How far a recording has got.
    reached: Option<UnixTime>,
    /// In a live pipe, when the latest packet passed, counted from the start of the reading.
    live_at: Option<Duration>,
    was_odd: bool,
}

impl Pace {
    pub(super) fn new(is_file: bool, reported_until: UnixTime) -> Self {
        Self { is_file, reported_until, ..Self::default() }
    }

    /// Tells whether a packet is of another moment than the one before.
    pub(super) fn is_new(&mut self, stamp: UnixTime) -> bool {
        let is_new =
            self.last_stamp.is_none_or(|last| !(last - GRAIN..last + GRAIN).contains(&stamp));
        if is_new {
            self.last_stamp = Some(stamp);
        }
        is_new
    }

    /// Tells whether a stamp is to be believed only if the next moment bears it out.
    pub(super) fn doubts(&self, stamp: UnixTime) -> bool {
        self.live_at.is_none() && self.reached.is_some_and(|reached| stamp > reached + LEAP)
    }

    pub(super) fn bears_out(next: UnixTime, doubted: UnixTime) -> bool {
        next + LEAP >= doubted
    }

    /// Takes a new moment's stamp, how long the reading has gone on, and the system clock.
    pub(super) fn see(
        &mut self,
        stamp: UnixTime,
        uptime: Duration,
        system: UnixTime,
    ) -> Option<Moment> {
        let (late, is_ahead) = (system.since(stamp), stamp > system + AGREEMENT);
        let Some(before) = self.live_at else {
            if self.is_file || is_ahead || late > AGREEMENT {
                return Some(self.in_recording(stamp));
            }
            self.live_at = Some(uptime.saturating_sub(late));
            return Some(Moment::Live(late));
        };
        let is_odd = is_ahead || before + late > uptime + AGREEMENT;
        let was_odd = std::mem::replace(&mut self.was_odd, is_odd);
        // One odd stamp moves nothing. While they go on, packets have the time of their reading.
        let late = if is_odd { was_odd.then_some(Duration::ZERO)? } else { late };
        self.live_at = Some(before.max(uptime.saturating_sub(late)));
        Some(Moment::Live(late))
    }

    fn in_recording(&mut self, stamp: UnixTime) -> Moment {
        match self.reached {
            Some(reached) if stamp + LEAP < reached => self.reported_until = reached,
            // A pipe's last report may have run a little past its last packet.
            None if !self.is_file && !self.was_odd && stamp + LEAP >= self.reported_until => {
                self.reached = Some(stamp.max(std::mem::take(&mut self.reported_until)));
            }
            _ => {}
        }
        self.was_odd = stamp < self.reported_until + GRAIN;
        if self.was_odd {
            return Moment::Past;
        }
        let reached = self.reached.map_or(stamp, |reached| reached.max(stamp));
        self.reached = Some(reached);
        Moment::Recorded(reached)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 5000;

    /// Takes packets as (stamp, how long after `NOW` it is read).
    fn moments<const N: usize>(mut pace: Pace, packets: [(u64, u64); N]) -> [Option<Moment>; N] {
        packets.map(|(stamp, read)| {
            let system = UnixTime::from_secs(NOW + read);
            pace.see(UnixTime::from_secs(stamp), Duration::from_secs(read), system)
        })
    }

    #[test]
    fn a_live_pipe_skips_no_time_and_one_odd_stamp_moves_nothing() {
        let late = |seconds| Some(Moment::Live(Duration::from_secs(seconds)));
        for odd in [NOW + 540, NOW - 540] {
            let once = [(NOW, 0), (odd, 1), (NOW + 2, 2)];
            assert_eq!(moments(Pace::default(), once), [late(0), None, late(0)]);
            let set = [(NOW, 0), (odd, 1), (odd + 1, 2), (odd + 300, 301)];
            assert_eq!(moments(Pace::default(), set), [late(0), None, late(0), late(0)]);
        }
        let stalled = [(NOW, 0), (NOW + 1, 66), (NOW + 60, 66)];
        assert_eq!(moments(Pace::default(), stalled), [late(0), late(65), late(6)]);
    }

    #[test]
    fn a_recording_never_covers_a_time_again() {
        let at = |seconds| Some(Moment::Recorded(UnixTime::from_secs(seconds)));
        let past = Some(Moment::Past);
        for is_file in [true, false] {
            let pace = Pace::new(is_file, UnixTime::from_secs(1000));
            let stamps = [400, 999, 1000, 1001, 1100, 1001, 1100, 1101].map(|stamp| (stamp, 0));
            let expected = [past, past, past, at(1001), at(1100), past, past, at(1101)];
            assert_eq!(moments(pace, stamps), expected);
        }
    }
}
