//! A node's life: reorganisations, restarts, a busy disk and a thread that dies.

use std::sync::Arc;

use hashbeat_verifier::Route;

use super::miners::Miners;
use super::node::{Node, PRE_WINDOW, payment_in};
use crate::live::orders::WatchRequest;
use crate::live::payment::PaymentState;
use crate::live::workers::Workers;

/// Returns a node that has seen a whole pre-window of four listed pools.
pub(super) fn running(seed: u64) -> (Node, Miners) {
    let mut miners = Miners::new(seed, 4);
    let mut node = Node::new(&miners, 4, |_| {});
    node.play_all(&miners.mine_many(PRE_WINDOW));
    (node, miners)
}

#[test]
fn the_shop_hears_each_change_once_through_restarts_and_a_reorganisation() {
    let (mut node, mut miners) = running(1);
    let fork = miners.tip.clone();
    let paid = miners.mine_many(10);
    let txid = payment_in(&paid[0].header);
    node.watch(WatchRequest::new(txid));
    for mined in &paid {
        node.play(mined);
        node.restart();
    }
    assert_eq!(node.told(txid), ["watch.waiting", "watch.release"]);

    miners.tip = fork;
    miners.powers = [30.0; 4];
    let rival = miners.mine_many(11);
    node.wait_until(miners.now);
    for mined in &rival {
        node.chain.add(mined.header.clone(), Vec::new());
    }
    node.restart();
    node.wait(1);
    assert_eq!(node.told(txid)[2..], ["watch.withdrawn"]);
}

#[test]
fn a_rival_that_came_since_the_last_poll_stops_a_release() {
    let (mut node, mut miners) = running(2);
    let fork = miners.tip.clone();
    let paid = miners.mine_many(10);
    node.play_all(&paid);
    let txid = payment_in(&paid[0].header);
    assert_eq!(node.check(txid).state, PaymentState::Release);
    miners.tip = fork;
    for mined in miners.mine_many(10) {
        node.chain.add(mined.header, Vec::new());
    }
    assert!(node.check(txid).reason.contains("rival branch"));
}

/// Anything here that waited for the disk would never end.
#[test]
fn verdicts_reports_and_blocks_go_on_while_the_disk_is_busy() {
    let (mut node, mut miners) = running(3);
    let paid = miners.mine_many(10);
    let engine = Arc::clone(node.engine());
    let answer = engine.read_store(|_| {
        for mined in &paid {
            node.wait_until(mined.time);
            for bytes in &mined.reports {
                engine.intake(None).receive(bytes, Route::Gossip).unwrap();
            }
            node.chain.add(mined.header.clone(), vec![payment_in(&mined.header)]);
            node.follow();
        }
        node.check(payment_in(&paid[0].header))
    });
    assert_eq!((answer.state, answer.depth), (PaymentState::Release, 10));
}

#[tokio::test]
async fn a_thread_that_ends_early_stops_verdicts_and_names_itself() {
    let jobs: [(fn(), &str); 2] = [
        (|| panic!("it broke"), "the writer panicked: it broke"),
        (|| (), "the writer ended early"),
    ];
    for (job, cause) in jobs {
        let (mut node, miners) = running(4);
        let txid = payment_in(&miners.tip);
        assert_eq!(node.check(txid).state, PaymentState::Waiting);
        let workers = Workers { engine: Arc::clone(node.engine()) };
        workers.spawn("writer", move |_| job());
        assert_eq!(workers.engine.supervisor.ended().await, cause);
        let answer = node.check(txid);
        assert!(
            answer.state == PaymentState::Unknown && answer.reason.contains(cause),
            "{answer:?}"
        );
    }
}
