//! What an honest outage of gossip adds to a payment's wait.

use rand::RngExt;

use super::merchant::{CutOff, Merchant};
use super::scenario::Scenario;
use super::trials::Trials;
use super::world::{self, Conduct, Random, World};
use crate::channel::PerChannel;
use crate::depths::Depths;
use crate::risk::Round;
use crate::window::{Found, Tally};
use crate::{Error, Policy, Probability};

/// The seconds that an outage added.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct OutageCost {
    /// How often it delayed the release at all.
    pub delayed: Probability,
    /// On average.
    pub mean: f64,
    /// At the 99th percentile.
    pub p99: f64,
}

impl Trials<'_> {
    /// Cuts gossip off for `seconds`, from a random moment of each payment's wait. The reports
    /// that were missed are fetched when it returns. It is for the `work` method.
    ///
    /// # Errors
    /// If the policy's windows give no estimate.
    pub fn outage(
        &self,
        scenario: &Scenario,
        policy: &Policy,
        seconds: f64,
    ) -> Result<OutageCost, Error> {
        let world = World::new(scenario, policy.estimator.method, &[]);
        let mut added = self.run(|random| {
            let history = world.history(random, policy, Conduct::HONEST, Conduct::HONEST);
            let merchant = Merchant::new(&history, policy, scenario.value)?;
            let mut chain = Chain { world: world.drifted(random), rounds: Vec::new(), end: 0.0 };
            let usual = chain.wait(random, merchant.clone(), f64::INFINITY, 0.0)?;
            let start = usual * random.random::<f64>();
            Ok(chain.wait(random, merchant, start, seconds)? - usual)
        })?;
        added.sort_by(f64::total_cmp);
        let count = added.len().max(1) as f64;
        Ok(OutageCost {
            delayed: Probability::saturating(
                added.iter().filter(|wait| **wait > 0.0).count() as f64 / count,
            ),
            mean: added.iter().sum::<f64>() / count,
            p99: added.get((0.99 * count) as usize).copied().unwrap_or_default(),
        })
    }
}

/// The rounds after the payment's parent, mined as they are needed.
struct Chain {
    world: World,
    rounds: Vec<Round<'static>>,
    end: f64,
}

impl Chain {
    /// Returns when the payment is released, or the time of the block at which it counts as held.
    fn wait(
        &mut self,
        random: &mut Random,
        mut whole: Merchant,
        start: f64,
        seconds: f64,
    ) -> Result<f64, Error> {
        let back = start + seconds;
        let (mut cut_off, mut began) = (whole.clone(), 0.0);
        for index in 0..Depths::LIMIT as usize {
            if index == self.rounds.len() {
                self.rounds.push(self.world.round(random, &mut self.end, Conduct::HONEST));
            }
            let round = &self.rounds[index];
            let now = round.timing.latest();
            let until = |time: f64| part_of(&round.reports, (time - began) / (now - began));
            if (began..now).contains(&back) && index > 0 {
                let mut returned = whole.clone();
                returned.windows.post.add_tallies(&until(back));
                if returned.releases(back, CutOff::default())? {
                    return Ok(back);
                }
            }
            let mut is_released = whole.see(round, CutOff::default())?;
            if now <= start {
                cut_off.windows.push(round);
            } else if now < back {
                let block = Found { reported_by: None, ..round.block };
                let heard = Round { reports: until(start).into(), block, ..round.clone() };
                is_released = cut_off.see(&heard, PerChannel([Some(now - start), None]))?;
            }
            if is_released {
                return Ok(now);
            }
            began = now;
        }
        Ok(began)
    }
}

/// Returns the shares of the first `part` of a round.
fn part_of(tallies: &[Tally], part: f64) -> Vec<Tally> {
    let early = |tally: &Tally| {
        let shares = (tally.shares.headers - tally.blocks.headers) as f64 * part.clamp(0.0, 1.0);
        world::tally_of(tally.signer, shares.round() as u64, 0)
    };
    tallies.iter().map(early).collect()
}
