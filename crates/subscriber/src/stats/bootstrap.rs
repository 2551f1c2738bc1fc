//! Bootstrap bounds, low and high, on a sum of block hashes. Each hash is given over its target.

use std::sync::LazyLock;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Poisson};
use statrs::distribution::{ContinuousCDF, Normal};

const RESAMPLES: usize = 10_000;
const SEED: u64 = 0x6861_7368_6265_6174;
/// Under this skewness, which about ten blocks reach, the expansion is closer than the resamples.
const NEARLY_NORMAL: f64 = 0.4;

/// The paper's form, which draws as many blocks as there are.
pub(super) fn fixed_size(hashes: &[f64], alpha: f64) -> (f64, f64) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(SEED);
    let n = hashes.len();
    let mut resample = || (0..n).map(|_| hashes[rng.random_range(0..n)]).sum::<f64>() as f32;
    let mut sums: Vec<f32> = (0..RESAMPLES).map(|_| resample()).collect();
    (quantile(&mut sums, alpha), quantile(&mut sums, 1.0 - alpha))
}

/// Draws the number of blocks too, by taking each block a Poisson(1) number of times.
///
/// As in the exact Poisson bound, the high bound allows for one more block.
pub(super) fn poisson(hashes: &[f64], alpha: f64) -> (f64, f64) {
    expanded(hashes, alpha).unwrap_or_else(|| resampled(hashes, alpha))
}

/// Returns what endless resamples would give, by the Cornish-Fisher expansion, where that is close.
fn expanded(hashes: &[f64], alpha: f64) -> Option<(f64, f64)> {
    // Every cumulant of a Poisson(1) count is 1.
    let cumulants = [1, 2, 3, 4].map(|order| hashes.iter().map(|hash| hash.powi(order)).sum());
    let z = Normal::standard().inverse_cdf(alpha);
    let low = cornish_fisher(cumulants, z)?;
    let high = cornish_fisher(cumulants.map(|cumulant| cumulant + 1.0), -z)?;
    Some((low.max(0.0), high))
}

/// Returns the quantile that stands where `z` does in a normal distribution.
fn cornish_fisher([mean, variance, third, fourth]: [f64; 4], z: f64) -> Option<f64> {
    let skewness = third / variance.powf(1.5);
    let kurtosis = fourth / variance.powi(2);
    let corrected =
        z + skewness * (z.powi(2) - 1.0) / 6.0 + kurtosis * (z.powi(3) - 3.0 * z) / 24.0
            - skewness.powi(2) * (2.0 * z.powi(3) - 5.0 * z) / 36.0;
    (skewness < NEARLY_NORMAL).then(|| mean + variance.sqrt() * corrected)
}

fn resampled(hashes: &[f64], alpha: f64) -> (f64, f64) {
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
    for hash in hashes {
        add(&mut sums, *hash as f32);
    }
    let low = quantile(&mut sums, alpha);
    add(&mut sums, 1.0);
    (low, quantile(&mut sums, 1.0 - alpha))
}

fn quantile(values: &mut [f32], share: f64) -> f64 {
    let index = ((values.len() as f64 * share) as usize).min(values.len() - 1);
    // The bits of numbers that are not negative sort as the numbers do.
    f64::from(*values.select_nth_unstable_by_key(index, |value| value.to_bits()).1)
}
