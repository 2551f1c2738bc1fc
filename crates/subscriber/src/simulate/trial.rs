//! One attack on one payment, round by round.

use super::attack::{Attack, Strategy};
use super::forgery::{self, FalseMinimum};
use super::world::{self, Conduct, RATE, Random, SPACING, World, exponential};
use crate::depths::Depths;
use crate::risk::{Baseline, Past};
use crate::stats::min_hash::Minima;
use crate::stats::race::race;
use crate::window::{Tally, Window};
use crate::{Basis, Error, Method, Policy, estimate};

/// The depth at which credited work is compared with the work really done.
const AUDIT_DEPTH: u32 = 6;

/// How one trial went.
#[derive(Debug, Default)]
pub(super) struct Score {
    pub(super) released_at: Option<u32>,
    /// The chance that the secret branch wins, with all of the attacker's power.
    pub(super) success: f64,
    pub(super) success_at_same_power: f64,
    /// The hashes done on the public chain by the audit, and the estimate of them.
    pub(super) done: f64,
    pub(super) estimated: f64,
    pub(super) is_overcredited: bool,
}

pub(super) struct Trial<'a> {
    world: &'a World,
    random: &'a mut Random,
    strategy: Strategy,
    power: f64,
    baseline: Baseline,
    post: Window,
    /// The work on the secret branch, in seconds of the whole network.
    secret: f64,
    /// Whether that work counts from a first secret block, without which a tie cannot be had.
    has_head_start: bool,
}

impl<'a> Trial<'a> {
    /// Mines the history before the payment.
    pub(super) fn begin(
        world: &'a World,
        random: &'a mut Random,
        policy: &Policy,
        attack: Attack,
        power: f64,
    ) -> Result<Self, Error> {
        let Attack { strategy, hidden, .. } = attack;
        let hiding = Conduct { shares_shown: 1.0 - hidden.get(), ..Conduct::HONEST };
        let baseline = match strategy {
            Strategy::HideShares => world.baseline(random, policy, Conduct::HONEST, hiding),
            Strategy::HideSharesLong => world.baseline(random, policy, hiding, hiding),
            Strategy::EclipseGossip | Strategy::EclipseChain => {
                let (pre, _) =
                    world.before_payment(random, policy, Conduct::HONEST, Conduct::HONEST);
                Baseline::new(&pre.without_reports(), &Past::default(), policy)
            }
            _ => world.baseline(random, policy, Conduct::HONEST, Conduct::HONEST),
        }?;
        let post = world::empty_window();
        Ok(Self {
            world,
            random,
            strategy,
            power,
            baseline,
            post,
            secret: 0.0,
            has_head_start: true,
        })
    }

    /// Mines until the payment is released, or counts as held.
    pub(super) fn play(mut self) -> Result<Score, Error> {
        let Policy { basis, risk_limit, .. } = self.baseline.policy;
        let mut score = Score::default();
        for depth in 1..=Depths::LIMIT {
            self.mine_round();
            let seconds = self.post.seconds();
            if depth == AUDIT_DEPTH {
                let credited = self.baseline.assess(&self.post, 0, Basis::Worst)?.credited;
                score.done = RATE * (seconds - self.secret);
                score.estimated = self.estimated_work(&self.post)?;
                score.is_overcredited = credited > score.done;
            }
            if score.released_at.is_none()
                && self.baseline.assess(&self.post, 0, basis)?.risk <= risk_limit.get()
            {
                score.released_at = Some(depth);
                score.success = self.chance_to_win(depth, self.power);
                score.success_at_same_power = self.chance_to_win(depth, self.secret / seconds);
            }
            if score.released_at.is_some() && depth >= AUDIT_DEPTH {
                break;
            }
        }
        Ok(score)
    }

    /// Returns the chance of undoing a payment released at `depth`, going on with `power`.
    fn chance_to_win(&self, depth: u32, power: f64) -> f64 {
        if self.strategy == Strategy::EclipseChain {
            return 1.0;
        }
        race(self.secret / SPACING, depth + u32::from(!self.has_head_start), power)
    }

    fn estimated_work(&self, window: &Window) -> Result<f64, Error> {
        let estimator = &self.baseline.policy.estimator;
        if estimator.method == Method::Work {
            return Ok(window.shares().work + window.silent.work);
        }
        let blocks = estimate::unreported_blocks(window, estimator.method).rate();
        let reported = estimate::reported_rate(window, estimator).value;
        Ok((blocks.ok_or(Error::TooFast)? + reported) * window.seconds())
    }

    fn mine_round(&mut self) {
        let conduct = match self.strategy {
            Strategy::StopEarly => Conduct::partly(1.0 - (-1f64).exp()),
            Strategy::MineAhead | Strategy::SecondLowest | Strategy::LieIntervals => {
                Conduct::partly(0.5)
            }
            Strategy::SplitKeys => Conduct::partly(forgery::SPLIT_DUTY),
            Strategy::LuckyRun if !self.is_ahead() => Conduct::HONEST,
            _ => Conduct::AWAY,
        };
        let mut round = world::empty_window();
        let mut seconds = self.world.mine_block(self.random, &mut round, conduct);
        let mut secret = self.power * (1.0 - conduct.public) * seconds;
        match self.strategy {
            Strategy::EclipseChain => {
                // The merchant sees only the attacker's blocks. The honest chain is the secret one.
                seconds *= (1.0 - self.power) / self.power;
                secret = (1.0 - self.power) * seconds;
                round = round.without_reports();
            }
            Strategy::EclipseGossip => round = round.without_reports(),
            Strategy::HideBlocks => secret -= self.work_on_parent(seconds),
            Strategy::ClaimHeaders if self.world.all_report() => {
                forgery::steal_headers(self.world, self.random, &mut round, seconds);
            }
            _ if self.world.method == Method::MinHash && self.world.all_report() => {
                self.add_false_minima(seconds);
            }
            _ => {}
        }
        self.secret += secret;
        self.post.add_time(self.post.seconds() + seconds);
        self.post.add_tallies(&round.tallies);
        for block in &round.found {
            self.post.add_block(*block);
        }
    }

    /// Tells whether the attacker's evidence so far shows at least its whole hash power.
    fn is_ahead(&self) -> bool {
        let signer = self.world.miners[0].signer;
        let own = self.post.select(|other| Some(other) == signer, |block| block.miner.is_some());
        let shown = self.estimated_work(&own).unwrap_or(0.0);
        shown > RATE * self.power * self.post.seconds()
    }

    /// Mines on the parent in public until the first secret block. Returns the work that took.
    fn work_on_parent(&mut self, seconds: f64) -> f64 {
        if self.has_head_start && self.post.length > 0 {
            return 0.0;
        }
        let until_block = SPACING * exponential(self.random) / self.power;
        self.has_head_start = until_block < seconds;
        let spent = until_block.min(seconds);
        if let Some(signer) = self.world.miners[0].signer {
            let tally = Tally::of(&mut self.post.tallies, signer);
            world::add_shares(self.random, tally, self.power * spent);
            for length in self.world.intervals(spent) {
                tally.add_minima(
                    0,
                    Minima::share(exponential(self.random) / (RATE * self.power * length), length),
                );
            }
        }
        self.power * spent
    }

    fn add_false_minima(&mut self, seconds: f64) {
        let lengths: Vec<f64> = self.world.intervals(seconds).collect();
        let claims = forgery::minima(self.strategy, self.random, RATE * self.power, &lengths);
        for FalseMinimum { key, hash, seconds } in claims {
            if let Some(signer) = self.world.miners[key].signer {
                let minimum = Minima::share(hash.min(1.0), seconds);
                Tally::of(&mut self.post.tallies, signer).add_minima(0, minimum);
            }
        }
    }
}
