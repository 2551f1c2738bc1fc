//! A shop hears of one release, whatever befalls its server or our disk.

use hashbeat_verifier::Txid;

use super::life::running;
use super::miners::Miners;
use super::node::{Node, payment_in};
use super::standing::just_released;
use crate::live::invoice::InvoiceState;
use crate::live::orders::WatchRequest;
use crate::live::orders::{Output, OutsidePayment, OutsideReport, Standing};

fn set_disk_full(node: &Node, is_full: bool) {
    node.engine().read_store(|store| store.set_full(is_full));
}

/// Lets so long pass without a block or a report that no release would be given afresh.
fn stall(node: &mut Node, miners: &mut Miners) {
    node.wait(5400);
    miners.now = node.now();
}

/// Returns a node whose shop takes only `invoice.release`, and a payment in its newest block.
fn shipping_on_invoices() -> (Node, Miners, Txid) {
    let (mut node, mut miners) = running(1);
    node.config.webhooks[0] = node.config.webhooks[0].clone().only(["invoice.release"]);
    node.config.retention_days = 1;
    node.restart();
    let paid = miners.mine();
    node.play(&paid);
    (node, miners, payment_in(&paid.header))
}

/// Returns another server's word that the first output of `txid` pays its invoice in full.
pub(super) fn paid_in_full(id: &str, txid: Txid, sat: u64) -> OutsideReport {
    let payments = vec![OutsidePayment { txid, output: Output { vout: 0, sat } }];
    let standing = Some((Standing::Paid, "It is paid.".into()));
    OutsideReport { id: id.into(), reference: id.into(), payments, excess_sat: 0, standing }
}

#[test]
fn a_shop_that_was_down_while_a_release_came_and_went_gets_it_once() {
    let (mut node, mut miners, txid, _) = just_released(1, false);
    stall(&mut node, &mut miners);
    while !node.check(txid).is_released() {
        node.play(&miners.mine());
    }
    node.shop.lock().refuses = None;
    node.restart();
    node.wait(1);
    assert_eq!(node.told(txid)[1..], ["watch.superseded", "watch.waiting", "watch.release"]);
}

#[test]
fn what_happens_on_a_full_disk_is_stored_and_told_once_it_has_room() {
    let (mut node, mut miners, txid, _) = just_released(1, false);
    // This ends the pause between tries.
    node.restart();
    set_disk_full(&node, true);
    node.shop.lock().refuses = None;
    node.wait(2);
    node.wait(2);
    assert_eq!(node.told(txid)[1..], ["watch.release"]);
    stall(&mut node, &mut miners);
    set_disk_full(&node, false);
    node.wait(2);
    assert!(node.check(txid).stands && node.told(txid).len() == 2);
    assert!(node.shop.lock().events.iter().any(|event| event["alert"]["kind"] == "store"));
}

#[test]
fn a_release_that_no_webhook_takes_waits_for_the_peers_to_be_asked() {
    let (mut node, mut miners, txid) = shipping_on_invoices();
    node.chain.0.lock().has_cheap_tips = true;
    node.watch(WatchRequest::new(txid));
    node.chain.0.lock().refreshes = 0;
    while node.engine().read(|state, _| {
        state.book.watching(txid).all(|order| order.state != InvoiceState::Release)
    }) {
        node.play(&miners.mine());
    }
    assert!(node.chain.0.lock().refreshes > 0);
}

#[test]
fn an_outside_release_needs_a_fresh_word_stands_once_delivered_and_is_never_given_again() {
    let (mut node, mut miners, txid) = shipping_on_invoices();
    let report = |node: &mut Node, id: &str| {
        node.ask(|engine| engine.report(&paid_in_full(id, txid, 1000), false)).unwrap();
        node.follow();
    };
    report(&mut node, "A");
    node.play_all(&miners.mine_many(12));
    assert!(!node.check(txid).is_released());
    report(&mut node, "A");
    assert!(node.check(txid).is_released() && !node.check(txid).stands);
    node.wait(1);
    assert!(node.check(txid).stands);

    miners.reporting = 0;
    node.play_all(&miners.mine_many(400));
    assert_eq!(node.ask(|engine| engine.watched(txid, None)).unwrap(), None);
    report(&mut node, "A");
    report(&mut node, "B");
    node.wait(1);
    assert_eq!(node.shop.lock().events.len(), 1);
    let watch = node.ask(|engine| engine.watched(txid, None)).unwrap().unwrap();
    assert_eq!(watch.labels, ["B"]);
}
