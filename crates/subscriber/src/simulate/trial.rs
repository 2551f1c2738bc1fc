//! One attack on one payment, round by round.

use super::forgery::{self, FalseMinimum};
use super::merchant::{CutOff, Merchant};
use super::merge_miners::MergeMiners;
use super::profit::Profits;
use super::strategy::{Attack, Strategy};
use super::tampering::{cut_off, slow_since_cut, tamper};
use super::world::{self, Conduct, RATE, Random, SPACING, World, exponential};
use crate::depths::Depths;
use crate::estimate::ProvenWork;
use crate::risk::{Round, Timing};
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
    /// In block rewards.
    pub(super) profit: f64,
    /// The hashes done on the public chain by the audit, and the estimate of them.
    pub(super) done: f64,
    pub(super) estimated: f64,
    pub(super) is_overcredited: bool,
}

pub(super) struct Trial<'a> {
    world: World,
    merging: MergeMiners,
    random: &'a mut Random,
    attack: Attack,
    power: f64,
    merchant: Merchant,
    /// The seconds since the payment's parent was found.
    now: f64,
    /// The work on the secret branch, in seconds of the whole network.
    secret: f64,
    /// Whether that work counts from a first secret block, without which a tie cannot be had.
    has_head_start: bool,
    /// The pre-window's blocks that came after the merchant was cut off.
    blocks_since_cut: u32,
}

impl<'a> Trial<'a> {
    /// Mines the history before the payment.
    pub(super) fn begin(
        world: &World,
        mut merging: MergeMiners,
        random: &'a mut Random,
        (policy, value): (&Policy, Option<f64>),
        attack: Attack,
        power: f64,
    ) -> Result<Self, Error> {
        let hiding = Conduct { shares_shown: 1.0 - attack.hidden.get(), ..Conduct::HONEST };
        let (earlier, lately) = match attack.strategy {
            Strategy::HideShares => (Conduct::HONEST, hiding),
            Strategy::HideSharesLong => (hiding, hiding),
            _ => (Conduct::HONEST, Conduct::HONEST),
        };
        let mut history = world.history(random, policy, earlier, lately);
        slow_since_cut(attack, power, &mut history);
        merging.before_payment(random, &mut history, lately.shares_shown);
        for (index, round) in history.rounds.iter_mut().enumerate() {
            tamper(attack, index, round);
        }
        let is_cut_off =
            |round: &&Round<'_>| cut_off(attack, round.timing.timestamp) != CutOff::default();
        let blocks_since_cut = history.rounds.iter().filter(is_cut_off).count() as u32;
        let merchant = Merchant::new(&history, policy, value)?;
        let world = world.drifted(random);
        Ok(Self {
            world,
            merging,
            random,
            attack,
            power,
            merchant,
            now: 0.0,
            secret: 0.0,
            has_head_start: true,
            blocks_since_cut,
        })
    }

    /// Mines until the payment is released, or counts as held.
    pub(super) fn play(mut self, profits: &Profits) -> Result<Score, Error> {
        let mut score = Score::default();
        for depth in 1..=Depths::LIMIT {
            let mut round = self.mine_round();
            tamper(self.attack, self.merchant.policy.pre_window + depth as usize, &mut round);
            let is_released = self.merchant.see(&round, cut_off(self.attack, self.now))?;
            if depth == AUDIT_DEPTH {
                let arrival = round.timing.latest();
                let case = self.merchant.case(arrival, cut_off(self.attack, self.now))?;
                score.done = RATE * self.world.pace * (self.now - self.secret);
                score.estimated =
                    self.estimated_work(&self.merchant.windows.post_at(Some(arrival)))?;
                score.is_overcredited =
                    case.assess(Basis::Worst, case.attacker)?.credited > score.done;
            }
            if is_released && score.released_at.is_none() {
                // The secret branch grows while a block is held back, too.
                let secret = self.secret + self.power * (round.timing.latest() - self.now);
                score.released_at = Some(depth);
                score.profit = self.profit(profits, secret, Some(depth));
                score.success = self.chance_to_win(secret, depth, self.power);
                score.success_at_same_power =
                    self.chance_to_win(secret, depth, self.secret / self.now);
            }
            if score.released_at.is_some() && depth >= AUDIT_DEPTH {
                break;
            }
        }
        if score.released_at.is_none() {
            score.profit = self.profit(profits, self.secret, None);
        }
        Ok(score)
    }

    fn profit(&self, profits: &Profits, secret: f64, released_at: Option<u32>) -> f64 {
        if self.attack.strategy == Strategy::EclipseChain {
            let blocks = self.blocks_since_cut + released_at.unwrap_or(Depths::LIMIT);
            return profits.of_eclipse(blocks, released_at.is_some());
        }
        profits.of_branch(self.world.pace * secret / SPACING, released_at)
    }

    /// Returns the chance of undoing a payment released at `depth`, going on with `power`.
    fn chance_to_win(&self, secret: f64, depth: u32, power: f64) -> f64 {
        if self.attack.strategy == Strategy::EclipseChain {
            return 1.0;
        }
        race(self.world.pace * secret / SPACING, depth + u32::from(!self.has_head_start), power)
    }

    fn estimated_work(&self, window: &Window) -> Result<f64, Error> {
        let estimator = &self.merchant.policy.estimator;
        if estimator.method == Method::Work {
            return Ok(ProvenWork::in_window(window, &[]).total(1.0));
        }
        let blocks = estimate::unreported_blocks(window, estimator.method).rate();
        let reported = estimate::reported_rate(window, estimator).value;
        Ok((blocks.ok_or(Error::TooFast)? + reported) * window.seconds())
    }

    fn mine_round(&mut self) -> Round<'static> {
        let conduct = match self.attack.strategy {
            Strategy::StopEarly => Conduct::partly(1.0 - (-1f64).exp()),
            Strategy::MineAhead | Strategy::SecondLowest | Strategy::LieIntervals => {
                Conduct::partly(0.5)
            }
            Strategy::SplitKeys => Conduct::partly(forgery::SPLIT_DUTY),
            Strategy::LuckyRun if !self.is_ahead() => Conduct::HONEST,
            _ => Conduct::AWAY,
        };
        let mut seconds = 0.0;
        let mut round = self.world.round(self.random, &mut seconds, conduct);
        let mut secret = self.power * (1.0 - conduct.public) * seconds;
        let reports = round.reports.to_mut();
        match self.attack.strategy {
            Strategy::EclipseChain => {
                // The merchant sees only the attacker's blocks. The honest chain is the secret one.
                seconds *= (1.0 - self.power) / self.power;
                secret = (1.0 - self.power) * seconds;
            }
            Strategy::HideBlocks => secret -= self.work_on_parent(reports, seconds),
            Strategy::ClaimHeaders if self.world.all_report() => {
                forgery::steal_headers(&self.world, self.random, reports, seconds);
            }
            _ if self.world.method == Method::MinHash && self.world.all_report() => {
                self.add_false_minima(reports, seconds);
            }
            _ => {}
        }
        let shown = (1.0 - secret / (self.power * seconds)).clamp(0.0, 1.0);
        self.merging.after_payment(self.random, &mut round, seconds, self.world.pace, shown);
        self.secret += secret;
        self.now += seconds;
        Round { timing: Timing::prompt(self.now), ..round }
    }

    /// Tells whether the attacker's evidence so far shows at least its whole hash power.
    fn is_ahead(&self) -> bool {
        let signer = self.world.miners[0].signer;
        let post = self.merchant.windows.post_at(Some(self.now));
        let own = post.select(|other| Some(other) == signer, |block| block.miner.is_some());
        let shown = self.estimated_work(&own).unwrap_or(0.0);
        shown > RATE * self.power * self.now
    }

    /// Mines on the parent in public until the first secret block. Returns the work that took.
    fn work_on_parent(&mut self, reports: &mut Vec<Tally>, seconds: f64) -> f64 {
        if self.has_head_start && self.now > 0.0 {
            return 0.0;
        }
        let until_block = SPACING * exponential(self.random) / self.power;
        self.has_head_start = until_block < seconds;
        let spent = until_block.min(seconds);
        if let Some(signer) = self.world.miners[0].signer {
            let tally = Tally::of(reports, signer);
            world::add_shares(self.random, tally, self.power * spent);
            self.world.add_minima(self.random, tally, RATE * self.power, spent);
        }
        self.power * spent
    }

    fn add_false_minima(&mut self, reports: &mut Vec<Tally>, seconds: f64) {
        let lengths: Vec<f64> = self.world.intervals(seconds).collect();
        let claims =
            forgery::minima(self.attack.strategy, self.random, RATE * self.power, &lengths);
        for FalseMinimum { key, hash, seconds } in claims {
            if let Some(signer) = self.world.miners[key].signer {
                let minimum = Minima::share(hash.min(1.0), seconds);
                Tally::of(reports, signer).add_minima(0, minimum);
            }
        }
    }
}
