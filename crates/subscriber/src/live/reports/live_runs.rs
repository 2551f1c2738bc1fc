//! Telling two agents that keep running on one stream from one that took over from another.

use std::collections::VecDeque;
use std::time::Duration;

use hashbeat_verifier::{Interval, Report};

const RUNS_KEPT: usize = 4;
/// Reports that come out of order can make a run seem to return once or twice.
const RETURNS: u32 = 3;
/// How far apart the clocks of two live agents may be.
const SKEW: Duration = Duration::from_secs(180);

#[derive(Debug)]
struct Run {
    sequence: u64,
    interval: Interval,
    /// How often it went on after another run had reported on about the same time.
    returns: u32,
}

/// The runs of one stream that reported last, the latest first.
#[derive(Debug, Default)]
pub(super) struct LiveRuns(VecDeque<Run>);

impl LiveRuns {
    /// Takes a report, and tells whether its run keeps taking turns with another.
    pub(super) fn add(&mut self, sequence: u64, interval: Interval) -> bool {
        let place = self.0.iter().position(|run| run.sequence.abs_diff(sequence) < Report::RUN_GAP);
        if place.is_some_and(|place| sequence <= self.0[place].sequence) {
            return false;
        }
        let near = Interval { start: interval.start - SKEW, end: interval.end + SKEW };
        let has_returned = place > Some(0) && self.0[0].interval.overlaps(near);
        let before = place.and_then(|place| self.0.remove(place)).map_or(0, |run| run.returns);
        let returns = before.saturating_add(has_returned.into());
        self.0.push_front(Run { sequence, interval, returns });
        self.0.truncate(RUNS_KEPT);
        has_returned && returns >= RETURNS
    }
}

#[cfg(test)]
mod tests {
    use hashbeat_verifier::UnixTime;

    use super::*;

    /// Takes reports of a minute as (run, start), and returns the first that shows two agents.
    fn found(reports: &[(u64, u64)]) -> Option<usize> {
        let mut runs = LiveRuns::default();
        reports.iter().position(|&(run, start)| {
            let [from, end] = [start, start + 60].map(UnixTime::from_secs);
            runs.add(run * 10_000 + start / 60, Interval { start: from, end })
        })
    }

    #[test]
    fn only_runs_that_keep_taking_turns_are_two_agents() {
        let failover =
            [(1, 0), (1, 60), (2, 118), (1, 120), (2, 178), (2, 238), (3, 296), (3, 356)];
        assert_eq!(found(&failover), None);
        let both: Vec<_> = (0..9).map(|turn| (turn % 2, 30 * turn)).collect();
        assert_eq!(found(&both), Some(6));
    }
}
