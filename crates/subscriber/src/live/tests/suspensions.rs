//! What suspends the cost test, and the signs of an attack.

use std::time::Duration;

use hashbeat_verifier::{Interval, Route};
use rand::SeedableRng;

use super::evidence::add_branch;
use super::invoices::Till;
use super::merge_mining::{MergedNode, half_merging};
use super::miners::{self, BITS, Miners, Random, Signer, hash, network};
use super::node::{Node, payment_in};
use super::value::{by_cost, value_rule};
use crate::live::invoice::InvoiceState;
use crate::live::orders::WatchRequest;
use crate::live::payment::{Payment, ReleasedBy};
use crate::{Policy, Rule};

/// Asserts that a new small order is held for a `cause`, before a restart and after it.
#[track_caller]
fn assert_suspended(till: &mut Till, cause: &str) {
    let id = till.bill(200, 50_000);
    till.confirm(1);
    for _ in 0..2 {
        let answer = till.get(&id);
        assert!(
            answer.state == InvoiceState::Waiting && answer.reason.contains(cause),
            "{answer:?}"
        );
        till.node.restart();
        till.node.wait(11);
    }
}

#[test]
fn a_new_tip_releases_nothing_for_thirty_seconds() {
    let mut till = Till::by_value(1, |_| {});
    let id = till.bill(1, 50_000);
    till.mine(1, true);
    till.node.wait(20);
    till.node.restart();
    let answer = till.get(&id);
    assert!(answer.reason.contains("race at the tip"), "{answer:?}");
    assert!((9.0..=10.0).contains(&answer.expected_wait_seconds.unwrap()));
    till.node.wait(10);
    assert_eq!(till.releases(&id), by_cost(1));
}

#[test]
fn a_small_order_is_held_when_two_fifths_of_the_hash_power_have_just_left() {
    for seed in 0..8 {
        let mut till = Till::by_value(seed, |_| {});
        till.miners.powers = [0.0, 0.1, 0.25, 0.25];
        till.confirm(1 + seed as usize);
        assert_suspended(&mut till, "fresh loss");
    }
}

#[test]
fn gossip_that_is_cut_off_is_a_fresh_loss_until_it_is_old() {
    let mut till = Till::by_value(2, |_| {});
    till.node.has_peer = false;
    till.node.wait(1);
    assert_suspended(&mut till, "cut off");
    till.confirm(15);
    let id = till.bill(1, 50_000);
    till.confirm(1);
    assert_eq!(till.releases(&id), by_cost(1));
}

#[test]
fn a_pool_that_left_rootstock_fifteen_blocks_ago_holds_no_small_order() {
    let mut held_at_first = 0;
    for seed in 0..6 {
        let mut miners = half_merging(seed, 0);
        miners.powers = [0.5, 0.34, 0.16, 0.0];
        let mut merged =
            MergedNode::new(&miners, 1, |config| config.policy = Policy::new(Rule::Value));
        merged.play_all(&miners.mine_many(105));
        miners.merging.pools = 1;
        let mut pay_after = |blocks: usize| {
            let rounds = miners.mine_many(blocks);
            merged.play_all(&rounds);
            merged.wait(31);
            watch_small(&mut merged.node, &rounds[blocks - 1].header)
        };
        let (soon, later) = (pay_after(8), pay_after(7));
        held_at_first += usize::from(soon.reason.contains("fresh loss"));
        assert_eq!(later.released_by, Some(ReleasedBy::Cost), "{seed}: {later:?}");
    }
    // Eight quick blocks may hold too few shares to prove the loss.
    assert!(held_at_first >= 4, "{held_at_first}");
}

pub(super) fn watch_small(node: &mut Node, block: &hashbeat_verifier::Header) -> Payment {
    node.watch(WatchRequest { value_sat: Some(50_000), ..WatchRequest::new(payment_in(block)) })
}

#[test]
fn a_deep_reorganisation_suspends_it_even_if_the_old_branch_is_invalid() {
    let mut till = Till::by_value(3, |_| {});
    let fork = till.miners.tip.clone();
    let undone = till.miners.mine_many(3);
    till.node.play_all(&undone);
    till.node.chain.invalidate(undone[0].header.id());
    till.miners.tip = fork;
    till.confirm(20);
    assert_suspended(&mut till, "a reorganisation of 3 blocks");
}

#[test]
fn five_real_forks_are_a_sign_of_an_attack_under_both_rules() {
    for rule in [Rule::Value, Rule::Risk] {
        let mut till = Till::by_value(4, |config| config.policy = Policy::new(rule));
        let mut random = Random::seed_from_u64(0);
        for forks in 0..5 {
            let tip = till.miners.tip.clone();
            assert!(!till.node.alerts().contains("forks"), "{forks}");
            // A second block on one parent is no separate fork, and one that cost nothing is none.
            add_branch(&mut till.node, tip.parent(), 1);
            add_branch(&mut till.node, tip.parent(), 1);
            till.confirm(2);
            till.node
                .chain
                .add(miners::easy_block(tip.id(), till.node.now(), &mut random), Vec::new());
        }
        assert!(till.node.alerts().contains("5 forks"));
        assert_eq!(till.node.verdict(till.miners.tip.id()).attacker.get(), 0.3);
        assert_suspended(
            &mut till,
            if rule == Rule::Value { "5 forks" } else { "Signs of an attack" },
        );
    }
}

#[test]
fn a_listed_keys_work_on_a_block_that_does_not_come_is_a_sign_of_an_attack() {
    for (key, bits, is_published, is_sign) in [
        (0, BITS, false, true),
        (9, BITS, false, false),
        (0, 0x207f_ffff, false, false),
        (0, BITS, true, false),
    ] {
        let mut till = Till::by_value(5, |_| {});
        let (mut random, now) = (Random::seed_from_u64(0), till.node.now());
        let hidden = miners::block(till.miners.tip.parent(), now, BITS, &mut random);
        let shares = std::iter::repeat_with(|| hash(hidden.id(), now, bits, &mut random));
        let shares = shares.filter(|share| network().is_weak(share)).take(5).collect();
        till.node.hear(&[Signer::new(key).sign(
            hidden.id(),
            Interval { start: now - Duration::from_secs(75), end: now },
            shares,
        )]);
        till.node.wait(30);
        assert!(!till.node.alerts().contains("secret branch"));
        if is_published {
            till.node.chain.add(hidden, Vec::new());
        }
        till.node.wait(45);
        assert_eq!(till.node.alerts().contains("secret branch"), is_sign, "{key} {bits:x}");
        if is_sign {
            assert_suspended(&mut till, "hidden block");
            till.node.wait(3600);
            assert!(!till.node.alerts().contains("secret branch"));
        }
    }
}

#[test]
fn a_hidden_block_in_a_fetched_history_counts_at_once() {
    let till = Till::by_value(7, |_| {});
    let (mut random, end) = (Random::seed_from_u64(0), till.node.now() - Duration::from_secs(200));
    let hidden = miners::block(till.miners.tip.parent(), end, BITS, &mut random);
    let share = miners::block(hidden.id(), end, BITS, &mut random);
    let interval = Interval { start: end - Duration::from_secs(60), end };
    let report = Signer::new(0).sign(hidden.id(), interval, vec![share]);
    assert!(till.node.engine().intake(None).receive(&report, Route::CatchUp).is_err());
    assert!(till.node.verdict(till.miners.tip.id()).suspension.unwrap().contains("hidden block"));
}

#[test]
fn a_tip_that_came_while_the_node_was_down_waits_thirty_seconds_whatever_its_timestamp() {
    for skew in [-45, 500] {
        let mut till = Till::by_value(1, |_| {});
        let id = till.bill(1, 50_000);
        till.miners.skew = skew;
        let mined = till.miners.mine();
        till.node.chain.add(mined.header, till.node.chain.unconfirmed());
        till.node.restart_at(mined.time);
        till.node.hear(&mined.reports);
        till.node.wait(2);
        assert!(till.get(&id).reason.contains("race at the tip"), "{:?}", till.get(&id));
        till.node.wait(29);
        assert_eq!(till.releases(&id), by_cost(1));
    }
}

#[test]
fn a_chain_that_the_attacker_could_mine_alone_is_held_and_announced_until_it_is_quicker() {
    let mut miners = Miners::new(6, 0).on_main_network();
    let mut node = Node::new(&miners, 0, value_rule);
    miners.powers = [0.2, 0.0, 0.0, 0.0];
    node.play_all(&miners.mine_many(60));
    let txid = payment_in(&miners.tip);
    node.play_all(&miners.mine_many(30));
    let answer = node.check(txid);
    assert!(
        answer.reason.contains("too slow to rule out a cut") && answer.risk.get() > 0.5,
        "{answer:?}"
    );
    assert!(node.alerts().contains("may be cut off"));
    miners.powers = miners::POWERS;
    node.play_all(&miners.mine_many(70));
    assert!(node.check(txid).is_released());
}
