//! What a double spend is worth to an attacker who plays it best.
//!
//! Amounts are in block rewards, and compared with mining honestly. The attacker has `secret` blocks
//! and the chain has `public` ones, both since the payment's parent. It may mine on, give up while
//! it is not ahead, or publish once it is. Each orphaned block lowers the next difficulty, which
//! gives the attacker its own share of a block back.

use super::bisect::bisect;

/// The play is worked backwards from this many blocks past the deepest depth that matters.
const RUN_ON: u32 = 100;
/// A smaller gain is rounding.
const LEAST_GAIN: f64 = 1e-12;
/// Amounts and margins are sought by their logarithm, up to this.
const LN_RANGE: f64 = 230.0;
/// The least amount that is sought is e to the minus this.
const LN_FLOOR: f64 = 30.0;

/// Solves the play of an attacker with share `q`, who takes `loot` by undoing so many blocks.
///
/// Each number of public blocks is shown to `visit`, down to 0, with the gain for each number of
/// secret ones.
pub(crate) fn solve(
    q: f64,
    deepest: u32,
    loot: impl Fn(u32) -> f64,
    mut visit: impl FnMut(u32, &[f64]),
) {
    let (p, last) = (1.0 - q, deepest + RUN_ON);
    let mut gains = vec![f64::NEG_INFINITY; last as usize + 2];
    for public in (0..=last).rev() {
        let published = q * f64::from(public) + loot(public);
        // With more secret blocks than the play lasts, one more changes nothing.
        let mut with_one_more = gains[gains.len() - 1];
        for (secret, gain) in gains.iter_mut().enumerate().rev() {
            let stop = if secret > public as usize { published } else { -p * secret as f64 };
            *gain = stop.max(q * with_one_more + p * *gain);
            with_one_more = *gain;
        }
        visit(public, &gains);
    }
}

fn gains(q: f64, deepest: u32, loot: impl Fn(u32) -> f64) -> bool {
    let mut at_start = 0.0;
    solve(q, deepest, loot, |_, gains| at_start = gains[0]);
    at_start > LEAST_GAIN
}

/// Returns the least amount, released at `depth`, for which some strategy gains.
pub(crate) fn break_even(q: f64, depth: u32) -> f64 {
    let pays = |amount: f64| gains(q, depth, |public| if public >= depth { amount } else { 0.0 });
    let amount = |ln: f64| (ln - LN_FLOOR).exp();
    if pays(0.0) { 0.0 } else { amount(bisect(0.0, LN_RANGE, |ln| pays(amount(ln)))) }
}

/// Returns the least margin, from 1 up, for which no strategy gains. `loot` takes the margin and a
/// depth.
pub(crate) fn margin(q: f64, deepest: u32, loot: impl Fn(f64, u32) -> f64) -> f64 {
    let holds = |margin: f64| !gains(q, deepest, |public| loot(margin, public));
    if holds(1.0) { 1.0 } else { bisect(0.0, LN_FLOOR, |ln| holds(ln.exp())).exp() }
}
