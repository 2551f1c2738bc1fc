//! The cost test on the whole node: what each amount waits for, and how orders add up.
//!
//! The chain's subsidy is 50 BTC, so by the published table its safe values are 0.53, 2.0, 4.7 and 8.5
//! BTC at the first four depths.

use hashbeat_verifier::Txid;

use super::evidence::add_branch;
use super::invoices::{Till, request, spend};
use super::miners::Miners;
use super::node::{Node, PRE_WINDOW};
use crate::live::config::Config;
use crate::live::invoice::InvoiceState;
use crate::live::orders::{InvoiceRequest, WatchRequest};
use crate::live::payment::{Payment, PaymentState, ReleasedBy};
use crate::{Policy, Probability, Rule};

pub(super) const BTC: u64 = 100_000_000;

pub(super) fn value_rule(config: &mut Config) {
    config.policy = Policy { pre_window: PRE_WINDOW, ..Policy::new(Rule::Value) };
}

impl Till {
    /// Returns a shop under the value rule, whose four pools all report.
    pub(super) fn by_value(seed: u64, change: impl FnOnce(&mut Config)) -> Self {
        let mut miners = Miners::new(seed, 4);
        let mut node = Node::new(&miners, 4, |config| {
            value_rule(config);
            change(config);
        });
        node.play_all(&miners.mine_many(PRE_WINDOW + 5));
        Self { node, miners }
    }

    /// Makes an invoice, and has it paid in the mempool.
    pub(super) fn bill(&mut self, index: u8, sat: u64) -> String {
        let id = self.open(request(index, sat));
        self.node.chain.send(spend(index, 0, &[(index, sat)]));
        id
    }

    /// Mines blocks, and waits until the last can no longer lose a race. The pools mine on meanwhile.
    pub(super) fn confirm(&mut self, count: usize) {
        for mined in self.miners.mine_many(count) {
            self.node.wait_until(mined.time);
            self.node.hear(&mined.reports);
            self.node.chain.add(mined.header, self.node.chain.unconfirmed());
            self.node.turn();
        }
        self.node.wait(31);
    }

    /// Returns the depth and the test of each release that the shop has had for an invoice.
    pub(super) fn releases(&self, id: &str) -> Vec<(u64, String)> {
        let events = &self.node.shop.lock().events;
        let own =
            events.iter().filter(|it| it["type"] == "invoice.release" && it["invoice"]["id"] == id);
        let release = |event: &serde_json::Value| {
            let invoice = &event["invoice"];
            (
                invoice["outputs"][0]["depth"].as_u64().unwrap(),
                invoice["released_by"].as_str().unwrap().into(),
            )
        };
        own.map(release).collect()
    }

    fn watch(&mut self, txid: Txid, value_sat: Option<u64>, limit: Option<f64>) -> Payment {
        let risk_limit = limit.map(Probability::saturating);
        self.node.watch(WatchRequest { value_sat, risk_limit, ..WatchRequest::new(txid) })
    }
}

pub(super) fn by_cost(depth: u64) -> Vec<(u64, String)> {
    vec![(depth, "cost".into())]
}

#[test]
fn each_amount_waits_as_the_table_says_and_was_told_so_through_restarts() {
    let mut till = Till::by_value(1, |_| {});
    let ids =
        [(1, 50_000), (2, BTC), (3, 6 * BTC), (4, 1000 * BTC)].map(|(at, sat)| till.bill(at, sat));
    till.confirm(1);
    let expected = ids.each_ref().map(|id| till.get(id).expected_depth.unwrap());
    assert_eq!(expected[..3], [1, 2, 4]);
    assert!(till.get(&ids[2]).reason.contains("The cost test covers 0.5"));
    for _ in 0..19 {
        till.node.restart();
        till.confirm(1);
    }
    assert_eq!([0, 1, 2].map(|at| till.releases(&ids[at])), [1, 2, 4].map(by_cost));
    let [(depth, test)] = &till.releases(&ids[3])[..] else { panic!("it is released once") };
    assert!(
        test == "risk" && (9..=16).contains(depth) && expected[3].abs_diff(*depth) <= 4,
        "{depth} {expected:?}"
    );
    // A release by cost stays one, and is never passed off as a low risk.
    let small = till.get(&ids[0]);
    assert!(small.released_by == Some(ReleasedBy::Cost) && !small.reason.contains("0.1%"));
}

#[test]
fn orders_add_up_with_the_smallest_first_whether_or_not_they_are_deleted() {
    let mut till = Till::by_value(2, |_| {});
    let ids = [(1, 30), (2, 10), (3, 20), (4, 99_999)]
        .map(|(at, cents)| till.bill(at, cents * BTC / 100));
    till.confirm(1);
    let states = ids.each_ref().map(|id| till.get(id).state == InvoiceState::Release);
    assert_eq!(states, [false, true, true, false]);
    for id in &ids[1..3] {
        till.node.ask(|engine| engine.cancel_invoice(id)).unwrap();
    }
    till.node.restart();
    assert!(till.get(&ids[0]).reason.contains("the orders there come to 0.6"));
    till.confirm(1);
    assert_eq!(till.releases(&ids[0]), by_cost(2));
}

#[test]
fn an_order_in_a_later_block_must_fit_the_earlier_blocks_too() {
    let mut till = Till::by_value(3, |_| {});
    let first = till.bill(1, 19 * BTC / 10);
    till.confirm(1);
    let second = till.bill(2, BTC / 2);
    till.confirm(1);
    // Each fits its own block, and the smaller goes first once the race is over. The larger had gone.
    assert_eq!((till.releases(&first), till.releases(&second)), (by_cost(2), Vec::new()));
    assert_eq!(till.get(&second).expected_depth, Some(2));
    till.confirm(1);
    assert_eq!(till.releases(&second), by_cost(2));
}

#[test]
fn a_release_by_cost_covers_no_excess_and_each_part_counts_in_its_own_block() {
    let mut till = Till::by_value(4, |_| {});
    let [overpaid, in_parts] =
        [(1, 50_000), (2, 4 * BTC)].map(|(at, sat)| till.open(request(at, sat)));
    till.node.chain.send(spend(1, 0, &[(1, 40 * BTC)]));
    till.node.chain.send(spend(2, 0, &[(2, 39 * BTC / 10)]));
    till.confirm(1);
    let answer = till.get(&overpaid);
    assert_eq!((answer.state, answer.released_sat), (InvoiceState::Release, 50_000));
    till.confirm(1);
    till.node.chain.send(spend(3, 0, &[(2, 30 * BTC)]));
    till.confirm(1);
    let answer = till.get(&in_parts);
    assert_eq!((answer.released_by, answer.released_sat), (Some(ReleasedBy::Cost), 4 * BTC));
}

#[test]
fn a_limit_of_its_own_or_no_value_leaves_an_order_to_the_risk_test() {
    let mut till = Till::by_value(5, |_| {});
    let strict = Some(Probability::saturating(0.001));
    let invoice = till.open(InvoiceRequest { risk_limit: strict, ..request(1, 1000) });
    let [_, valued, unvalued] =
        [1, 2, 3].map(|at| till.node.chain.send(spend(at, 0, &[(at, 1000)])));
    till.confirm(2);
    assert_eq!(till.get(&invoice).state, InvoiceState::Waiting);
    let answer = till.watch(unvalued, None, None);
    assert!(answer.state == PaymentState::Waiting && answer.reason.contains("value_sat"));
    assert_eq!(till.watch(valued, Some(1000), None).released_by, Some(ReleasedBy::Cost));
    till.node.wait(2);
    // Asking for more than was released gets a new answer.
    assert_eq!(till.watch(valued, Some(40 * BTC), None).state, PaymentState::Waiting);
}

#[test]
fn a_watch_with_no_value_that_a_loose_limit_released_takes_all_of_its_blocks_safe_value() {
    let mut till = Till::by_value(6, |_| {});
    let loose = till.node.chain.send(spend(9, 0, &[(9, 1000)]));
    till.confirm(4);
    assert_eq!(till.watch(loose, None, Some(0.9)).released_by, Some(ReleasedBy::Risk));
    let small = till.bill(1, 1000);
    till.confirm(1);
    assert!(till.get(&small).reason.contains("an unknown amount"));
    till.confirm(14);
    assert!(matches!(&till.releases(&small)[..], [(3..=15, _)]));
}

#[test]
fn the_merchants_guards_bind_the_cost_test() {
    type Guard = fn(&mut Config);
    let guards: [(Guard, &str); 4] = [
        (|config| config.policy.tests_cost = false, "above the limit"),
        (|config| config.total_acceptable_loss = Some(1000.0), "total acceptable loss"),
        (|config| config.policy.attacker = Probability::saturating(0.33), "selfish mining alone"),
        (|config| config.policy.require_seen = Probability::saturating(0.9), "--require-seen"),
    ];
    for (guard, cause) in guards {
        let mut till = Till::by_value(7, guard);
        till.miners.reporting = if cause == "--require-seen" { 3 } else { 4 };
        till.confirm(20);
        let small = till.bill(1, 50_000);
        till.confirm(2);
        let answer = till.get(&small);
        assert!(
            answer.state == InvoiceState::Waiting && answer.reason.contains(cause),
            "{answer:?}"
        );
    }
}

#[test]
fn only_a_rival_that_fails_both_tests_ends_a_release_by_cost() {
    let mut till = Till::by_value(8, |_| {});
    let (parent, id) = (till.miners.tip.id(), till.bill(1, BTC / 10));
    till.confirm(2);
    till.miners.powers = [0.3, 0.0, 0.0, 0.0];
    till.confirm(1);
    add_branch(&mut till.node, parent, 2);
    till.node.config.policy.victims = 6;
    till.node.restart();
    assert!(till.get(&id).stands);
    add_branch(&mut till.node, parent, 3);
    let answer = till.get(&id);
    assert!(answer.state == InvoiceState::Waiting && answer.released_by.is_none(), "{answer:?}");
    assert_eq!(till.releases(&id).len(), 1);
}

#[test]
fn a_release_under_the_risk_rule_is_kept_as_it_was_given() {
    let mut till = Till::by_value(9, |config| {
        config.policy = Policy { pre_window: PRE_WINDOW, ..Policy::default() }
    });
    let id = till.bill(1, 1000 * BTC);
    while !till.get(&id).stands {
        till.confirm(1);
    }
    value_rule(&mut till.node.config);
    till.node.restart();
    let answer = till.get(&id);
    assert!(answer.stands && answer.outputs[0].risk > answer.risk_limit, "{answer:?}");
    till.node.config.policy.attacker = Probability::saturating(0.4);
    till.node.restart();
    assert_eq!(till.get(&id).state, InvoiceState::Waiting);
}

#[test]
fn a_buried_block_that_fails_the_risk_test_gives_no_more_than_its_safe_value() {
    let mut till =
        Till::by_value(10, |config| config.policy.risk_limit = Probability::saturating(1e-300));
    let split = till.open(request(1, 1400 * BTC));
    let watched = till.node.chain.send(spend(1, 0, &[(1, 1400 * BTC - 1000)]));
    till.confirm(100);
    till.node.chain.send(spend(2, 0, &[(1, 1000)]));
    till.confirm(2);
    assert_eq!(till.get(&split).state, InvoiceState::Waiting);
    // The safe value is 14 rewards of 50 BTC by now.
    let mut is_released = |label: u32| {
        let (label, value_sat) = (Some(label.to_string()), Some(300 * BTC));
        till.node
            .watch(WatchRequest { label, value_sat, ..WatchRequest::new(watched) })
            .is_released()
    };
    assert_eq!([1, 2, 3].map(&mut is_released), [true, true, false]);
}

#[test]
fn a_later_order_does_not_help_a_stale_block_to_end_a_release() {
    let mut till = Till::by_value(11, |_| {});
    let (parent, small) = (till.miners.tip.id(), till.bill(1, 50_000));
    till.confirm(1);
    let loose = till.node.chain.send(spend(9, 0, &[(9, 1000)]));
    till.confirm(4);
    assert!(till.watch(loose, None, Some(0.9)).is_released());
    add_branch(&mut till.node, parent, 1);
    assert!(till.get(&small).stands);
}

#[test]
fn raised_values_count_only_once_they_fit_and_add_up() {
    let mut till = Till::by_value(12, |_| {});
    let txids = [1, 2, 3].map(|at| till.node.chain.send(spend(at, 0, &[(at, 1000)])));
    till.confirm(1);
    for txid in &txids[..2] {
        assert!(till.watch(*txid, Some(1000), None).is_released());
        till.node.wait(1);
        assert!(!till.watch(*txid, Some(3 * BTC / 2), None).is_released());
    }
    assert!(till.watch(txids[2], Some(50_000), None).is_released());
    till.confirm(1);
    assert_eq!(txids[..2].iter().filter(|txid| till.node.check(**txid).is_released()).count(), 1);
}

#[test]
fn each_of_many_orders_is_told_its_own_place_in_the_queue() {
    let mut till = Till::by_value(13, |_| {});
    let ids = Vec::from_iter((1..=12).map(|at| till.bill(at, BTC / 2)));
    till.mine(1, true);
    let expected =
        Vec::from_iter(ids.iter().map(|id| by_cost(till.get(id).expected_depth.unwrap())));
    till.node.wait(31);
    (0..4).for_each(|_| till.confirm(1));
    assert_eq!(Vec::from_iter(ids.iter().map(|id| till.releases(id))), expected);
    assert_eq!(expected.iter().filter(|it| **it == by_cost(3)).count(), 5);
}
