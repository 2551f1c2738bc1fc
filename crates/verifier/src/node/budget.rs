//! A token bucket for what one peer may cost.

use std::time::Instant;

use crate::Blame;

/// Returns what a refused report costs the peer that sent it.
pub(super) fn cost_of(blame: Blame) -> f64 {
    if blame == Blame::Sender { 100.0 } else { 1.0 }
}

#[derive(Debug)]
pub(super) struct Budget {
    burst: f64,
    per_second: f64,
    left: f64,
    updated: Instant,
}

impl Budget {
    pub(super) fn new(burst: f64, per_second: f64, now: Instant) -> Self {
        Self { burst, per_second, left: burst, updated: now }
    }

    /// Spends `cost`, and tells whether the budget covered it. Debt is at most one burst.
    pub(super) fn spend(&mut self, cost: f64, now: Instant) -> bool {
        let earned = now.duration_since(self.updated).as_secs_f64() * self.per_second;
        self.left = ((self.left + earned).min(self.burst) - cost).max(-self.burst);
        self.updated = now;
        self.left >= 0.0
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn it_refills_with_time_and_never_past_the_burst() {
        let start = Instant::now();
        let mut budget = Budget::new(10.0, 2.0, start);
        assert!(budget.spend(10.0, start));
        assert!(!budget.spend(1.0, start));
        assert!(budget.spend(1.0, start + Duration::from_secs(1)));
        assert!(!budget.spend(11.0, start + Duration::from_secs(1000)));
    }
}
