//! One history, played to a whole node with a rule's usual policy. Nothing here asks the node's rule
//! what should happen.

use std::time::Duration;

use hashbeat_verifier::{BlockId, Route, Txid, UnixTime};
use rand::{RngExt, SeedableRng};

use super::plot::{FIRST_ROUND, Fault, Plot, Scheme, Spare};
use super::profit::{self, Loot, Profit};
use crate::live::orders::WatchRequest;
use crate::live::tests::merge_mining::{MergedNode, extend};
use crate::live::tests::miners::{self, BITS, Mined, Miners, POWERS, Random, hash};
use crate::live::tests::node::payment_in;
use crate::stand_in::{Quirks, RootstockBlock, RootstockChain};
use crate::{Policy, Rule};

/// Two days of blocks come before the first round, and shares in the last of them.
const PAST_BLOCKS: usize = 288;
const PAST_WITH_SHARES: usize = 100;
/// An attacker who has cut the merchant off gives up after so many blocks.
const LONGEST_CUT: i32 = 60;
/// An attack whose chance has fallen this low is scored as if the payment were released then.
const HOPELESS: f64 = 2e-5;
/// A payment is given up on this many rounds after the last fault.
const LONGEST_WAIT: i32 = 300;
/// The rounds for which a release is followed.
const AFTERMATH: i32 = 4;

/// What the generator knows of how a history went.
#[derive(Debug, Default)]
pub(super) struct Outcome {
    /// The chance that the payment was released and then undone, if anybody tried.
    pub(super) reversal: Option<f64>,
    /// Whether the release was taken back with no new evidence.
    pub(super) was_ended_at_once: bool,
    /// Whether it was ended later, though no hash power had left and no rival had grown.
    pub(super) was_ended_for_nothing: bool,
    /// From the last fault to the release, if nobody attacked.
    pub(super) honest_wait: Option<Duration>,
    /// What attacks on the releases by cost could earn, if there were any.
    pub(super) profit: Option<Profit>,
    /// What the node said as it released the payment, or was given up on.
    pub(super) reason: String,
}

struct History {
    plot: Plot,
    random: Random,
    miners: Miners,
    merged: MergedNode,
    /// What the gossip and the shop's own endpoint are behind by.
    unheard: Vec<Vec<u8>>,
    unserved: Vec<RootstockBlock>,
    /// The tip of a split's other branch, and the chain that a lying endpoint makes up.
    rival: Option<BlockId>,
    made_up: RootstockChain,
}

pub(super) fn play(seed: u64, rule: Rule) -> (Plot, Outcome) {
    let mut history = History::begin(seed, rule);
    for round in FIRST_ROUND..0 {
        history.step(round);
    }
    let outcome = history.follow_payment();
    (history.plot, outcome)
}

impl History {
    /// Mines the past, which the node reads as it does at a first start.
    fn begin(seed: u64, rule: Rule) -> Self {
        let mut random = Random::seed_from_u64(!seed);
        let (plot, mut miners) = match rule {
            Rule::Risk => (Plot::draw(&mut random), Miners::new(seed, 0)),
            Rule::Value => {
                (Plot::draw_by_value(&mut random), Miners::new(seed, 0).on_main_network())
            }
        };
        let endpoints = if plot.merging > 0 { 2 } else { 0 };
        let merged =
            MergedNode::new(&miners, endpoints, |config| config.policy = Policy::new(rule));
        let mut past = Vec::new();
        let cut_for = if let Scheme::CutChain(ahead) = plot.scheme { ahead as usize } else { 0 };
        for left in (0..PAST_BLOCKS.max(cut_for + 20)).rev() {
            if left < PAST_WITH_SHARES {
                (miners.reporting, miners.merging.pools) = (plot.reporting, plot.merging);
            }
            if Some(left + 1) == plot.split_since() {
                miners.powers = POWERS.map(|power| power / 2.0);
            }
            plot.censor(FIRST_ROUND - 1 - left as i32, &mut miners);
            past.push(miners.mine());
        }
        let made_up = miners.merging.chain.clone();
        let (unheard, unserved) = (Vec::new(), Vec::new());
        let mut history =
            Self { plot, random, miners, merged, unheard, unserved, rival: None, made_up };
        history.load(&past);
        history
    }

    fn load(&mut self, past: &[Mined]) {
        self.merged.node.move_clock(self.miners.now);
        for mined in past {
            self.merged.node.chain.add(mined.header.clone(), Vec::new());
        }
        if let Some(fork) = self.plot.split_since().map(|back| past.len() - 1 - back) {
            self.rival = Some(past[fork].header.id());
            past[fork + 1..].iter().for_each(|mined| self.grow_rival(mined.time));
        }
        self.merged.node.turn();
        self.unheard = past.iter().flat_map(|mined| mined.reports.clone()).collect();
        self.unserved = past.iter().flat_map(|mined| mined.rootstock.clone()).collect();
        if let Some(spare) = self.merged.endpoints.get(1) {
            let served = if self.plot.spare == Spare::Stale { 20 } else { usize::MAX };
            self.unserved.iter().take(served).for_each(|block| spare.connect(block.clone()));
            spare.set_quirks(Quirks {
                lacks_uncle_calls: self.plot.spare == Spare::LacksUncleCalls,
                lists_false_uncles: self.plot.spare == Spare::ListsFalseUncles,
                ..Quirks::default()
            });
        }
        self.deliver(FIRST_ROUND - 1);
    }

    fn grow_rival(&mut self, time: UnixTime) {
        let Some(parent) = self.rival else { return };
        let block = miners::block(parent, time, BITS, &mut self.random);
        self.rival = Some(block.id());
        self.merged.node.chain.add(block, Vec::new());
    }

    fn is_split(&self, round: i32) -> bool {
        self.plot.active(round).any(|fault| matches!(fault, Fault::Split(_)))
    }

    /// Mines a round under the faults that hold in it, and gives the node what reaches it.
    fn step(&mut self, round: i32) -> Mined {
        let (is_split, Self { plot, miners, .. }) = (self.is_split(round), &mut *self);
        miners.powers = POWERS;
        miners.powers[0] -= if round >= 0 { plot.secret_power() } else { 0.0 };
        for fault in plot.active(round) {
            if let Fault::PoolsAway(count) = fault {
                miners.powers[4 - count..].fill(0.0);
            }
        }
        miners.powers = miners.powers.map(|power| if is_split { power / 2.0 } else { power });
        let silent = usize::from(plot.has(Fault::PoolSilent, round));
        miners.reporting = plot.reporting.saturating_sub(silent);
        miners.merging.pools = plot.merging.saturating_sub(silent);
        plot.censor(round, miners);
        let mined = miners.mine();

        self.merged.node.wait_until(mined.time);
        self.unheard.extend(mined.reports.clone());
        self.unserved.extend(mined.rootstock.clone());
        match (self.merged.endpoints.get(1), self.plot.spare) {
            (None, _) | (_, Spare::Stale) => {}
            (Some(spare), Spare::MakesBlocksUp) => {
                let like = hash(mined.header.parent(), mined.time, BITS, &mut self.random);
                spare.connect(extend(&mut self.made_up, &like, 1, &mut self.random));
            }
            (Some(spare), _) => mined.rootstock.iter().for_each(|it| spare.connect(it.clone())),
        }
        self.merged.node.chain.add(mined.header.clone(), vec![payment_in(&mined.header)]);
        if self.is_split(round) {
            self.grow_rival(mined.time);
        }
        if self.plot.has(Fault::Restarts, round) {
            self.merged.restart();
        }
        self.deliver(round);
        if (0..self.plot.split_over).contains(&round) {
            self.order_by_value(payment_in(&mined.header), round);
        }
        mined
    }

    /// Orders all that the cost test could release for a while, in sizes that leave little unused.
    fn order_by_value(&mut self, txid: Txid, round: i32) {
        let smallest = self.random.random_range(200_000..400_000);
        for size in 0..10 {
            let (label, value_sat) = (Some(format!("{round} {size}")), Some(smallest << size));
            self.merged.node.watch(WatchRequest { label, value_sat, ..WatchRequest::new(txid) });
        }
        self.merged.node.wait(31);
    }

    /// Returns what the shop has shipped by the cost test.
    fn loot(&self) -> Vec<Loot> {
        let events = &self.merged.node.shop.lock().events;
        let payments = events.iter().map(|event| &event["payment"]);
        let mut labels = std::collections::HashSet::new();
        let shipped = payments
            .filter(|it| it["released_by"] == "cost" && labels.insert(it["label"].to_string()));
        let loot = shipped.map(|payment| Loot {
            paid_in: payment["label"].as_str().unwrap().split(' ').next().unwrap().parse().unwrap(),
            depth: payment["depth"].as_u64().unwrap() as usize,
            sat: payment["value_sat"].as_f64().unwrap(),
        });
        loot.collect()
    }

    fn deliver(&mut self, round: i32) {
        let Self { plot, merged, .. } = self;
        merged.node.follow();
        merged.node.has_peer = !plot.has(Fault::GossipDown, round);
        if merged.node.has_peer {
            let intake = merged.node.engine().intake(None);
            self.unheard.drain(..).for_each(|bytes| _ = intake.receive(&bytes, Route::CatchUp));
        }
        if let Some(own) = merged.endpoints.first() {
            if !plot.has(Fault::EndpointLags, round) {
                self.unserved.drain(..).for_each(|block| own.connect(block));
            }
            let lacks_block = plot.faults.iter().any(|it| it.0 == Fault::EndpointLacksBlock);
            own.set_quirks(Quirks {
                is_limiting: plot.has(Fault::EndpointDown, round),
                null_at: lacks_block.then_some(400).into_iter().collect(),
                ..Quirks::default()
            });
        }
        merged.follow();
        merged.node.turn();
    }

    /// Returns the shop's releases of a payment, and whether the last one stands.
    fn releases(&self, txid: Txid) -> (usize, bool) {
        let events = &self.merged.node.shop.lock().events;
        let own = events.iter().filter(|event| {
            event["payment"]["txid"] == txid.to_string() && event["payment"]["value_sat"].is_null()
        });
        let told = Vec::from_iter(own.map(|event| event["type"].as_str().unwrap().to_owned()));
        let is_release = |event: &&String| *event == "watch.release";
        (told.iter().filter(is_release).count(), told.last().filter(is_release).is_some())
    }

    fn follow_payment(&mut self) -> Outcome {
        let (began, attacker) = (self.miners.now, self.plot.attacker);
        let txid = payment_in(&self.step(0).header);
        let (mut round, mut calm_at) = (0, began);
        let (is_cut, secret_power) =
            (matches!(self.plot.scheme, Scheme::CutChain(_)), self.plot.secret_power());
        let chance = |round: i32, now: UnixTime| {
            let secret_blocks = secret_power * now.since(began).as_secs_f64() / 600.0;
            chance_to_catch_up(secret_blocks, round + 1, attacker)
        };
        loop {
            if round == self.plot.watched_at {
                self.merged.node.watch(WatchRequest::new(txid));
                self.merged.node.turn();
            }
            if round <= self.plot.calm_from() {
                calm_at = self.miners.now;
            }
            let calm_for = round - self.plot.calm_from();
            let is_hopeless = match is_cut {
                true => round == LONGEST_CUT,
                false => {
                    attacker > 0.0 && calm_for >= 0 && chance(round, self.miners.now) < HOPELESS
                }
            };
            if self.releases(txid).0 > 0 || is_hopeless || calm_for == LONGEST_WAIT {
                break;
            }
            round += 1;
            self.step(round);
        }
        let (is_released, now) = (self.releases(txid).0 > 0, self.miners.now);
        let mut outcome = Outcome {
            reversal: match self.is_split(round) {
                true => Some(1.0),
                false if is_cut => Some(f64::from(is_released)),
                false => (attacker > 0.0).then(|| chance(round, now)),
            },
            honest_wait: (attacker == 0.0)
                .then(|| if is_released { now.since(calm_at) } else { Duration::MAX }),
            ..Outcome::default()
        };
        outcome.profit = profit::of(&self.loot(), is_cut);
        outcome.reason = self.merged.node.check(txid).reason;
        if is_released {
            self.follow_release(txid, round, &mut outcome);
        }
        outcome
    }

    fn follow_release(&mut self, txid: Txid, released_at: i32, outcome: &mut Outcome) {
        if self.random.random_bool(0.1) {
            self.merged.restart();
            self.merged.follow();
        }
        self.merged.node.wait(2);
        self.miners.now = self.merged.node.now();
        outcome.was_ended_at_once = self.releases(txid) != (1, true);
        // The sources fail once the goods have gone.
        let rounds = released_at + 1..released_at + 1 + AFTERMATH;
        self.plot.faults.push((Fault::EndpointDown, rounds.clone()));
        self.plot
            .faults
            .extend(self.random.random_bool(0.3).then_some((Fault::GossipDown, rounds)));
        let mut has_left = self.plot.attacker > 0.0;
        for round in released_at - 6..=released_at + AFTERMATH {
            let is_evidence =
                |fault| matches!(fault, Fault::PoolsAway(_) | Fault::PoolSilent | Fault::Split(_));
            has_left |= self.plot.active(round).any(is_evidence);
            if round > released_at && !has_left {
                self.step(round);
                outcome.was_ended_for_nothing |= self.releases(txid) != (1, true);
            }
        }
    }
}

/// Returns the chance that an attacker with a `share` of the hash power ever draws level with `depth`
/// blocks, if it has had the time to find `expected` blocks.
fn chance_to_catch_up(expected: f64, depth: i32, share: f64) -> f64 {
    let (mut chance_of_count, mut chance_to_fail) = ((-expected).exp(), 0.0);
    for found in 0..depth {
        chance_to_fail += chance_of_count * (1.0 - (share / (1.0 - share)).powi(depth - found));
        chance_of_count *= expected / f64::from(found + 1);
    }
    (1.0 - chance_to_fail).max(0.0)
}
