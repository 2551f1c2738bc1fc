//! Quantiles of the Gamma distribution, fast enough to call for every block of a simulation.

use std::cell::RefCell;
use std::collections::HashMap;
use std::f64::consts::SQRT_2;

use statrs::function::erf::erfc_inv;
use statrs::function::gamma::{gamma_lr, gamma_ur, ln_gamma};

/// From this shape on, the asymptotic series is good to ten digits.
const LARGE_SHAPE: f64 = 2000.0;
/// How many quantiles a thread remembers before it starts afresh. They take 100 KB.
const REMEMBERED: usize = 3500;

/// Returns the value that Gamma(`shape`) falls under with probability `alpha`.
pub(super) fn lower(shape: f64, alpha: f64) -> f64 {
    quantile(shape, alpha, -1.0)
}

/// Returns the value that Gamma(`shape`) exceeds with probability `alpha`.
pub(super) fn upper(shape: f64, alpha: f64) -> f64 {
    quantile(shape, alpha, 1.0)
}

/// `side` is -1 for the lower tail and 1 for the upper. The shape is at least 1.
///
/// Small shapes are slow to solve for, and they are counts of blocks, which come up again and again.
fn quantile(shape: f64, alpha: f64, side: f64) -> f64 {
    thread_local!(static KNOWN: RefCell<HashMap<[u64; 2], f64>> = RefCell::default());
    if shape >= LARGE_SHAPE {
        return solve(shape, alpha, side);
    }
    KNOWN.with_borrow_mut(|known| {
        if known.len() == REMEMBERED {
            known.clear();
        }
        let question = [shape, side * alpha].map(f64::to_bits);
        *known.entry(question).or_insert_with(|| solve(shape, alpha, side))
    })
}

fn solve(shape: f64, alpha: f64, side: f64) -> f64 {
    let z = side * SQRT_2 * erfc_inv(2.0 * alpha);
    let root = shape.sqrt();
    if shape >= LARGE_SHAPE {
        // The Cornish-Fisher expansion.
        return shape + z * root + (z * z - 1.0) / 3.0 + (z.powi(3) - 7.0 * z) / (36.0 * root)
            - (3.0 * z.powi(4) + 7.0 * z * z - 16.0) / (810.0 * shape)
            + (9.0 * z.powi(5) + 256.0 * z.powi(3) - 433.0 * z) / (38_880.0 * shape * root);
    }
    let wilson_hilferty = shape * (1.0 - 1.0 / (9.0 * shape) + z / (3.0 * root)).powi(3);
    let near_zero = ((alpha.ln() + ln_gamma(shape + 1.0)) / shape).exp();
    let mut x = wilson_hilferty.max(near_zero);
    // Newton's method on the logarithms of x and the tail, where the curve is concave.
    for _ in 0..50 {
        let tail = if side < 0.0 { gamma_lr(shape, x) } else { gamma_ur(shape, x) };
        let slope = -side * (shape * x.ln() - x - ln_gamma(shape)).exp() / tail;
        let step = (alpha / tail).ln() / slope;
        if !step.is_finite() {
            break;
        }
        x *= step.exp();
        if step.abs() < 1e-7 {
            break;
        }
    }
    x
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_remembered_quantile_is_the_solved_one_whatever_came_before() {
        for shape in (1..1000).chain(1..1000).map(f64::from) {
            for alpha in [0.01, 0.009] {
                for _ in 0..2 {
                    assert_eq!(lower(shape, alpha), solve(shape, alpha, -1.0));
                    assert_eq!(upper(shape, alpha), solve(shape, alpha, 1.0));
                }
            }
        }
    }
}
