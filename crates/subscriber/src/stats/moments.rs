//! The paper's estimator from block hashes alone, with bootstrap bounds.

use super::bisect::bisect;
use super::bootstrap;
use crate::Bounds;
use crate::units::Bounded;

/// Where [`expected_minimum`] peaks. Above its value there, the equation has no root.
const PEAK: f64 = 1.793_282_132_900_761;

/// The blocks of a window.
#[derive(Debug)]
pub(crate) struct Sample {
    /// Each block's hash over the newest target, scaled for any retarget in between.
    pub(crate) hashes: Vec<f64>,
    /// The work of a block at the newest target.
    pub(crate) block_work: f64,
    /// The window's length, and so its number of one-second intervals.
    pub(crate) seconds: f64,
}

impl Sample {
    /// Returns the hash rate, or `None` if blocks come too fast for one-second intervals.
    pub(crate) fn rate(&self) -> Option<f64> {
        self.rate_for(self.hashes.iter().sum())
    }

    /// Returns the hash rate with its bootstrap bounds.
    pub(crate) fn bounded_rate(&self, bounds: Bounds, alpha: f64) -> Option<Bounded> {
        let value = self.rate()?;
        // The paper's form would give fewer than two blocks an interval of no width.
        let (low, high) = if bounds == Bounds::Paper && self.hashes.len() > 1 {
            bootstrap::fixed_size(&self.hashes, alpha)
        } else {
            bootstrap::poisson(&self.hashes, alpha)
        };
        let rate = |sum: f64| self.rate_for(sum).unwrap_or(PEAK * self.block_work);
        Some(Bounded { low: rate(low).min(value), value, high: rate(high).max(value) })
    }

    fn rate_for(&self, sum: f64) -> Option<f64> {
        root(sum / self.seconds).map(|x| x * self.block_work)
    }
}

/// Solves `expected_minimum(x) = mean` for the small root.
pub(super) fn root(mean: f64) -> Option<f64> {
    if mean == 0.0 {
        return Some(0.0);
    }
    // Up to the peak, the function lies between x / 6.1 and x / 2.
    (mean <= expected_minimum(PEAK))
        .then(|| bisect(2.0 * mean, (6.1 * mean).min(PEAK), |x| expected_minimum(x) >= mean))
}

/// Returns (1 - e^-x (1 + x)) / x: the mean, over intervals, of a block's hash over the target.
fn expected_minimum(x: f64) -> f64 {
    if x < 0.01 {
        // The closed form cancels badly here.
        x * (1.0 / 2.0 - x * (1.0 / 3.0 - x * (1.0 / 8.0 - x * (1.0 / 30.0 - x / 144.0))))
    } else {
        (-(-x).exp_m1() - x * (-x).exp()) / x
    }
}
