//! A delivered release stands, until there is evidence against it.

use std::collections::HashMap;

use hashbeat_verifier::{Header, Txid};

use super::agreement::{real_headers, replay};
use super::life::running;
use super::miners::Miners;
use super::node::{Node, payment_in};
use crate::depths::{Depths, releases};
use crate::live::orders::WatchRequest;
use crate::live::payment::PaymentState;
use crate::{Evidence, Policy, PoolList, headers};

/// Returns a node that has just announced a release, with the payment and its block's parent.
pub(super) fn just_released(seed: u64, is_delivered: bool) -> (Node, Miners, Txid, Header) {
    let (mut node, mut miners) = running(seed);
    node.shop.lock().refuses = (!is_delivered).then(|| "release".into());
    let (parent, paid) = (miners.tip.clone(), miners.mine());
    let txid = payment_in(&paid.header);
    node.play(&paid);
    node.watch(WatchRequest::new(txid));
    while !node.check(txid).is_released() {
        node.play(&miners.mine());
    }
    assert_eq!(node.check(txid).stands, is_delivered);
    (node, miners, txid, parent)
}

#[test]
fn a_slow_block_or_lost_gossip_ends_only_a_release_that_was_not_delivered() {
    for (seed, has_peer, is_delivered) in [(1, true, true), (2, false, true), (3, false, false)] {
        let (mut node, mut miners, txid, _) = just_released(seed, is_delivered);
        node.has_peer = has_peer;
        // A peer that stays connected and passes nothing on is lost gossip too.
        miners.reporting = 0;
        node.wait(5400);
        node.restart();
        miners.now = node.now();
        node.play_all(&miners.mine_many(3));
        node.shop.lock().refuses = None;
        node.wait(301);
        let payment = node.check(txid);
        assert!(!payment.verdict.unwrap().release && node.alerts().contains("Payments are held"));
        let expected: &[&str] =
            if is_delivered { &["watch.release"] } else { &["watch.superseded", "watch.waiting"] };
        assert_eq!(node.told(txid)[1..], *expected);
    }
}

#[test]
fn reports_that_show_two_fifths_of_the_hash_power_leaving_end_a_release() {
    for seed in 0..8 {
        let (mut node, mut miners, txid, _) = just_released(seed, true);
        let left_at = miners.now;
        (miners.powers[0], miners.powers[1]) = (0.0, 0.1);
        // With 128 shares to a block and not Bitcoin's 1,024, the proof takes longer.
        while miners.now.since(left_at).as_secs() < 3600 && node.check(txid).is_released() {
            node.play(&miners.mine());
        }
        assert_eq!(node.check(txid).state, PaymentState::Waiting, "seed {seed}");
        node.play_all(&miners.mine_many(2));
        assert_eq!(
            node.told(txid),
            ["watch.waiting", "watch.release", "watch.waiting"],
            "seed {seed}"
        );
    }
}

#[test]
fn a_level_rival_branch_ends_a_release() {
    let (mut node, mut miners, txid, parent) = just_released(1, true);
    (miners.tip, miners.powers) = (parent, [100.0; 4]);
    for mined in miners.mine_many(node.check(txid).depth as usize) {
        node.chain.add(mined.header, Vec::new());
    }
    node.wait(35);
    let payment = node.check(txid);
    assert!(
        payment.state == PaymentState::Waiting && payment.reason.contains("rival"),
        "{payment:?}"
    );
    assert_eq!(node.told(txid), ["watch.waiting", "watch.release", "watch.waiting"]);
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn on_real_blocks_hardly_a_release_is_ended_and_none_comes_later() {
    let (bytes, headers) = real_headers();
    // A watch that is this deep has had its say, and would only slow the replay down.
    let node = replay(&headers, 822_528, |node, index| {
        let txid = payment_in(&headers[index.saturating_sub(30)]);
        node.engine().unwatch(txid, None).unwrap();
    });
    let (mut is_released, mut depths, mut ended) = (HashMap::new(), Vec::new(), 0);
    for event in node.shop.lock().events.iter().filter(|event| event["payment"].is_object()) {
        let releases = event["type"] == "watch.release";
        let before = is_released.insert(event["payment"]["txid"].to_string(), releases);
        assert!(!(releases && before == Some(true)), "announced again: {event}");
        ended += usize::from(before == Some(true));
        depths
            .extend(releases.then(|| event["payment"]["depth"].as_u64().map(|depth| depth as u32)));
    }
    let file = Evidence::new(
        headers::read(&bytes[..], hashbeat_verifier::Chain::Bitcoin).unwrap().blocks,
        PoolList::default(),
    );
    let by_file = releases(&file, &Policy::default(), &|_| None, 1, &|| ()).unwrap();
    let by_file: Depths = by_file.into_iter().map(|(_, it)| Some(it?.depth)).collect();
    let depths: Depths = depths.into_iter().collect();
    let quantiles = |depths: &Depths| [0.5, 0.9, 0.99].map(|share| depths.quantile(share).unwrap());
    println!("{ended} of {} releases ended; depths {:?}", depths.total(), quantiles(&depths));
    assert!(depths.total() > 7900 && 100 * ended < depths.total() as usize);
    assert_eq!((quantiles(&depths), quantiles(&by_file)), ([6, 8, 10], [6, 8, 10]));
}
