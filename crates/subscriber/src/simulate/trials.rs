//! Running trials, and the experiments on an honest network.

use rand::SeedableRng;
use rayon::prelude::*;

use super::merchant::{CutOff, Merchant};
use super::merge_miners::MergeMiners;
use super::scenario::Scenario;
use super::world::{self, Conduct, Random, World};
use crate::depths::Depths;
use crate::window::Tally;
use crate::{Error, Estimate, Estimator, Inconsistency, Method, Policy, Probability};

/// A number of independent trials, run on all cores. The result depends only on the seed.
#[derive(Clone, Copy)]
pub struct Trials<'a> {
    /// How many.
    pub count: u32,
    /// Decides every random draw.
    pub seed: u64,
    /// Called after each trial.
    pub progress: &'a (dyn Fn() + Sync),
}

impl Trials<'_> {
    pub(super) fn run<T: Send>(
        &self,
        trial: impl Fn(&mut Random) -> Result<T, Error> + Sync,
    ) -> Result<Vec<T>, Error> {
        let run_one = |index: u32| {
            let result =
                trial(&mut Random::seed_from_u64(self.seed.rotate_left(32) ^ u64::from(index)));
            (self.progress)();
            result
        };
        (0..self.count).into_par_iter().map(run_one).collect()
    }

    /// Returns the depths at which payments are released on an honest chain.
    ///
    /// # Errors
    /// If the policy's windows give no estimate.
    pub fn release_depths(&self, scenario: &Scenario, policy: &Policy) -> Result<Depths, Error> {
        let world = World::new(scenario, policy.estimator.method, &[]);
        let depths = self.run(|random| {
            let mut history = world.history(random, policy, Conduct::HONEST, Conduct::HONEST);
            let mut merging = MergeMiners::new(scenario, scenario.leaving_rootstock.get());
            merging.before_payment(random, &mut history, 1.0);
            let mut merchant = Merchant::new(&history, policy, scenario.value)?;
            let (world, mut now) = (world.drifted(random), 0.0);
            for depth in 1..=Depths::LIMIT {
                let began = now;
                let mut round = world.round(random, &mut now, Conduct::HONEST);
                merging.after_payment(random, &mut round, now - began, world.pace, 0.0);
                if merchant.see(&round, CutOff::default())? {
                    return Ok(Some(depth));
                }
            }
            Ok(None)
        })?;
        Ok(depths.into_iter().collect())
    }

    /// Returns estimates of [`HASH_RATE`](super::HASH_RATE) from windows of `seconds`, in which no
    /// block cuts an interval short.
    ///
    /// As in the paper, `moments` is left out where every pool reports.
    ///
    /// # Errors
    /// If the window gives no estimate.
    pub fn estimates_over_time(
        &self,
        scenario: &Scenario,
        estimator: &Estimator,
        seconds: f64,
    ) -> Result<Vec<Estimate>, Error> {
        let world = World::new(scenario, estimator.method, &[]);
        self.run(|random| {
            let window = world.mine_for(random, seconds);
            let mut estimate = Estimate::of(&window, estimator, &[])?;
            if estimator.method == Method::MinHash && world.all_report() {
                let high = crate::estimate::reported_rate(&window, estimator).high;
                estimate.high = crate::HashRate::from_hashes_per_second(high);
            }
            Ok(estimate)
        })
    }

    /// Returns estimates of [`HASH_RATE`](super::HASH_RATE) from windows of `blocks` blocks.
    ///
    /// A window so short that `moments` has no root is drawn again.
    ///
    /// # Errors
    /// If the window gives no estimate.
    pub fn estimates_over_blocks(
        &self,
        scenario: &Scenario,
        estimator: &Estimator,
        blocks: u32,
    ) -> Result<Vec<Estimate>, Error> {
        let world = World::new(scenario, estimator.method, &[]);
        self.run(|random| {
            loop {
                let mut window = world::empty_window();
                for _ in 0..blocks {
                    world.mine_block(random, &mut window, Conduct::HONEST);
                }
                match Estimate::of(&window, estimator, &window.hiding_shares()) {
                    Err(Error::TooFast) => {}
                    other => return other,
                }
            }
        })
    }

    /// Returns after how many of the network's blocks the consistency check first catches a pool
    /// with `power` that hides a `part` of its shares or blocks.
    pub fn detection_delays(
        &self,
        power: Probability,
        hidden: Inconsistency,
        part: Probability,
    ) -> Depths {
        let world = World::new(&Scenario::equal(1), Method::Work, &[power.get()]);
        let mut conduct = Conduct::HONEST;
        match hidden {
            Inconsistency::HiddenShares => conduct.shares_shown -= part.get(),
            Inconsistency::HiddenBlocks => conduct.blocks_shown -= part.get(),
        }
        let delays = self.run(|random| {
            let mut window = world::empty_window();
            Ok((1..=crate::risk::HISTORY as u32).find(|_| {
                world.mine_block(random, &mut window, conduct);
                Tally::of(&mut window.tallies, world.attacker()).luck().check() == Some(hidden)
            }))
        });
        delays.into_iter().flatten().collect()
    }
}
