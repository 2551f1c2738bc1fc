//! A Poisson count of proofs of work, and its exact bounds.

use derive_more::{Add, AddAssign, Sum};
use serde::{Deserialize, Serialize};

use super::gamma;
use crate::units::Bounded;

/// Headers, each of which proves some work.
///
/// Where all prove the same, the bounds are the exact Poisson ones. Across a retarget, or with
/// minimum-difficulty blocks, they are Fay and Feuer's Gamma bounds for a weighted sum.
#[derive(Debug, Clone, Copy, Default, PartialEq, Add, AddAssign, Sum, Serialize, Deserialize)]
pub(crate) struct Count {
    pub(crate) headers: u64,
    /// In hashes.
    pub(crate) work: f64,
    squares: f64,
}

impl Count {
    /// Returns `headers` that prove `each` hashes apiece.
    pub(crate) fn of(headers: u64, each: f64) -> Self {
        Self { headers, work: headers as f64 * each, squares: headers as f64 * each * each }
    }

    pub(crate) fn low(&self, alpha: f64) -> f64 {
        if self.headers == 0 { 0.0 } else { self.quantile(alpha, gamma::lower) }
    }

    /// Returns the upper bound. `next` is what one more header would have proved, or 0 where
    /// the window was chosen to end on a counted header.
    pub(crate) fn high(&self, alpha: f64, next: f64) -> f64 {
        let padded = *self + Self::of(1, next);
        if padded.work > 0.0 { padded.quantile(alpha, gamma::upper) } else { 0.0 }
    }

    pub(crate) fn bounded(&self, alpha: f64, next: f64) -> Bounded {
        Bounded { low: self.low(alpha), value: self.work, high: self.high(alpha, next) }
    }

    /// Returns the work of a typical header, or 0 if there is none.
    pub(crate) fn unit(&self) -> f64 {
        if self.work > 0.0 { self.squares / self.work } else { 0.0 }
    }

    fn quantile(&self, alpha: f64, tail: fn(f64, f64) -> f64) -> f64 {
        self.unit() * tail((self.work / self.unit()).max(1.0), alpha)
    }
}
