//! How many of the pool's shares a capture rebuilds, and whether that is enough to report.
//!
//! To a merchant, a pool that reports part of its shares looks smaller than its blocks say, or
//! seems to lose hash power. So shares are counted in rounds, and reporting starts with the first
//! round that is good enough. It never stops again: silence would look like a total loss.

use std::time::Duration;

use crate::capture_metrics::{Miss, Standing};

/// A round has this many shares, and one more for each connection.
const ROUND_SHARES: u64 = 50;
const LONGEST_ROUND: Duration = Duration::from_secs(600);
/// This many shares in a row, from the very first, end the first round at once.
const CLEAN_START: u64 = 10;
/// How long a round stays open for shares that reassembly holds back, which may be the bad ones.
const HELD_BACK: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, Default)]
struct Tally {
    rebuilt: u64,
    missed: [u64; Miss::ALL.len()],
}

impl Tally {
    fn total(&self) -> u64 {
        self.rebuilt + self.missed.iter().sum::<u64>()
    }

    fn ratio(&self) -> Option<f64> {
        (self.total() > 0).then(|| self.rebuilt as f64 / self.total() as f64)
    }

    fn plus(self, other: Self) -> Self {
        let missed = std::array::from_fn(|cause| self.missed[cause] + other.missed[cause]);
        Self { rebuilt: self.rebuilt + other.rebuilt, missed }
    }
}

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

    pub(super) fn count_rebuilt(&mut self) {
        self.round.rebuilt += 1;
    }

    pub(super) fn count_missed(&mut self, cause: Miss, shares: u64) {
        self.round.missed[cause as usize] += shares;
    }

    pub(super) fn is_reporting(&self) -> bool {
        self.is_reporting
    }

    /// Ends the round if it is over. It gives a ruling only until reporting has started.
    pub(super) fn judge(
        &mut self,
        now: Duration,
        connections: usize,
        are_any_held_back: bool,
    ) -> Option<Ruling> {
        let shares = self.round.total();
        if shares == 0 {
            return None;
        }
        let age = now - *self.round_start.get_or_insert(now);
        let is_clean_start = !self.is_reporting
            && self.previous.total() == 0
            && self.round.rebuilt == shares
            && (shares >= CLEAN_START || age >= self.interval);
        let is_over =
            is_clean_start || shares >= ROUND_SHARES + connections as u64 || age >= LONGEST_ROUND;
        if !is_over || (are_any_held_back && age < HELD_BACK) {
            return None;
        }
        self.previous = std::mem::take(&mut self.round);
        self.round_start = None;
        self.rule_on(self.previous)
    }

    /// Judges the round in progress, because the capture has ended.
    pub(super) fn finish(&mut self) -> Option<Ruling> {
        let is_enough = self.round.total() >= CLEAN_START;
        self.rule_on(if is_enough { self.round } else { self.round.plus(self.previous) })
    }

    fn rule_on(&mut self, tally: Tally) -> Option<Ruling> {
        if self.is_reporting {
            return None;
        }
        self.is_reporting = tally.ratio().is_some_and(|ratio| ratio >= self.least);
        if self.is_reporting {
            (self.previous, self.round) = (tally, Tally::default());
        }
        Some(if self.is_reporting { Ruling::Publish } else { Ruling::Discard })
    }

    /// Goes by the round in progress and the one before it.
    pub(super) fn standing(&self) -> Standing {
        let recent = self.round.plus(self.previous);
        let least = 100.0 * self.least;
        let problem = match recent.ratio() {
            Some(ratio) if ratio < self.least => {
                let worst = Miss::ALL.into_iter().max_by_key(|miss| recent.missed[*miss as usize]);
                let effect = if self.is_reporting {
                    "reports go on, and merchants see less hash power than there is".into()
                } else {
                    format!("reports start at {least:.0}%")
                };
                Some(format!(
                    "the capture rebuilds {}% of the shares, and {effect}: {}",
                    100 * recent.rebuilt / recent.total(),
                    worst.map_or("", Miss::remedy)
                ))
            }
            _ if self.is_reporting => None,
            Some(_) => Some("reports wait until the capture has seen a few more shares".into()),
            None => Some(
                "the capture has seen no share; check the interface, tcpdump's filter and \
                 --capture-port"
                    .into(),
            ),
        };
        let is_low = recent.ratio().is_some_and(|ratio| ratio < self.least);
        Standing { coverage: recent.ratio(), reporting: self.is_reporting, is_low, problem }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    /// Counts shares of which each `every`th is missed, from the first, and returns the rulings.
    fn play(coverage: &mut Coverage, shares: u64, every: Option<u64>) -> Vec<Ruling> {
        let count = |share: u64| {
            match every {
                Some(every) if share.is_multiple_of(every) => {
                    coverage.count_missed(Miss::JoinedLate, 1)
                }
                _ => coverage.count_rebuilt(),
            }
            coverage.judge(Duration::ZERO, 50, false)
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
        assert_eq!(coverage.judge(MINUTE, 1, false), Some(Ruling::Publish));
    }

    #[test]
    fn a_round_waits_for_shares_that_are_held_back() {
        let mut coverage = Coverage::new(0.9, MINUTE, false);
        (0..100).for_each(|_| coverage.count_rebuilt());
        assert_eq!(coverage.judge(Duration::ZERO, 2, true), None);
        coverage.count_missed(Miss::JoinedLate, 100);
        assert_eq!(coverage.judge(HELD_BACK, 2, true), Some(Ruling::Discard));
    }

    #[test]
    fn a_few_good_shares_at_the_end_do_not_outweigh_a_bad_round() {
        let mut coverage = Coverage::new(0.9, MINUTE, false);
        play(&mut coverage, 100, Some(2));
        play(&mut coverage, 3, None);
        assert_eq!(coverage.finish(), Some(Ruling::Discard));
    }
}
