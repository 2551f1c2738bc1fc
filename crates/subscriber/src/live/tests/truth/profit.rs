//! What an attacker of 30% can earn from the orders that a shop really shipped by the cost test.
//!
//! It robs five such shops at once. It may begin its branch at any block, know what will be released
//! when, give up at any time and try again. Nothing here uses the node's own solver.

use std::collections::HashMap;

const SHARE: f64 = 0.3;
const SHOPS: f64 = 5.0;
const REWARD_SAT: f64 = 312_500_000.0;
/// No branch is followed further than this.
const LONGEST: usize = 90;

/// One order that was shipped at a depth. Its block is counted from the first with an order.
#[derive(Debug, Clone, Copy)]
pub(super) struct Loot {
    pub(super) paid_in: usize,
    pub(super) depth: usize,
    pub(super) sat: f64,
}

/// In block rewards, beyond what honest mining earns.
#[derive(Debug, Clone, Copy)]
pub(super) struct Profit {
    /// Of the best strategy, which may be not to attack.
    pub(super) best: f64,
    /// Of one that keeps at it until the first order is shipped.
    pub(super) of_trying: f64,
}

/// If the shop `is_cut` off, the attacker mines every block that it sees, and loses them all.
pub(super) fn of(loot: &[Loot], is_cut: bool) -> Option<Profit> {
    let taken = |first: usize, undone: usize| {
        let shipped =
            loot.iter().filter(|it| it.paid_in >= first && it.paid_in + it.depth <= first + undone);
        SHOPS * shipped.map(|it| it.sat).sum::<f64>() / REWARD_SAT
    };
    let gain = |first: usize, at_least: usize| {
        let taken = Vec::from_iter((0..=LONGEST).map(|undone| taken(first, undone)));
        let by_cutting =
            (at_least..=LONGEST).map(|blocks| taken[blocks] - (1.0 - SHARE) * blocks as f64);
        match is_cut {
            true => by_cutting.fold(f64::MIN, f64::max),
            false => race(&taken, at_least, (0, 0), &mut HashMap::new()),
        }
    };
    let first_shipped = loot.iter().map(|it| it.paid_in + it.depth).min()?;
    let starts = 0..=loot.iter().map(|it| it.paid_in).max()?;
    let best = starts.map(|first| gain(first, 0)).fold(f64::MIN, f64::max);
    Some(Profit { best, of_trying: gain(0, first_shipped) })
}

/// Returns the mean gain from having so many secret and public blocks, if the attacker may not stop
/// before there are `at_least` so many public ones.
fn race(
    taken: &[f64],
    at_least: usize,
    at: (usize, usize),
    known: &mut HashMap<(usize, usize), f64>,
) -> f64 {
    if let Some(gain) = known.get(&at) {
        return *gain;
    }
    let (secret, public) = at;
    let lost = if secret > public { 0.0 } else { secret as f64 };
    let orphaned = if secret > public { public as f64 } else { lost };
    let stop = if secret > public { taken[public] } else { 0.0 } - lost + SHARE * orphaned;
    if secret.max(public) == LONGEST {
        return stop;
    }
    let go_on = SHARE * race(taken, at_least, (secret + 1, public), known)
        + (1.0 - SHARE) * race(taken, at_least, (secret, public + 1), known);
    let gain = if public < at_least { go_on } else { go_on.max(stop) };
    known.insert(at, gain);
    gain
}

#[test]
fn shipping_more_than_the_break_even_would_show() {
    let best = |sat, is_cut| of(&[Loot { paid_in: 0, depth: 1, sat }], is_cut).unwrap().best;
    assert!(best(3_300_000.0, false) < 1e-9 && best(15_000_000.0, false) > 1e-3);
    assert!(best(43_000_000.0, true) < 1e-9 && best(415_000_000.0, true) > 1e-3);
}
