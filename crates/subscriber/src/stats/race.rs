//! The chance that an attacker's branch catches up with the public chain.

use statrs::function::beta::beta_reg;
use statrs::function::factorial::ln_factorial;

/// Returns the chance that an attacker with share `q` ever draws level with `depth` blocks,
/// when the number of blocks that it already has is Poisson with mean `hidden`.
pub(crate) fn race(hidden: f64, depth: u32, q: f64) -> f64 {
    if q >= 0.5 || depth == 0 || !hidden.is_finite() {
        return 1.0;
    }
    let depth = u64::from(depth);
    let already_level = ln_poisson_mass(hidden, depth, u64::MAX).exp();
    if q <= 0.0 {
        return already_level;
    }
    // Poisson(k; λ) r^(z - k) is a multiple of Poisson(k; λ / r), so one summation serves both.
    let odds = q / (1.0 - q);
    let ln_scale = depth as f64 * odds.ln() + hidden * (1.0 / odds - 1.0);
    (already_level + (ln_scale + ln_poisson_mass(hidden / odds, 0, depth - 1)).exp()).min(1.0)
}

/// Returns the paper's risk: `missing` of the hash power has mined in secret so far, and
/// `attacker` goes on.
pub(crate) fn ratio_rule(missing: f64, depth: u32, attacker: f64) -> f64 {
    if missing >= 0.5 {
        return 1.0;
    }
    race(f64::from(depth) * missing / (1.0 - missing), depth, attacker)
}

/// Returns the figure of Nakamoto's paper.
pub(crate) fn nakamoto(q: f64, depth: u32) -> f64 {
    ratio_rule(q, depth, q)
}

/// Returns Rosenfeld's exact form of Nakamoto's figure.
pub(crate) fn rosenfeld(q: f64, depth: u32) -> f64 {
    if q >= 0.5 || depth == 0 {
        return 1.0;
    }
    beta_reg(depth.into(), 0.5, (4.0 * q * (1.0 - q)).min(1.0))
}

/// Returns the logarithm of the chance that a Poisson count is from `first` to `last`.
fn ln_poisson_mass(mean: f64, first: u64, last: u64) -> f64 {
    if mean <= 0.0 {
        return if first == 0 { 0.0 } else { f64::NEG_INFINITY };
    }
    if last == u64::MAX && mean > 2.0 * first as f64 + 100.0 {
        return 0.0;
    }
    let peak = (mean as u64).clamp(first, last);
    let below = sum_of_products((first..peak).rev().map(|k| (k + 1) as f64 / mean));
    let above = sum_of_products((peak..last).map(|k| mean / (k + 1) as f64));
    peak as f64 * mean.ln() - mean - ln_factorial(peak) + (1.0 + below + above).ln()
}

/// Sums the running products of falling `ratios`, until they no longer matter.
pub(super) fn sum_of_products(ratios: impl Iterator<Item = f64>) -> f64 {
    let products = ratios.scan(1.0, |product, ratio| {
        *product *= ratio;
        Some(*product)
    });
    products.take_while(|product| *product > 1e-17).sum()
}
