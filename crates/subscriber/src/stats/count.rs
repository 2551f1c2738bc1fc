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

    /// Returns the count without `blocks`, which are in it at `ratio` of their work. Each header
    /// that is left proves a little more, as it had to fall between two targets.
    pub(crate) fn without(&self, blocks: Self, ratio: f64) -> Self {
        let headers = self.headers.saturating_sub(blocks.headers);
        if headers == 0 || ratio >= 1.0 {
            return Self::default();
        }
        let scale = (1.0 - ratio).recip();
        let work = (self.work - ratio * blocks.work).max(0.0) * scale;
        Self {
            headers,
            work,
            squares: (self.squares - ratio * ratio * blocks.squares).max(0.0) * scale * scale,
        }
    }

    /// Returns what has been added since it was `earlier`.
    pub(crate) fn since(self, earlier: Self) -> Self {
        match self.headers.saturating_sub(earlier.headers) {
            0 => Self::default(),
            headers => Self {
                headers,
                work: self.work - earlier.work,
                squares: self.squares - earlier.squares,
            },
        }
    }

    pub(crate) fn low(&self, alpha: f64) -> f64 {
        if self.squares <= 0.0 { 0.0 } else { self.quantile(alpha, gamma::lower) }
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
