//! How many calls an endpoint may get.

use std::time::{Duration, Instant};

const DAY: Duration = Duration::from_secs(86_400);
/// The part of a day's calls that goes to asking for the newest block.
const FOR_POLLS: f64 = 0.36;
const QUICKEST_POLL: Duration = Duration::from_millis(50);

/// A third of a day's calls may be made at once, for a backfill. The rest come evenly.
#[derive(Debug)]
pub(super) struct CallBudget {
    a_day: f64,
    left: f64,
    at: Instant,
}

impl CallBudget {
    pub(super) fn new(a_day: u32, now: Instant) -> Self {
        Self { a_day: a_day.into(), left: f64::from(a_day) / 3.0, at: now }
    }

    pub(super) fn poll_every(&self) -> Duration {
        DAY.div_f64(FOR_POLLS * self.a_day).max(QUICKEST_POLL)
    }

    /// Returns how many calls may be made now.
    pub(super) fn left(&mut self, now: Instant) -> f64 {
        let days = (now - std::mem::replace(&mut self.at, now)).div_duration_f64(DAY);
        self.left = (self.left + days * self.a_day * 2.0 / 3.0).min(self.a_day / 3.0);
        self.left
    }

    pub(super) fn spend(&mut self) {
        self.left -= 1.0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_day_has_more_calls_than_were_allowed_however_long_none_was_made() {
        let start = Instant::now();
        let mut budget = CallBudget::new(24_000, start);
        let mut calls = 0;
        for second in 0..86_400 {
            while budget.left(start + 7 * DAY + Duration::from_secs(second)) >= 1.0 {
                budget.spend();
                calls += 1;
            }
        }
        assert!((23_990..=24_000).contains(&calls), "{calls}");
        assert_eq!(budget.poll_every().as_secs_f64().round(), 10.0);
    }
}
