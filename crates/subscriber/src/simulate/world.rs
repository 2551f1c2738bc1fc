//! A simulated network: pools that find blocks, weak shares and lowest hashes.

use hashbeat_verifier::PoolKey;
use rand::RngExt;
use rand_distr::{Distribution, Exp1, Gamma, Poisson, StandardNormal};

use super::merchant::History;
use super::scenario::{HASH_RATE, Scenario};
use crate::risk::{HISTORY, Past, Round, Timing};
use crate::stats::Count;
use crate::stats::min_hash::Minima;
use crate::window::{Found, Merged, Signer, Tally, Window};
use crate::{Method, Policy};

pub(super) type Random = rand::rngs::Xoshiro256PlusPlus;

pub(super) const RATE: f64 = HASH_RATE.to_hashes_per_second();
pub(super) const SPACING: f64 = 600.0;
const BLOCK_WORK: f64 = RATE * SPACING;
const WEAK_FACTOR: f64 = 1024.0;

/// What the attacker does during one round. Everybody else is honest.
#[derive(Debug, Clone, Copy)]
pub(super) struct Conduct {
    /// The part of its hash power that mines on the public chain.
    pub(super) public: f64,
    /// The part of that work's weak shares that it reports.
    pub(super) shares_shown: f64,
    /// The part of that work's blocks that it publishes.
    pub(super) blocks_shown: f64,
    /// Whether it reports its lowest hashes truthfully. If not, the strategy makes them up.
    pub(super) true_minima: bool,
}

impl Conduct {
    pub(super) const HONEST: Self =
        Self { public: 1.0, shares_shown: 1.0, blocks_shown: 1.0, true_minima: true };
    pub(super) const AWAY: Self = Self::partly(0.0);

    pub(super) const fn partly(public: f64) -> Self {
        Self { public, true_minima: false, ..Self::HONEST }
    }

    fn block_power(&self, miner: &Miner) -> f64 {
        miner.power * self.public * self.blocks_shown
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Miner {
    /// Its share of the hash power.
    pub(super) power: f64,
    /// `None` for the miners who do not report.
    pub(super) signer: Option<Signer>,
    pub(super) is_attacker: bool,
}

#[derive(Debug, Clone)]
pub(super) struct World {
    /// The attacker's keys come first.
    pub(super) miners: Vec<Miner>,
    pub(super) method: Method,
    /// Its hash rate over the usual one.
    pub(super) pace: f64,
    interval: f64,
    drift: f64,
}

impl World {
    /// The attacker has one key for each of `attacker_keys`, and the pools share the rest.
    /// It reports only if every pool does.
    pub(super) fn new(scenario: &Scenario, method: Method, attacker_keys: &[f64]) -> Self {
        let adoption = if method == Method::Moments { 0.0 } else { scenario.adoption.get() };
        let signer = |index: usize| Some(Signer { key: key(index), listed: scenario.is_listed });
        let attacker = |(index, power): (usize, &f64)| Miner {
            power: *power,
            signer: signer(index).filter(|_| adoption >= 1.0),
            is_attacker: true,
        };
        let mut miners: Vec<Miner> = attacker_keys.iter().enumerate().map(attacker).collect();
        let honest = 1.0 - attacker_keys.iter().sum::<f64>();
        let total = scenario.pools.iter().sum::<f64>();
        let mut to_adopt = adoption.min(honest);
        let silent = honest - to_adopt;
        for size in &scenario.pools {
            let power = (honest * size / total).min(to_adopt);
            to_adopt -= power;
            if power > 1e-12 {
                miners.push(Miner { power, signer: signer(miners.len()), is_attacker: false });
            }
        }
        if silent > 1e-12 {
            miners.push(Miner { power: silent, signer: None, is_attacker: false });
        }
        Self {
            miners,
            method,
            pace: 1.0,
            interval: scenario.interval.max(1.0),
            drift: scenario.drift.get(),
        }
    }

    pub(super) fn all_report(&self) -> bool {
        self.miners.iter().all(|miner| miner.signer.is_some())
    }

    pub(super) fn attacker(&self) -> Signer {
        self.miners[0].signer.expect("only called where the attacker reports")
    }

    fn conducts(&self, attacker: Conduct) -> impl Iterator<Item = (&Miner, Conduct)> {
        self.miners
            .iter()
            .map(move |miner| (miner, if miner.is_attacker { attacker } else { Conduct::HONEST }))
    }

    fn block_power(&self, attacker: Conduct) -> f64 {
        self.conducts(attacker).map(|(miner, conduct)| conduct.block_power(miner)).sum()
    }

    /// Mines until the next public block, and returns how long that took.
    pub(super) fn mine_block(
        &self,
        random: &mut Random,
        window: &mut Window,
        attacker: Conduct,
    ) -> f64 {
        let seconds = SPACING * exponential(random) / (self.pace * self.block_power(attacker));
        self.report(random, window, attacker, seconds);
        self.find_block(random, window, attacker);
        seconds
    }

    /// Mines honestly for a fixed time, with reports on an even beat.
    pub(super) fn mine_for(&self, random: &mut Random, seconds: f64) -> Window {
        let mut window = empty_window();
        window.is_open = true;
        window.newest_work = BLOCK_WORK;
        window.heaviest_work = BLOCK_WORK;
        self.report(random, &mut window, Conduct::HONEST, seconds);
        for _ in 0..poisson(random, seconds / SPACING) {
            self.find_block(random, &mut window, Conduct::HONEST);
        }
        window
    }

    /// Returns the network after the payment, with its hash rate off by the scenario's drift.
    pub(super) fn drifted(&self, random: &mut Random) -> Self {
        let deviation: f64 = if self.drift > 0.0 { StandardNormal.sample(random) } else { 0.0 };
        Self { pace: (1.0 + self.drift * deviation).max(0.1), ..self.clone() }
    }

    /// Mines the round that begins `now`, and moves that to its end.
    pub(super) fn round(
        &self,
        random: &mut Random,
        now: &mut f64,
        attacker: Conduct,
    ) -> Round<'static> {
        let mut window = empty_window();
        *now += self.mine_block(random, &mut window, attacker);
        Round {
            block: window.found[0],
            reports: window.tallies.into(),
            merged: Merged::default(),
            timing: Timing::prompt(*now),
        }
    }

    /// Mines a pre-window that ends at time 0, and the week before it, with the attacker's conduct
    /// in each.
    pub(super) fn history(
        &self,
        random: &mut Random,
        policy: &Policy,
        earlier: Conduct,
        lately: Conduct,
    ) -> History {
        let mut end = 0.0;
        let mut rounds: Vec<_> =
            (0..policy.pre_window).map(|_| self.round(random, &mut end, lately)).collect();
        for round in &mut rounds {
            round.timing = Timing::prompt(round.timing.timestamp - end);
        }
        let mut past = Past::default();
        let older = HISTORY.saturating_sub(policy.pre_window) as f64;
        if let (Method::Work, Ok(length)) = (self.method, Gamma::new(older, SPACING)) {
            // Only the totals of the older blocks matter, so they are drawn in one go.
            let seconds = length.sample(random);
            for (miner, conduct) in self.conducts(earlier) {
                let Some(signer) = miner.signer else { continue };
                let tally = Tally::of(&mut past.reports.tallies, signer);
                add_shares(
                    random,
                    tally,
                    miner.power * conduct.public * conduct.shares_shown * seconds,
                );
                add_blocks(tally, poisson(random, conduct.block_power(miner) * seconds / SPACING));
            }
            let silent: f64 = self
                .miners
                .iter()
                .filter(|miner| miner.signer.is_none_or(|signer| !signer.listed))
                .map(|miner| miner.power)
                .sum();
            past.seconds_with_reports = seconds;
            past.seconds_without_silent =
                seconds.min(SPACING * exponential(random) / silent.max(1e-300));
        }
        History { past, first: Timing::prompt(-end), rounds }
    }

    /// Returns the lengths of the intervals into which a pool cuts a round.
    pub(super) fn intervals(&self, seconds: f64) -> impl Iterator<Item = f64> {
        let interval = self.interval;
        (0..(seconds / interval).ceil() as u32)
            .map(move |index| interval.min(seconds - f64::from(index) * interval))
    }

    /// Lets `seconds` pass, and adds what the pools report of them, blocks aside.
    fn report(&self, random: &mut Random, window: &mut Window, attacker: Conduct, seconds: f64) {
        window.add_time(window.seconds() + seconds);
        for (miner, conduct) in self.conducts(attacker) {
            let Some(signer) = miner.signer else { continue };
            let tally = Tally::of(&mut window.tallies, signer);
            if self.method == Method::Work {
                add_shares(
                    random,
                    tally,
                    self.pace * miner.power * conduct.public * conduct.shares_shown * seconds,
                );
            } else if conduct.true_minima {
                let rate = RATE * self.pace * miner.power * conduct.shares_shown;
                self.add_minima(random, tally, rate, seconds);
            }
        }
    }

    /// Adds the true lowest hash of each interval in `seconds`, at a hash `rate`.
    pub(super) fn add_minima(
        &self,
        random: &mut Random,
        tally: &mut Tally,
        rate: f64,
        seconds: f64,
    ) {
        for length in self.intervals(seconds) {
            let lowest = (exponential(random) / (rate * length)).min(1.0);
            tally.add_minima(0, Minima::share(lowest, length));
        }
    }

    fn find_block(&self, random: &mut Random, window: &mut Window, attacker: Conduct) {
        let mut draw = random.random::<f64>() * self.block_power(attacker);
        let winner = self.conducts(attacker).find(|(miner, conduct)| {
            draw -= conduct.block_power(miner);
            draw < 0.0
        });
        let winner = winner.map_or(&self.miners[self.miners.len() - 1], |(miner, _)| miner);
        if let (Method::Work, Some(signer)) = (self.method, winner.signer) {
            add_blocks(Tally::of(&mut window.tallies, signer), 1);
        }
        let miner = winner.is_attacker.then_some(0);
        window.add_block(Found {
            work: BLOCK_WORK,
            luck: random.random(),
            reported_by: winner.signer,
            miner,
            is_stale: false,
        });
    }
}

pub(super) fn key(index: usize) -> PoolKey {
    PoolKey::from_bytes(std::array::from_fn(|at| (index as u64).to_be_bytes()[at.min(7)]))
}

pub(super) fn empty_window() -> Window {
    let mut window = Window::default();
    window.add_time(0.0);
    window
}

pub(super) fn exponential(random: &mut Random) -> f64 {
    Exp1.sample(random)
}

fn poisson(random: &mut Random, mean: f64) -> u64 {
    Poisson::new(mean).map_or(0, |poisson| poisson.sample(random) as u64)
}

/// Adds the weak shares, blocks aside, that the whole network would find in `seconds`.
pub(super) fn add_shares(random: &mut Random, tally: &mut Tally, seconds: f64) {
    count_shares(tally, poisson(random, (WEAK_FACTOR - 1.0) * seconds / SPACING));
}

fn add_blocks(tally: &mut Tally, blocks: u64) {
    count_shares(tally, blocks);
    tally.blocks += Count::of(blocks, BLOCK_WORK);
}

fn count_shares(tally: &mut Tally, shares: u64) {
    tally.shares += Count::of(shares, BLOCK_WORK / WEAK_FACTOR);
    tally.expected_blocks += shares as f64 / WEAK_FACTOR;
}

/// Returns a tally of the `work` method with so many of its other shares, and of its blocks.
pub(super) fn tally_of(signer: Signer, shares: u64, blocks: u64) -> Tally {
    let mut tally = Tally::new(signer);
    count_shares(&mut tally, shares);
    add_blocks(&mut tally, blocks);
    tally
}
