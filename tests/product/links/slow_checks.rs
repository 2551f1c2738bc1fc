//! A node whose intake is slower than its gossip.

use hashbeat_verifier::node::Archive;

use super::keeper::{address_of, config, good, id_of, start_relay};
use crate::support::chain::{Sender, network};
use crate::support::{block_on, wait};

#[test]
fn peers_are_served_during_a_check_and_a_backlog_is_taken_whole_and_in_order() {
    let (relay, kept) = start_relay(config(&[]));
    let sender = Sender::to(network(), address_of(&relay));
    let pause = kept.pause.lock();
    assert!(sender.send(&good(0)));
    wait("the check begins", || *kept.checks_begun.lock() == 1);
    let _newcomer = Sender::to(network(), address_of(&relay));
    wait("the relay has seen the newcomer", || relay.status().borrow().peers == 2);

    // More than the node holds.
    (1..600).for_each(|number| assert!(sender.send(&good(number))));
    assert_eq!(*kept.checks_begun.lock(), 1);
    drop(pause);
    wait("all are kept", || kept.count() == 600);
    let ids = kept.list(0, 600).into_iter().map(|(_, id)| id);
    assert!(ids.eq((0..600).map(|number| id_of(&good(number)))));
}

#[test]
fn a_forger_who_leaves_before_it_is_judged_is_banned() {
    let (relay, kept) = start_relay(config(&[]));
    let forger = Sender::to(network(), address_of(&relay));
    wait("it is connected", || relay.status().borrow().peers == 1);
    let pause = kept.pause.lock();
    (0..20).for_each(|number| assert!(forger.send(&[number])));
    wait("the check begins", || *kept.checks_begun.lock() == 1);
    block_on(forger.0.stop());
    wait("it has left", || relay.status().borrow().peers == 0);
    drop(pause);
    wait("it is banned", || relay.status().borrow().banned == 1);
    assert_eq!(*kept.refused.lock(), 1);
}
