//! A shop hears of one release, whatever befalls its server or our disk.

use hashbeat_verifier::{Secret, Txid};

use super::life::running;
use super::miners::Miners;
use super::node::{Node, payment_in};
use super::standing::just_released;
use crate::live::config::BtcPay;
use crate::live::payment::PaymentState;
use crate::live::payments::Order;
use crate::live::payments::btcpay::InvoiceRef;

fn set_disk_full(node: &Node, is_full: bool) {
    node.engine().read_store(|store| store.set_full(is_full));
}

/// Lets so long pass without a block or a report that no release would be given afresh.
fn stall(node: &mut Node, miners: &mut Miners) {
    node.wait(5400);
    miners.now = node.now();
}

/// Returns a node whose shop takes only `invoice.release`.
fn shipping_on_invoices(change: impl FnOnce(&mut Node)) -> (Node, Miners) {
    let (mut node, miners) = running(1);
    node.config.webhooks[0] = node.config.webhooks[0].clone().only(["invoice.release"]);
    change(&mut node);
    node.restart();
    (node, miners)
}

fn pay(node: &mut Node, miners: &mut Miners, order: impl FnOnce(Txid) -> Order) -> Txid {
    let paid = miners.mine();
    let txid = payment_in(&paid.header);
    node.play(&paid);
    node.watch(order(txid));
    txid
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
    let (mut node, mut miners) = shipping_on_invoices(|_| {});
    node.chain.0.lock().has_cheap_tips = true;
    let txid = pay(&mut node, &mut miners, Order::new);
    node.chain.0.lock().refreshes = 0;
    while node.engine().read(|state, _| state.watches.all[&txid].state != PaymentState::Release) {
        node.play(&miners.mine());
    }
    assert!(node.chain.0.lock().refreshes > 0);
}

#[test]
fn a_btcpay_release_stands_only_once_it_is_delivered_and_is_never_given_again() {
    let (mut node, mut miners) = shipping_on_invoices(|node| {
        let secret = || Secret::new("secret");
        node.config.btcpay = Some(BtcPay::new(secret()).settling("btcpay", secret()));
        node.config.retention_days = 1;
    });
    let txid = pay(&mut node, &mut miners, |txid| InvoiceRef::parse("A").unwrap().order(txid));
    node.play_all(&miners.mine_many(12));
    let release = |node: &mut Node, txids: &[Txid]| {
        assert_eq!(node.ask(|engine| engine.release_btcpay("A", txids, true)).unwrap(), Ok(()));
    };
    release(&mut node, &[txid]);
    assert!(node.check(txid).is_released() && !node.check(txid).stands);
    node.wait(1);
    assert!(node.check(txid).stands);

    miners.reporting = 0;
    node.play_all(&miners.mine_many(200));
    release(&mut node, &[]);
    node.wait(1);
    assert_eq!(node.shop.lock().events.len(), 1);
}
