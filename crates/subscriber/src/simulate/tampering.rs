//! What an attacker can do to the merchant's view of a round without any hashing.

use super::merchant::{CutOff, History};
use super::strategy::{Attack, Strategy};
use super::world::{self, SPACING};
use crate::channel::PerChannel;
use crate::risk::{Round, Timing};
use crate::window::{Merged, Signer};

/// How long [`Strategy::DelayedParent`] holds blocks back: about until the release.
const HELD_FOR: f64 = 5.0 * SPACING;
/// How far back the median time past lets a timestamp go, and how far ahead the rules do.
const BACKDATED: f64 = -3600.0;
const POSTDATED: f64 = 7200.0;
/// The index of the first key that no pool has.
const FRESH_KEYS: usize = 1 << 20;

/// Changes the `index`th round of a trial. The payment's parent is found at time 0.
pub(super) fn tamper(attack: Attack, index: usize, round: &mut Round<'_>) {
    let found = round.timing.timestamp;
    match attack.strategy {
        Strategy::Resign => sign_again(round, FRESH_KEYS, 0),
        Strategy::DecoyKeys => sign_again(round, FRESH_KEYS + index, 10),
        Strategy::FalseStamps if found > 0.0 || round.block.miner.is_some() => {
            // Backdating the parent would only make the payment wait.
            let is_back = index.is_multiple_of(2) && found != 0.0;
            round.timing.timestamp += if is_back { BACKDATED } else { POSTDATED };
        }
        Strategy::DelayedParent if found >= 0.0 => round.timing.arrival = Some(found.max(HELD_FOR)),
        _ if cut_off(attack, found) != CutOff::default() => {
            round.reports = Vec::new().into();
            round.merged = Merged::default();
            round.block.reported_by = None;
        }
        _ => {}
    }
}

/// Slows the blocks that came after [`Strategy::EclipseChain`] cut the merchant off, since the attacker
/// with its `power` has found them alone.
pub(super) fn slow_since_cut(attack: Attack, power: f64, history: &mut History) {
    if attack.strategy != Strategy::EclipseChain {
        return;
    }
    let timings = history.rounds.iter_mut().map(|round| &mut round.timing);
    for timing in timings.chain([&mut history.first]) {
        let found = timing.timestamp;
        *timing = Timing::prompt((found / power).max(found - (1.0 - power) * attack.cut_before));
    }
}

/// Says for how long the merchant has been cut off at the time `now`.
pub(super) fn cut_off(attack: Attack, now: f64) -> CutOff {
    let is_eclipse = matches!(attack.strategy, Strategy::EclipseGossip | Strategy::EclipseChain);
    let lost_for = Some(now + attack.cut_before).filter(|seconds| is_eclipse && *seconds > 0.0);
    PerChannel([lost_for; 2])
}

/// Has a fresh key be the first to sign the round's block, and a `percent` of its shares.
/// A listed key gets its own back.
fn sign_again(round: &mut Round<'_>, key: usize, percent: u64) {
    let stranger = Signer { key: world::key(key), listed: false };
    let mut taken = 0;
    for tally in round.reports.to_mut().iter_mut().filter(|tally| !tally.signer.listed) {
        let shares = tally.shares.headers - tally.blocks.headers;
        taken += shares * percent / 100;
        *tally = world::tally_of(tally.signer, shares - shares * percent / 100, 0);
    }
    let has_block = round.block.is_silent();
    round.reports.to_mut().push(world::tally_of(stranger, taken, has_block.into()));
    round.block.reported_by = round.block.listed_signer().or(Some(stranger));
}
