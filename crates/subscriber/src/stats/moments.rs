//! The paper's estimator from block hashes alone, with bootstrap bounds.

use std::sync::LazyLock;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Poisson};

use super::bisect;
use crate::Bounds;
use crate::units::Bounded;

const RESAMPLES: usize = 10_000;
const SEED: u64 = 0x6861_7368_6265_6174;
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
            self.fixed_size_bootstrap(alpha)
        } else {
            self.poisson_bootstrap(alpha)
        };
        let rate = |sum: f32| self.rate_for(sum.into()).unwrap_or(PEAK * self.block_work);
        Some(Bounded { low: rate(low).min(value), value, high: rate(high).max(value) })
    }

    fn rate_for(&self, sum: f64) -> Option<f64> {
        root(sum / self.seconds).map(|x| x * self.block_work)
    }

    fn fixed_size_bootstrap(&self, alpha: f64) -> (f32, f32) {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(SEED);
        let n = self.hashes.len();
        let mut resample =
            || (0..n).map(|_| self.hashes[rng.random_range(0..n)]).sum::<f64>() as f32;
        let mut sums: Vec<f32> = (0..RESAMPLES).map(|_| resample()).collect();
        (quantile(&mut sums, alpha), quantile(&mut sums, 1.0 - alpha))
    }

    /// Taking each block a Poisson(1) number of times is the same as drawing the number of
    /// blocks from a Poisson distribution, and then the blocks.
    fn poisson_bootstrap(&self, alpha: f64) -> (f32, f32) {
        static COUNTS: LazyLock<Vec<u8>> = LazyLock::new(|| {
            let poisson = Poisson::new(1f32).expect("1 is a valid mean");
            let rng = Xoshiro256PlusPlus::seed_from_u64(SEED);
            poisson.sample_iter(rng).take(1 << 20).map(|count| count as u8).collect()
        });
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(!SEED);
        let mut add = |sums: &mut [f32], hash: f32| {
            let counts = &COUNTS[rng.random_range(0..COUNTS.len() - RESAMPLES)..];
            for (sum, count) in sums.iter_mut().zip(counts) {
                *sum += hash * f32::from(*count);
            }
        };
        let mut sums = vec![0.0; RESAMPLES];
        for hash in &self.hashes {
            add(&mut sums, *hash as f32);
        }
        let low = quantile(&mut sums, alpha);
        // As in the exact Poisson bound, the upper bound allows for one more block.
        add(&mut sums, 1.0);
        (low, quantile(&mut sums, 1.0 - alpha))
    }
}

fn quantile(values: &mut [f32], share: f64) -> f32 {
    let index = ((values.len() as f64 * share) as usize).min(values.len() - 1);
    // The bits of numbers that are not negative sort as the numbers do.
    *values.select_nth_unstable_by_key(index, |value| value.to_bits()).1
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
