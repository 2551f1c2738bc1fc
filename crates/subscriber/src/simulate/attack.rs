//! Attacks: the strategies, and how often each double-spends.

use super::trial::{Score, Trial};
use super::world::World;
use super::{Scenario, Trials};
use crate::choices::choices;
use crate::depths::Depths;
use crate::{Error, Policy, Probability};

/// How many keys [`Strategy::SplitKeys`] has.
pub(super) const SPLIT_KEYS: usize = 4;

choices! {
    /// What the attacker does from the payment's parent block on. Work that it takes off the
    /// public chain goes to a secret branch.
    Strategy, "strategy" {
        /// Takes all its hash power away.
        Leave = "leave",
        /// Stops for the rest of an interval once it has a hash under its usual mean.
        StopEarly = "stop-early",
        /// Mines in public until its evidence is ahead of its true rate, and leaves while it is.
        LuckyRun = "lucky-run",
        /// Works half of the time, and reports its lowest unused hash on the parent.
        MineAhead = "mine-ahead",
        /// Works every other interval, and reports its second-lowest hash for the idle one.
        SecondLowest = "second-lowest",
        /// Works 48% of the time, and hands its four lowest hashes to four listed keys.
        SplitKeys = "split-keys",
        /// Leaves, and signs the largest honest pool's headers as its own, ahead of that pool.
        ClaimHeaders = "claim-headers",
        /// Hides some of its shares in the pre-window, so as to be missed less, and then leaves.
        HideShares = "hide-shares",
        /// The same, throughout the week that the consistency check covers.
        HideSharesLong = "hide-shares-long",
        /// Reports shares on the parent until it finds a conflicting block, hides that, and leaves.
        HideBlocks = "hide-blocks",
        /// Works half of the time, and claims long intervals for lucky hashes and short ones for
        /// the rest.
        LieIntervals = "lie-intervals",
        /// Leaves, and cuts the merchant off from gossip.
        EclipseGossip = "eclipse-gossip",
        /// Cuts the merchant off from gossip and the honest chain, and confirms the payment itself.
        EclipseChain = "eclipse-chain",
    }
}

/// An attacker.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Attack {
    /// What it does.
    pub strategy: Strategy,
    /// Its share of the hash power, below 1.
    pub power: Probability,
    /// The part of its shares that it hides, under the strategies that hide shares.
    pub hidden: Probability,
}

/// How an attack went.
#[derive(Debug, Clone, PartialEq)]
pub struct Outcome {
    /// How often the payment is released and then undone, by an attacker who puts all its hash
    /// power on its branch after the release and never gives up.
    pub success_rate: Probability,
    /// The standard error of `success_rate`.
    pub standard_error: f64,
    /// The same rate, if the attacker goes on with only the power that it had diverted.
    pub success_rate_at_same_power: Probability,
    /// How far the point estimate of the work in the first six blocks is above the work done.
    pub inflation: f64,
    /// How often the `worst` basis credits those blocks with more work than was done.
    pub overcredit_rate: Probability,
    /// When the payments were released.
    pub depths: Depths,
}

impl Trials<'_> {
    /// Plays an attack against a merchant's policy.
    ///
    /// The merchant sees nothing of the secret branch, so each trial adds the exact chance that
    /// the branch wins, given the time that it had, and not a draw of it.
    ///
    /// # Errors
    /// If the policy's windows give no estimate.
    pub fn attack(
        &self,
        scenario: &Scenario,
        policy: &Policy,
        attack: Attack,
    ) -> Result<Outcome, Error> {
        let power = attack.power.get().clamp(1e-6, 0.99);
        let keys = if attack.strategy == Strategy::SplitKeys { SPLIT_KEYS } else { 1 };
        let world = World::new(scenario, policy.estimator.method, &vec![power / keys as f64; keys]);
        let scores =
            self.run(|random| Trial::begin(&world, random, policy, attack, power)?.play())?;
        let count = scores.len().max(1) as f64;
        let mean = |value: &dyn Fn(&Score) -> f64| scores.iter().map(value).sum::<f64>() / count;
        let rate = |value: fn(&Score) -> f64| Probability::saturating(mean(&value));
        let success_rate = rate(|score| score.success);
        let variance = mean(&|score| (score.success - success_rate.get()).powi(2));
        Ok(Outcome {
            success_rate,
            standard_error: (variance / count).sqrt(),
            success_rate_at_same_power: rate(|score| score.success_at_same_power),
            inflation: mean(&|score| score.estimated) / mean(&|score| score.done).max(1.0) - 1.0,
            overcredit_rate: rate(|score| score.is_overcredited.into()),
            depths: scores.iter().map(|score| score.released_at).collect(),
        })
    }
}
