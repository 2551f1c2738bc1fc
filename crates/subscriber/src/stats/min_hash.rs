//! The paper's estimator from each interval's lowest hash, with Chernoff and exact bounds.

use derive_more::AddAssign;
use serde::{Deserialize, Serialize};

use super::bisect::bisect;
use super::gamma;
use crate::Bounds;
use crate::units::Bounded;

/// What one stream's intervals add up to.
#[derive(Debug, Clone, Copy, Default, PartialEq, AddAssign, Serialize, Deserialize)]
pub(crate) struct Minima {
    /// Intervals that had a share.
    seen: u32,
    /// Intervals that had none, so that only the share target is known.
    censored: u32,
    /// The sum of each lowest hash or share target, as a fraction of 2^256, times its interval.
    exposure: f64,
    pub(crate) seconds: f64,
}

impl Minima {
    /// Returns one interval whose lowest hash was `fraction` of the hash space.
    pub(crate) fn share(fraction: f64, seconds: f64) -> Self {
        Self { seen: 1, censored: 0, exposure: fraction * seconds, seconds }
    }

    /// Returns one interval in which no hash was under `fraction` of the hash space.
    pub(crate) fn above(fraction: f64, seconds: f64) -> Self {
        Self { seen: 0, censored: 1, ..Self::share(fraction, seconds) }
    }

    /// Returns the hash rate during the intervals.
    pub(crate) fn rate(&self, bounds: Bounds, alpha: f64) -> Bounded {
        if self.exposure <= 0.0 {
            return Bounded::default();
        }
        // With censored intervals the count is itself random, and the upper bound needs one more.
        let n = f64::from(self.seen);
        let most = f64::from(self.seen + self.censored.min(1));
        let (low, high) = match bounds {
            _ if self.seen == 0 => (0.0, -alpha.ln()),
            Bounds::Exact => (gamma::lower(n, alpha), gamma::upper(most, alpha)),
            _ => (n / (1.0 + chernoff_low(n, alpha)), most * (1.0 + chernoff_high(most, alpha))),
        };
        Bounded { low, value: n, high } * self.exposure.recip()
    }
}

/// Returns the π for which the rate is under estimate / (1 + π) with probability at most `alpha`.
pub(super) fn chernoff_low(n: f64, alpha: f64) -> f64 {
    deviation(alpha, |pi| n * (pi / (1.0 + pi) - pi.ln_1p()))
}

/// Returns the π for which the rate is over estimate × (1 + π) with probability at most `alpha`.
pub(super) fn chernoff_high(n: f64, alpha: f64) -> f64 {
    deviation(alpha, |pi| -n * (pi - pi.ln_1p()) - pi.ln_1p())
}

fn deviation(alpha: f64, ln_tail: impl Fn(f64) -> f64) -> f64 {
    let ln_alpha = alpha.ln();
    let is_past = |pi: f64| ln_tail(pi) <= ln_alpha;
    let beyond = (0..64).map(|power| 2f64.powi(power)).find(|pi| is_past(*pi));
    bisect(0.0, beyond.unwrap_or(f64::MAX), is_past)
}
