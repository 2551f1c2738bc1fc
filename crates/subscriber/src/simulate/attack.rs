//! How often an attack double-spends.

use super::merge_miners::MergeMiners;
use super::profit::Profits;
use super::scenario::Scenario;
use super::strategy::{Attack, SPLIT_KEYS, Strategy};
use super::trial::{Score, Trial};
use super::trials::Trials;
use super::world::World;
use crate::depths::Depths;
use crate::{Error, Policy, Probability};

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
    /// What an attack earns on average, in block rewards, beyond what honest mining would have. The
    /// attacker keeps to its strategy until the release, and then plays best. An order with no value
    /// is taken to be worth one reward.
    pub mean_profit: f64,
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
        let merging = MergeMiners::new(scenario, power);
        let (order, profits) =
            ((policy, scenario.value), Profits::new(power, scenario.value.unwrap_or(1.0)));
        let scores = self.run(|random| {
            Trial::begin(&world, merging.clone(), random, order, attack, power)?.play(&profits)
        })?;
        let count = scores.len().max(1) as f64;
        let mean = |value: &dyn Fn(&Score) -> f64| scores.iter().map(value).sum::<f64>() / count;
        let rate = |value: fn(&Score) -> f64| Probability::saturating(mean(&value));
        let success_rate = rate(|score| score.success);
        let variance = mean(&|score| (score.success - success_rate.get()).powi(2));
        Ok(Outcome {
            success_rate,
            standard_error: (variance / count).sqrt(),
            success_rate_at_same_power: rate(|score| score.success_at_same_power),
            mean_profit: mean(&|score| score.profit),
            inflation: mean(&|score| score.estimated) / mean(&|score| score.done).max(1.0) - 1.0,
            overcredit_rate: rate(|score| score.is_overcredited.into()),
            depths: scores.iter().map(|score| score.released_at).collect(),
        })
    }
}
