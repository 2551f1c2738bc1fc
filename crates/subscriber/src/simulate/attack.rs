//! Attackers: what each strategy shows the merchant, and how often it double-spends.

use std::collections::BinaryHeap;
use std::fmt;
use std::str::FromStr;

use hashbeat_verifier::{Interval, Level, Link, UnixTime, UnknownNameError};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::world::{self, Conduct, RATE, Random, SPACING, World, exponential};
use super::{Scenario, Trials};
use crate::evidence::page::{Claim, Page, Slot, WeakShare};
use crate::policy::choices;
use crate::risk::{Baseline, Past};
use crate::stats::min_hash::Minima;
use crate::stats::race::race;
use crate::window::{Tally, Window};
use crate::{Basis, Depths, Error, Method, Policy, Probability, estimate};

/// The depth at which credited work is compared with the work really done.
const AUDIT_DEPTH: u32 = 6;
const SPLIT_KEYS: usize = 4;

choices! {
    /// What the attacker does from the payment's parent block on. Work that it takes off the
    /// public chain goes to a secret branch.
    Strategy, "strategy" {
        /// Takes all its hash power away.
        Leave = "leave",
        /// Stops for the rest of an interval once it has a hash under its usual mean.
        StopEarly = "stop-early",
        /// Mines in public until its evidence runs ahead of its true rate, and spends the surplus away.
        LuckyRun = "lucky-run",
        /// Works half of the time, and reports the lowest hash that it has not yet used on the parent.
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
        /// Reports its shares on the parent until it finds a conflicting block, hides that, and leaves.
        HideBlocks = "hide-blocks",
        /// Works half of the time, and claims long intervals for lucky hashes and short ones for the rest.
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
#[non_exhaustive]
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

#[derive(Debug, Default)]
struct Trial {
    released_at: Option<u32>,
    success: f64,
    success_at_same_power: f64,
    done: f64,
    estimated: f64,
    is_overcredited: bool,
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
        let trials =
            self.run(|random| Run::begin(&world, random, policy, attack, power)?.play(policy))?;
        let mean = |value: &dyn Fn(&Trial) -> f64| {
            trials.iter().map(value).sum::<f64>() / trials.len().max(1) as f64
        };
        let success = mean(&|trial| trial.success);
        Ok(Outcome {
            success_rate: Probability::saturating(success),
            standard_error: (mean(&|trial| (trial.success - success).powi(2))
                / trials.len().max(1) as f64)
                .sqrt(),
            success_rate_at_same_power: Probability::saturating(mean(&|trial| {
                trial.success_at_same_power
            })),
            inflation: mean(&|trial| trial.estimated) / mean(&|trial| trial.done).max(1.0) - 1.0,
            overcredit_rate: Probability::saturating(mean(&|trial| trial.is_overcredited.into())),
            depths: trials.iter().map(|trial| trial.released_at).collect(),
        })
    }
}

/// One trial in progress.
struct Run<'a> {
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

impl<'a> Run<'a> {
    fn begin(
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

    fn play(mut self, policy: &Policy) -> Result<Trial, Error> {
        let mut trial = Trial::default();
        for depth in 1..=Depths::LIMIT {
            self.mine_round();
            let seconds = self.post.seconds();
            if depth == AUDIT_DEPTH {
                trial.done = RATE * (seconds - self.secret);
                trial.estimated = self.estimated_work(&self.post, policy)?;
                trial.is_overcredited =
                    self.baseline.assess(&self.post, 0, Basis::Worst)?.credited > trial.done;
            }
            if trial.released_at.is_none()
                && self.baseline.assess(&self.post, 0, policy.basis)?.risk
                    <= policy.risk_limit.get()
            {
                let hidden = self.secret / SPACING;
                let needed = depth + u32::from(!self.has_head_start);
                let wins = |power| {
                    if self.strategy == Strategy::EclipseChain {
                        1.0
                    } else {
                        race(hidden, needed, power)
                    }
                };
                trial.released_at = Some(depth);
                trial.success = wins(self.power);
                trial.success_at_same_power = wins(self.secret / seconds);
            }
            if trial.released_at.is_some() && depth >= AUDIT_DEPTH {
                break;
            }
        }
        Ok(trial)
    }

    fn estimated_work(&self, window: &Window, policy: &Policy) -> Result<f64, Error> {
        let method = policy.estimator.method;
        if method == Method::Work {
            return Ok(window.shares().work + window.silent.work);
        }
        let blocks = estimate::unreported_blocks(window, method).rate().ok_or(Error::TooFast)?;
        Ok((blocks + estimate::reported_rate(window, &policy.estimator).value) * window.seconds())
    }

    fn mine_round(&mut self) {
        let conduct = match self.strategy {
            Strategy::StopEarly => Conduct::partly(1.0 - (-1f64).exp()),
            Strategy::MineAhead | Strategy::SecondLowest | Strategy::LieIntervals => {
                Conduct::partly(0.5)
            }
            Strategy::SplitKeys => Conduct::partly(0.48),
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
                self.steal_headers(&mut round, seconds)
            }
            _ if self.world.method == Method::MinHash && self.world.all_report() => {
                self.make_up_minima(seconds)
            }
            _ => {}
        }
        self.secret += secret;
        self.post.add_time(self.post.seconds() + seconds);
        round.tallies.iter().for_each(|tally| self.post.add_tally(tally));
        round.found.iter().for_each(|block| self.post.add_block(*block));
    }

    /// Tells whether the attacker's evidence so far shows at least its whole hash power.
    fn is_ahead(&self) -> bool {
        let signer = self.world.miners[0].signer;
        let own = self.post.select(|other| Some(other) == signer, |block| block.miner.is_some());
        let shown = self.estimated_work(&own, &self.baseline.policy).unwrap_or(0.0);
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

    /// Adds the lowest hashes that the strategy reports for a round.
    fn make_up_minima(&mut self, seconds: f64) {
        let lengths: Vec<f64> = self.world.intervals(seconds).collect();
        let rate = RATE * self.power;
        let random = &mut *self.random;
        // The nth lowest hash of some work is the sum of n exponential steps.
        let mut ascending = |count: usize, hashes: f64| -> Vec<f64> {
            let steps = (0..count).scan(0.0, |sum, _| {
                *sum += exponential(random);
                Some(*sum / hashes)
            });
            steps.collect()
        };
        let mut reports: Vec<(usize, f64, f64)> = Vec::new();
        match self.strategy {
            Strategy::StopEarly => {
                for length in lengths {
                    let usual = 1.0 / (rate * length);
                    let waited = exponential(random);
                    reports.push((
                        0,
                        usual * if waited < 1.0 { random.random() } else { waited },
                        length,
                    ));
                }
            }
            Strategy::SecondLowest => {
                for pair in lengths.chunks(2) {
                    let hashes = ascending(2, rate * pair.iter().sum::<f64>() / 2.0);
                    reports.extend(
                        hashes.into_iter().zip(pair).map(|(hash, length)| (0, hash, *length)),
                    );
                }
            }
            Strategy::MineAhead => {
                let mut stock = BinaryHeap::new();
                for (index, length) in lengths.iter().enumerate() {
                    let found = ascending(lengths.len() - index, rate * length / 2.0);
                    stock.extend(found.into_iter().map(|hash| std::cmp::Reverse(hash.to_bits())));
                    reports
                        .extend(stock.pop().map(|lowest| (0, f64::from_bits(lowest.0), *length)));
                }
            }
            Strategy::SplitKeys => {
                for length in lengths {
                    let hashes = ascending(SPLIT_KEYS, 0.48 * rate * length);
                    reports.extend(
                        hashes.into_iter().enumerate().map(|(key, hash)| (key, hash, length)),
                    );
                }
            }
            Strategy::LieIntervals => {
                let luck: Vec<f64> = lengths.iter().map(|_| exponential(random)).collect();
                let weights = || {
                    lengths
                        .iter()
                        .zip(&luck)
                        .map(|(length, luck)| length * if *luck < 0.7 { 1.9 } else { 0.1 })
                };
                let scale = seconds / weights().sum::<f64>();
                let hashes =
                    lengths.iter().zip(&luck).map(|(length, luck)| luck / (rate * length / 2.0));
                reports
                    .extend(hashes.zip(weights()).map(|(hash, weight)| (0, hash, weight * scale)));
            }
            _ => {}
        }
        for (key, hash, length) in reports {
            if let Some(signer) = self.world.miners[key].signer {
                Tally::of(&mut self.post.tallies, signer)
                    .add_minima(0, Minima::share(hash.min(1.0), length));
            }
        }
    }

    /// Puts the victim's headers through the production page twice, under the attacker's key first.
    fn steal_headers(&mut self, round: &mut Window, seconds: f64) {
        let victim = self.world.miners[1];
        let Some(index) =
            round.tallies.iter().position(|tally| Some(tally.signer) == victim.signer)
        else {
            return;
        };
        let Tally { signer, shares, blocks, .. } = round.tallies.remove(index);
        let share = |fingerprint: u64| WeakShare {
            fingerprint,
            work: shares.unit(),
            block_work: RATE * SPACING,
            is_block: fingerprint < blocks.headers,
        };
        let link = Link::from_bytes([0; 32]);
        let mut end = UnixTime::default();
        let lengths =
            self.world.intervals(if self.world.method == Method::MinHash { seconds } else { 0.0 });
        let slots: Vec<Slot> = (lengths.zip(0..))
            .map(|(length, sequence)| {
                let start = end;
                end = start + std::time::Duration::from_secs_f64(length.max(0.001));
                let fraction = exponential(self.random) / (RATE * victim.power * length);
                let interval = Interval { start, end };
                let lowest = Some((sequence, Level::Linked));
                Slot {
                    stream: 0,
                    sequence,
                    interval,
                    fraction,
                    lowest,
                    later_link: Some(link),
                    next_link: link,
                }
            })
            .collect();
        let mut page = Page::default();
        for signer in [self.world.attacker(), signer] {
            page.add(Claim {
                signer,
                shares: (0..shares.headers).map(share).collect(),
                slot: None,
            });
            slots
                .iter()
                .for_each(|slot| page.add(Claim { signer, shares: [].into(), slot: Some(*slot) }));
        }
        page.sums().tallies.iter().for_each(|tally| round.add_tally(tally));
    }
}
