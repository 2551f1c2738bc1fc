//! What prevents and ends a release, which rivals count, and what `--require-seen` means.

use std::time::Duration;

use hashbeat_verifier::{BlockId, Header, Route, Txid};
use rand::SeedableRng;

use super::life::running;
use super::merge_mining::{MergedNode, half_merging};
use super::miners::{self, BITS, Miners, POWERS, Random, hash};
use super::node::{Node, PRE_WINDOW, payment_in};
use crate::live::orders::WatchRequest;
use crate::risk::{Past, Round, Timing};
use crate::simulate::merchant::{CutOff, History, Merchant};
use crate::simulate::{Scenario, Trials};
use crate::stats::Count;
use crate::window::{Found, Merged};
use crate::{Policy, Probability};

/// Mines a payment until it is `depth` deep, and returns it with its block.
fn bury(node: &mut Node, miners: &mut Miners, depth: usize) -> (Txid, Header) {
    let rounds = miners.mine_many(depth);
    node.play_all(&rounds);
    (payment_in(&rounds[0].header), rounds[0].header.clone())
}

fn mine_for(node: &mut Node, miners: &mut Miners, seconds: u64) {
    let until = miners.now + Duration::from_secs(seconds);
    while miners.now < until {
        node.play(&miners.mine());
    }
}

/// Adds a branch of some `length`, and lets the node find it.
pub(super) fn add_branch(node: &mut Node, mut parent: BlockId, length: usize) {
    let (mut random, now) =
        (Random::seed_from_u64(length as u64 + node.now().to_secs()), node.now());
    for _ in 0..length {
        let block = miners::block(parent, now, BITS, &mut random);
        parent = block.id();
        node.chain.add(block, Vec::new());
    }
    node.wait(36);
}

#[test]
fn a_fresh_loss_prevents_a_deep_release_even_if_the_reports_are_cut_off_too() {
    for (left, has_peer) in [(false, true), (true, true), (true, false)] {
        let (mut node, mut miners) = running(1);
        let (txid, _) = bury(&mut node, &mut miners, 40);
        miners.powers = if left { [0.3, 0.1, 0.0, 0.0] } else { POWERS };
        node.has_peer = has_peer;
        mine_for(&mut node, &mut miners, 1800);
        node.restart();
        node.wait(11);
        let payment = node.watch(WatchRequest::new(txid));
        assert_eq!(payment.is_released(), !left, "{payment:?}");
        assert_eq!(payment.reason.contains("could undo it"), left, "{payment:?}");
    }
}

#[test]
fn a_buried_release_is_ended_only_by_a_rival_that_lacks_its_block() {
    let (mut node, mut miners) = running(2);
    let (txid, block) = bury(&mut node, &mut miners, 130);
    node.watch(WatchRequest::new(txid));
    node.turn();
    add_branch(&mut node, block.id(), 129);
    miners.powers = [0.2, 0.0, 0.0, 0.0];
    mine_for(&mut node, &mut miners, 3600);
    assert_eq!(node.told(txid), ["watch.release"]);
    assert!(node.check(txid).verdict.unwrap().release);

    let depth = node.check(txid).depth as usize;
    add_branch(&mut node, block.parent(), depth);
    assert_eq!(node.told(txid), ["watch.release", "watch.waiting"]);
}

#[test]
fn a_level_rival_holds_a_payment_however_long_ago_it_forked() {
    for back in [101, 250, 2400] {
        let mut miners = Miners::new(3, 0);
        let mut node = Node::new(&miners, 0, |_| {});
        let rounds = miners.mine_many(back + 15);
        rounds.iter().for_each(|mined| {
            node.chain.add(mined.header.clone(), vec![payment_in(&mined.header)])
        });
        node.config.retention_days = 1;
        node.restart_at(miners.now);
        let txid = payment_in(&rounds[back + 1].header);
        assert!(node.check(txid).is_released());
        add_branch(&mut node, rounds[0].header.id(), back + 14);
        assert!(node.check(txid).reason.contains("rival"), "{back}: {:?}", node.check(txid));
    }
}

#[test]
fn require_seen_is_of_the_whole_hash_power_at_any_depth_and_cannot_be_waited_out() {
    let start = |reporting: usize| {
        let miners = Miners::new(4, reporting);
        let required = Probability::saturating(0.6);
        (Node::new(&miners, 4, |config| config.policy.require_seen = required), miners)
    };
    // Only 30% of the hash power is left in sight, for longer than the pre-window.
    let (mut node, mut miners) = start(4);
    miners.powers[1..].fill(0.0);
    bury(&mut node, &mut miners, PRE_WINDOW + 10);
    let (_, block) = bury(&mut node, &mut miners, 20);
    let verdict = node.verdict(block.id());
    assert!(!verdict.release && (0.25..0.35).contains(&verdict.seen.get()), "{verdict:?}");

    // Reports begin only once 30% has left. Blocks prove the work in the end.
    let (mut node, mut miners) = start(0);
    bury(&mut node, &mut miners, PRE_WINDOW + 10);
    (miners.reporting, miners.powers[0]) = (4, 0.0);
    let (_, block) = bury(&mut node, &mut miners, 12);
    assert!(node.verdict(block.id()).reason.contains("may have left unnoticed"));
    bury(&mut node, &mut miners, 100);
    assert!(node.verdict(block.id()).release);
}

#[test]
fn merged_shares_on_the_payments_parent_are_not_seen_to_build_on_it() {
    let mut miners = half_merging(5, 0);
    let mut merged = MergedNode::new(&miners, 1, |_| {});
    merged.play_all(&miners.mine_many(PRE_WINDOW + 1));
    let (parent, mut random) = (miners.tip.id(), Random::seed_from_u64(5));
    miners.merging.pools = 0;
    let mut rounds = miners.mine_many(8);
    for mined in &mut rounds {
        let like = hash(parent, mined.time, BITS, &mut random);
        let share =
            || super::merge_mining::extend(&mut miners.merging.chain, &like, 8, &mut random);
        mined.rootstock = std::iter::repeat_with(share).take(16).collect();
    }
    merged.play_all(&rounds);
    assert_eq!(merged.node.verdict(rounds[0].header.id()).seen.get(), 0.0);
}

#[test]
fn an_alert_says_that_payments_are_held_only_if_they_are() {
    let (mut node, mut miners) = running(6);
    let (_, block) = bury(&mut node, &mut miners, 10);
    node.has_peer = false;
    for (seconds, is_held) in [(70, false), (3600, true)] {
        node.wait(seconds);
        node.wait(15);
        let alerts = node.alerts();
        assert!(alerts.contains("No peer") && alerts.contains("are held") == is_held, "{alerts}");
        assert_eq!(node.verdict(block.id()).release, !is_held);
    }
}

#[test]
fn the_loss_of_a_majority_never_becomes_usual_by_lasting() {
    let (mut node, mut miners) = running(7);
    let (txid, _) = bury(&mut node, &mut miners, 60);
    miners.powers = [0.3, 0.1, 0.0, 0.0];
    for _ in 0..6 {
        bury(&mut node, &mut miners, 5);
        assert!(!node.check(txid).is_released());
    }
}

#[test]
fn blocks_that_keep_their_pace_end_the_hold_of_a_pool_that_left_only_rootstock_within_ten_hours() {
    let round = |index: i32, shares: u64| {
        let all = Count::of(shares, 0.01);
        Round {
            reports: Vec::new().into(),
            merged: Merged { all, main: all, unread_uncles: 0 },
            block: Found { work: 1.0, luck: 0.5, reported_by: None, miner: None, is_stale: false },
            timing: Timing::prompt(600.0 * f64::from(index)),
        }
    };
    let rounds = (-99..=0).map(|index| round(index, 84)).collect();
    let history = History { past: Past::default(), first: round(-100, 0).timing, rounds };
    let mut merchant = Merchant::new(&history, &Policy::default(), None).unwrap();
    let depth = (1..200).find(|index| merchant.see(&round(*index, 50), CutOff::default()).unwrap());
    assert!(depth.is_some_and(|depth| (30..=60).contains(&depth)), "{depth:?}");
}

#[test]
fn a_third_of_the_hash_power_leaving_only_rootstock_holds_the_median_payment_under_ten_hours() {
    let [merged, leaving_rootstock, adoption] = [0.84, 0.34, 0.0].map(Probability::saturating);
    let scenario = Scenario { merged, leaving_rootstock, adoption, ..Scenario::equal(10) };
    let trials = Trials { count: 200, seed: 1, progress: &|| () };
    let median = trials.release_depths(&scenario, &Policy::default()).unwrap().quantile(0.5);
    assert!(median.is_some_and(|depth| (30..=60).contains(&depth)), "{median:?}");
}

#[test]
fn neither_a_burst_of_blocks_nor_one_false_timestamp_hides_a_loss_or_makes_one_up() {
    for (has_left, skew, skewed) in [(true, 0, 0), (true, 5400, 1), (false, -1500, 7)] {
        let (mut node, mut miners) = running(8);
        let (txid, _) = bury(&mut node, &mut miners, 40);
        miners.powers = if has_left { [0.3, 0.1, 0.0, 0.0] } else { POWERS };
        let rounds = Vec::from_iter((0..8).map(|round| {
            miners.skew = if round == skewed { skew } else { 0 };
            miners.mine()
        }));
        // The blocks come at once: late, or with no arrival time if the node was down.
        match skew {
            0 => node.wait_until(miners.now),
            _ => node.move_clock(miners.now),
        }
        rounds.iter().for_each(|mined| node.chain.add(mined.header.clone(), Vec::new()));
        node.follow();
        let intake = node.engine().intake(None);
        for report in rounds.iter().flat_map(|mined| &mined.reports) {
            intake.receive(report, Route::CatchUp).unwrap();
        }
        node.wait(61);
        let payment = node.check(txid);
        assert_eq!(payment.reason.contains("could undo it"), has_left, "{skew}: {payment:?}");
    }
}

#[test]
fn an_outage_does_not_help_a_stale_block_to_end_a_release() {
    let (mut node, mut miners) = running(9);
    let (txid, block) = bury(&mut node, &mut miners, 20);
    node.watch(WatchRequest::new(txid));
    node.turn();
    node.has_peer = false;
    mine_for(&mut node, &mut miners, 3600);
    add_branch(&mut node, block.parent(), 1);
    assert!(!node.verdict(block.id()).release);
    assert_eq!(node.told(txid), ["watch.release"]);
}
