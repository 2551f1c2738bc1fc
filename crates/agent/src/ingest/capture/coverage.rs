//! How much of the pool's work a capture rebuilds, and whether that is enough to report.
//!
//! To a merchant, a pool that reports part of its shares looks smaller than its blocks say, or
//! seems to lose hash power. So shares are counted in rounds, and reporting starts with the first
//! round that is good enough. It never stops again: silence would look like a total loss.

use std::time::Duration;

use hashbeat_verifier::Work;

use super::tally::{Measure, Tally};
use crate::capture_metrics::{Miss, Standing};

/// A round has this many shares, and one more for each connection.
const ROUND_SHARES: u64 = 50;
const LONGEST_ROUND: Duration = Duration::from_secs(600);
/// This many shares in a row, from the very first, end the first round at once.
const CLEAN_START: u64 = 10;
/// How long a round stays open for shares that reassembly holds back, which may be the bad ones.
const HELD_BACK: Duration = Duration::from_secs(10);

/// What becomes of the reports that were withheld during a round.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ruling {
    Publish,
    Discard,
}

#[derive(Debug)]
pub(super) struct Coverage {
    least: f64,
    /// The time between reports. A clean start need not delay the first one.
    interval: Duration,
    is_reporting: bool,
    round: Tally,
    /// When the round's first share was counted.
    round_start: Option<Duration>,
    previous: Tally,
}

impl Coverage {
    pub(super) fn new(least: f64, interval: Duration, was_reporting: bool) -> Self {
        let (round, previous) = Default::default();
        let is_reporting = was_reporting || least == 0.0;
        Self { least, interval, is_reporting, round, round_start: None, previous }
    }

    pub(super) fn count_rebuilt(&mut self, work: Work) {
        self.round.add_rebuilt(work);
    }

    /// `work` is as much of theirs as is known.
    pub(super) fn count_missed(&mut self, cause: Miss, shares: u64, work: Work) {
        self.round.add_missed(cause, shares, work);
    }

    pub(super) fn is_reporting(&self) -> bool {
        self.is_reporting
    }

    /// Ends the round if it is over. It gives a ruling only until reporting has started.
    ///
    /// `late_work` gives one share's work from each miner that joined late. The round is taken to
    /// have missed that much, or it would pass whenever a large farm had no share in it.
    pub(super) fn judge(
        &mut self,
        now: Duration,
        connections: usize,
        are_any_held_back: bool,
        late_work: impl FnOnce() -> Work,
    ) -> Option<Ruling> {
        let shares = self.round.shares();
        if shares == 0 {
            return None;
        }
        let age = now - *self.round_start.get_or_insert(now);
        let is_clean_start = !self.is_reporting
            && self.previous.shares() == 0
            && self.round.is_clean()
            && (shares >= CLEAN_START || age >= self.interval);
        let is_over =
            is_clean_start || shares >= ROUND_SHARES + connections as u64 || age >= LONGEST_ROUND;
        if !is_over || (are_any_held_back && age < HELD_BACK) {
            return None;
        }
        self.round.miss_at_least(Miss::JoinedLate, late_work());
        self.previous = std::mem::take(&mut self.round);
        self.round_start = None;
        self.rule_on(self.previous)
    }

    /// Judges the round in progress, because the capture has ended.
    pub(super) fn finish(&mut self, late_work: Work) -> Option<Ruling> {
        let is_enough = self.round.shares() >= CLEAN_START;
        let mut tally = if is_enough { self.round } else { self.round.plus(self.previous) };
        tally.miss_at_least(Miss::JoinedLate, late_work);
        self.rule_on(tally)
    }

    fn rule_on(&mut self, tally: Tally) -> Option<Ruling> {
        if self.is_reporting {
            return None;
        }
        self.is_reporting = tally.measure().is_some_and(|found| found.ratio >= self.least);
        if self.is_reporting {
            (self.previous, self.round) = (tally, Tally::default());
        }
        Some(if self.is_reporting { Ruling::Publish } else { Ruling::Discard })
    }

    /// Goes by the round in progress and the one before it.
    pub(super) fn standing(&self) -> Standing {
        let recent = self.round.plus(self.previous).measure();
        let least = 100.0 * self.least;
        let problem = match recent {
            Some(Measure { ratio, percent, of, main_cause }) if ratio < self.least => {
                let effect = if self.is_reporting {
                    "reports go on, and merchants see less hash power than there is".into()
                } else {
                    format!("reports start at {least:.0}%")
                };
                let remedy = main_cause.remedy();
                Some(format!("the capture rebuilds {percent}% of {of}, and {effect}: {remedy}"))
            }
            _ if self.is_reporting => None,
            Some(_) => Some("reports wait until the capture has seen a few more shares".into()),
            None => Some(
                "the capture has seen no share; check the interface, tcpdump's filter and \
                 --capture-port"
                    .into(),
            ),
        };
        let coverage = recent.map(|found| found.ratio);
        let is_low = coverage.is_some_and(|ratio| ratio < self.least);
        Standing { coverage, reporting: self.is_reporting, is_low, problem }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);
    /// Sums of it are rounded, which must not tip a coverage that is just enough.
    const SHARE: Work = Work::from_hashes(4_295_032_833.000_015);

    /// Counts shares of which each `every`th is missed, from the first, and returns the rulings.
    fn play(coverage: &mut Coverage, shares: u64, every: Option<u64>) -> Vec<Ruling> {
        let count = |share: u64| {
            match every {
                Some(every) if share.is_multiple_of(every) => {
                    coverage.count_missed(Miss::JoinedLate, 1, SHARE)
                }
                _ => coverage.count_rebuilt(SHARE),
            }
            coverage.judge(Duration::ZERO, 50, false, Work::default)
        };
        (0..shares).filter_map(count).collect()
    }

    #[test]
    fn reporting_starts_with_the_first_good_round_and_never_stops() {
        let mut coverage = Coverage::new(0.9, MINUTE, false);
        assert_eq!(play(&mut coverage, 200, Some(5)), [Ruling::Discard; 2]);
        let problem = coverage.standing().problem.unwrap();
        assert!(
            problem.contains("80% of the shares, and reports start at 90%: miners"),
            "{problem}"
        );
        assert_eq!(play(&mut coverage, 100, Some(10)), [Ruling::Publish]);
        assert_eq!(coverage.standing().problem, None);
        assert_eq!(play(&mut coverage, 100, Some(1)), []);
        let Standing { coverage, reporting, problem, .. } = coverage.standing();
        assert_eq!((coverage, reporting), (Some(0.0), true));
        assert!(problem.unwrap().contains("reports go on"));
    }

    #[test]
    fn a_clean_start_needs_ten_shares_or_one_interval() {
        assert_eq!(play(&mut Coverage::new(0.9, MINUTE, false), 10, None), [Ruling::Publish]);
        let mut coverage = Coverage::new(0.9, MINUTE, false);
        assert_eq!(play(&mut coverage, 9, None), []);
        assert_eq!(coverage.judge(MINUTE, 1, false, Work::default), Some(Ruling::Publish));
    }

    #[test]
    fn a_round_waits_for_shares_that_are_held_back() {
        let mut coverage = Coverage::new(0.9, MINUTE, false);
        (0..100).for_each(|_| coverage.count_rebuilt(SHARE));
        assert_eq!(coverage.judge(Duration::ZERO, 2, true, Work::default), None);
        coverage.count_missed(Miss::JoinedLate, 100, Work::default());
        assert_eq!(coverage.judge(HELD_BACK, 2, true, Work::default), Some(Ruling::Discard));
    }

    #[test]
    fn a_few_good_shares_at_the_end_do_not_outweigh_a_bad_round() {
        let mut coverage = Coverage::new(0.9, MINUTE, false);
        play(&mut coverage, 100, Some(2));
        play(&mut coverage, 3, None);
        assert_eq!(coverage.finish(Work::default()), Some(Ruling::Discard));
    }
}
