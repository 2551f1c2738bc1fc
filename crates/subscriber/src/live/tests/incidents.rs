//! Real incidents, replayed to the whole node at their blocks' own times.

use std::collections::BTreeMap;

use hashbeat_verifier::{BlockId, Chain, Header, Network, UnixTime};
use rand::SeedableRng;

use super::miners::{Random, easy_block};
use super::node::{MAIN_HEIGHT, Node, payment_in};
use crate::live::orders::WatchRequest;
use crate::{Policy, Rule};

fn read(name: &str) -> Vec<u8> {
    let shared = std::env::var("HASHBEAT_SHARED").unwrap();
    std::fs::read(format!("{shared}/data/incidents/{name}")).unwrap()
}

/// Returns the time at each height, of the rows that have a `status` or of all.
fn times(name: &str, status: &str) -> BTreeMap<u64, u64> {
    let text = String::from_utf8(read(name)).unwrap();
    let rows = text.lines().skip(1).filter(|line| line.contains(status));
    let number = |line: &str, column| line.split(',').nth(column).unwrap().parse().unwrap();
    rows.map(|line| (number(line, 0), number(line, 1))).collect()
}

fn times_of_headers(name: &str) -> Vec<u64> {
    read(name)
        .chunks(80)
        .map(|bytes| Chain::Bitcoin.read(bytes).unwrap().time().to_secs())
        .collect()
}

struct Replay {
    node: Node,
    tip: Header,
    random: Random,
}

impl Replay {
    /// Plays the blocks before an incident. All have the work that a block every 600 s implies.
    fn of(rule: Rule, times: impl IntoIterator<Item = u64>) -> Self {
        let (mut times, mut random) = (times.into_iter(), Random::seed_from_u64(0));
        let first = UnixTime::from_secs(times.next().unwrap());
        let tip = easy_block(BlockId::from_bytes([0; 32]), first, &mut random);
        let node = Node::at(Network::BITCOIN, tip.clone(), MAIN_HEIGHT, |config| {
            config.policy = Policy::new(rule)
        });
        let mut replay = Self { node, tip, random };
        replay.node.has_peer = false;
        times.for_each(|time| replay.mine(time));
        replay
    }

    fn mine(&mut self, time: u64) {
        self.tip = easy_block(self.tip.id(), UnixTime::from_secs(time), &mut self.random);
        self.node.wait_until(self.tip.time());
        self.node.connect(&self.tip);
        self.node.wait(31);
    }

    /// Mines a block that pays a small order and one with no value.
    fn pay(&mut self, time: u64) -> Header {
        self.mine(time);
        for (label, value_sat) in [("small", Some(50_000)), ("large", None)] {
            let request = WatchRequest::new(payment_in(&self.tip));
            self.node.watch(WatchRequest { label: Some(label.into()), value_sat, ..request });
        }
        self.node.turn();
        self.tip.clone()
    }

    /// Returns the depth at which each order of a block was released, the small one's first.
    fn released_at(&self, block: &Header) -> [Option<u64>; 2] {
        let (events, txid) = (&self.node.shop.lock().events, payment_in(block).to_string());
        ["small", "large"].map(|label| {
            let releases = events.iter().filter(|event| event["type"] == "watch.release");
            let mut payments = releases.map(|event| &event["payment"]);
            payments.find(|it| it["txid"] == txid && it["label"] == label)?["depth"].as_u64()
        })
    }

    /// Plays a branch whose first block has the orders, and returns when they were released.
    fn branch(&mut self, times: &[u64]) -> [Option<u64>; 2] {
        let paid = self.pay(times[0]);
        times[1..].iter().for_each(|time| self.mine(*time));
        self.released_at(&paid)
    }
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn moneros_attack_of_september_2025_is_held_under_both_rules() {
    // Monero's blocks come five times as fast as Bitcoin's.
    let slowed = |status| {
        let times = times("monero-2025-times-3499546-3499680.csv", status).into_iter();
        BTreeMap::from_iter(times.map(|(height, time)| (height, 5 * time - 4 * 1_757_813_644)))
    };
    let (main, orphans, fork) = (slowed("main"), slowed("orphan"), 3_499_659);
    for (rule, sees_forks) in [(Rule::Value, true), (Rule::Risk, true), (Rule::Risk, false)] {
        let mut replay = Replay::of(rule, main.values().copied().take(1));
        let mut side = None;
        for (height, time) in main.range(..fork).skip(1) {
            let parent = side.take().unwrap_or(replay.tip.id());
            replay.mine(*time);
            if let Some(time) = orphans.get(height).filter(|_| sees_forks) {
                let orphan = easy_block(parent, UnixTime::from_secs(*time), &mut replay.random);
                side = Some(orphan.id());
                replay.node.chain.add(orphan, Vec::new());
            }
        }
        let public = Vec::from_iter(orphans.range(fork..).map(|(_, time)| *time));
        let released = replay.branch(&public);
        assert_eq!((public.len(), released == [None; 2]), (18, sees_forks), "{rule}: {released:?}");
        assert_eq!(replay.node.alerts().contains("mining selfishly"), sees_forks);
    }
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn the_slow_branch_of_march_2013_is_held_by_the_risk_rule() {
    let times = times("bitcoin-2013-times-225329-225455.csv", "");
    let mut replay = Replay::of(Rule::Risk, times.range(..225_430).map(|it| *it.1));
    let branch = Vec::from_iter(times.range(225_430..).map(|it| *it.1));
    assert_eq!(replay.branch(&branch), [None; 2]);
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn the_invalid_blocks_of_july_2015_are_released_unless_the_node_validates() {
    let times = times("bitcoin-2015-times-363630-363737.csv", "");
    let invalid = times_of_headers("bitcoin-2015-invalid-363731-363736.bin");
    for (rule, expected) in [(Rule::Risk, [Some(6); 2]), (Rule::Value, [Some(1), None])] {
        let mut replay = Replay::of(rule, times.range(..363_731).map(|it| *it.1));
        assert_eq!(replay.branch(&invalid), expected);
    }
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn the_race_of_march_2026_undoes_only_what_the_cost_test_released() {
    let times = times("bitcoin-2026-times-941780-941885.csv", "");
    let stale = times_of_headers("bitcoin-2026-stale-941881-941882.bin");
    for (rule, expected) in [(Rule::Risk, [None; 2]), (Rule::Value, [Some(1), None])] {
        let mut replay = Replay::of(rule, times.range(..941_881).map(|it| *it.1));
        assert_eq!(replay.branch(&stale), expected);
    }
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn on_the_slow_days_of_april_2021_the_risk_rule_is_no_slower_and_small_orders_flow() {
    let times = times("bitcoin-2021-times-679300-679600.csv", "");
    let depths = |rule, order: usize| {
        let mut replay = Replay::of(rule, times.range(..679_427).map(|it| *it.1));
        let paid = Vec::from_iter(times.range(679_427..).map(|(_, time)| replay.pay(*time)));
        let decided = paid[..paid.len() - 12].iter();
        let mut depths =
            Vec::from_iter(decided.map(|it| replay.released_at(it)[order].unwrap_or(u64::MAX)));
        depths.sort_unstable();
        [50, 90, 100].map(|at| depths[(depths.len() - 1) * at / 100])
    };
    let (by_risk, small) = (depths(Rule::Risk, 1), depths(Rule::Value, 0));
    // The second release gave these depths. One payment of the 162 took 11 blocks.
    assert_eq!((by_risk, small), ([7, 9, 11], [1, 1, 1]));
}
