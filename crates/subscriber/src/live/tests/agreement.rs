//! `simulate` and the file commands give the depths that a merchant's node gives.

use hashbeat_verifier::{Chain, Header, Network};

use super::miners::{Mined, Miners, POWERS, key, network};
use super::node::{Node, PRE_WINDOW, payment_in};
use crate::live::orders::WatchRequest;
use crate::risk::{Past, Round, Timing};
use crate::simulate::merchant::{History, Merchant};
use crate::stats::Count;
use crate::window::{Found, Merged, Signer, Tally};
use crate::{Evidence, Policy, PoolList, WhenCutOff, headers};

const DEEPEST: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Plot {
    Honest,
    Leave,
    EclipseGossip,
    EclipseChain,
}

/// Returns a round as `simulate` describes one, from what the pools did and not from the node.
pub(super) fn record(mined: &Mined, listed: usize, is_heard: bool) -> Round<'static> {
    let target = mined.header.target();
    let (work, share_work) =
        (target.work().to_hashes(), network().weak_target(target).work().to_hashes());
    let signer = |pool: usize| Signer { key: key(pool).pool_key(), listed: pool < listed };
    let shares = |pool: usize| mined.reported[pool].filter(|_| is_heard);
    let tally = |pool: usize| {
        Some(Tally {
            shares: Count::of(shares(pool)?, share_work),
            blocks: Count::of((pool == mined.finder).into(), work),
            expected_blocks: shares(pool)? as f64 * share_work / work,
            ..Tally::new(signer(pool))
        })
    };
    let reported_by = shares(mined.finder).map(|_| signer(mined.finder));
    Round {
        reports: (0..POWERS.len()).filter_map(tally).collect(),
        merged: Merged::default(),
        block: Found { work, luck: 0.5, reported_by, miner: None, is_stale: false },
        timing: Timing::prompt(Timing::seconds(mined.time)),
    }
}

/// Returns the depth at which the shop hears of the release, after checking each step against
/// `simulate`'s.
fn play(seed: u64, plot: Plot, reporting: usize, listed: usize, rule: WhenCutOff) -> Option<usize> {
    let mut miners = Miners::new(seed, reporting);
    let mut node = Node::new(&miners, listed, |config| config.policy.when_cut_off = rule);
    let before = miners.mine_many(1 + PRE_WINDOW);
    node.play_all(&before);
    let mut rounds: Vec<Round<'_>> =
        before.iter().map(|mined| record(mined, listed, true)).collect();
    let mut past = Past::default();
    let first = rounds.remove(0);
    past.push(Timing::prompt(Timing::seconds(Miners::new(seed, 0).now)), &first);
    let history = History { past, first: first.timing, rounds };
    let mut merchant = Merchant::new(&history, &node.config.policy, None).unwrap();

    match plot {
        Plot::Honest => {}
        Plot::Leave | Plot::EclipseGossip => miners.powers[0] = 0.0,
        Plot::EclipseChain => miners.powers[1..].fill(0.0),
    }
    node.has_peer = matches!(plot, Plot::Honest | Plot::Leave);
    let cut_at = miners.now;
    let after = miners.mine_many(DEEPEST);
    let txid = payment_in(&after[0].header);
    node.watch(WatchRequest::new(txid));
    (1..).zip(&after).find_map(|(depth, mined)| {
        node.play(mined);
        let lost_for =
            (!node.has_peer && reporting > 0).then(|| mined.time.since(cut_at).as_secs_f64());
        let round = record(mined, listed, node.has_peer);
        let simulated = merchant.see(&round, crate::channel::PerChannel([lost_for, None])).unwrap();
        let is_released = node.told(txid).contains(&"watch.release".into());
        assert_eq!(
            is_released, simulated,
            "{plot:?} {reporting} {listed} {rule} at {depth}, seed {seed}"
        );
        is_released.then_some(depth)
    })
}

#[test]
fn simulate_releases_at_the_same_depth_as_the_whole_node() {
    let mut depths = Vec::new();
    for plot in [Plot::Honest, Plot::Leave, Plot::EclipseGossip, Plot::EclipseChain] {
        for (reporting, listed) in [(4, 4), (4, 0), (2, 2), (0, 0)] {
            for rule in [WhenCutOff::Hold, WhenCutOff::BlocksAlone] {
                for _ in 0..2 {
                    depths.push(play(depths.len() as u64, plot, reporting, listed, rule));
                }
            }
        }
    }
    // Agreeing that everything is held, or released at once, would show little.
    let held = depths.iter().filter(|depth| depth.is_none()).count();
    depths.sort_unstable();
    depths.dedup();
    assert!((10..40).contains(&held) && depths.len() > 5, "{held} held; {depths:?}");
}

/// Replays real headers at their own times with a watched payment in each, and returns the node.
pub(super) fn replay(
    headers: &[Header],
    height: u64,
    mut after_each: impl FnMut(&mut Node, usize),
) -> Node {
    let mut node = Node::at(Network::BITCOIN, headers[0].clone(), height, |_| {});
    node.has_peer = false;
    for (index, header) in headers.iter().enumerate().skip(1) {
        // Just before a block the wait for it has been longest.
        node.wait_until(header.time());
        node.turn();
        node.connect(header);
        if index > node.config.policy.pre_window {
            node.watch(WatchRequest::new(payment_in(header)));
        }
        after_each(&mut node, index);
    }
    node
}

pub(super) fn real_headers() -> (Vec<u8>, Vec<Header>) {
    let shared = std::env::var("HASHBEAT_SHARED").unwrap();
    let bytes = std::fs::read(format!("{shared}/data/bitcoin/mainnet-822528-830592.bin")).unwrap();
    let headers = bytes.chunks(80).map(|bytes| Chain::Bitcoin.read(bytes).unwrap()).collect();
    (bytes, headers)
}

#[test]
#[ignore = "needs HASHBEAT_SHARED"]
fn real_headers_are_released_at_the_depths_that_their_file_gives() {
    let (bytes, headers) = real_headers();
    let node = replay(&headers[..300], 822_528, |_, _| {});
    let file = Evidence::new(
        headers::read(&bytes[..], Chain::Bitcoin).unwrap().blocks,
        PoolList::default(),
    );
    let events = &node.shop.lock().events;
    // A block that is stamped before its parent arrives later than the file can tell.
    let is_in_order = |index: usize| {
        headers[index].time() >= headers[index - 1].time().max(headers[index - 2].time())
    };
    let mut compared = 0;
    for index in (110..270).filter(|index| is_in_order(index - 1) && is_in_order(index - 101)) {
        let txid = payment_in(&headers[index]).to_string();
        let release = events
            .iter()
            .find(|event| event["type"] == "watch.release" && event["payment"]["txid"] == txid);
        let expected = file.release(index, 30, &Policy::default(), None).unwrap();
        assert_eq!(release.unwrap()["payment"]["depth"], expected.unwrap().depth, "block {index}");
        compared += 1;
    }
    assert!(compared > 120, "{compared}");
}
