//! A verdict's time, and the node's memory, as a month of reports from 20 pools comes in.

use std::time::Duration;

use hashbeat_subscriber::live::{PaymentState, Subscriber};
use hashbeat_verifier::{Header, Network, Route, Txid, UnixTime};
use rayon::prelude::*;

use crate::support::chain::{
    ORIGIN, Pool, Sender, address_of, connect, hashes, node_config, start_node, txid,
};
use crate::support::process::resident;
use crate::support::wait;
use crate::{shortest, target};

/// One hash in 1,024 is a block, so every hash is a weak share, as many as on Bitcoin.
const BITS: u32 = 0x1f3f_ffff;
const ROUND: Duration = Duration::from_secs(600);

/// Returns a node that has followed `days` of blocks and reports up to now, with a payment 6 deep.
fn follow(days: u32) -> (Subscriber, Sender, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let rounds = 144 * days;
    let mut pools: Vec<Pool> = (1..=20)
        .map(|seed| Pool { network: Network::REGTEST, bits: BITS, ..Pool::new(seed) })
        .collect();
    let mut config = node_config(folder.path(), &[]);
    config.gossip.network = Network::REGTEST;
    let find = |parent, time| hashes(parent, [0; 32], time, BITS).find(Header::is_block).unwrap();
    let mut tip = find(ORIGIN, UnixTime::now() - rounds * ROUND);
    let node = start_node(config, std::slice::from_ref(&tip));
    for height in 1..=rounds {
        let found = find(tip.id(), tip.time() + ROUND);
        let reports = pools.par_iter_mut().enumerate().flat_map_iter(|(index, pool)| {
            let mut report = |turn: u32| {
                let mut shares = pool.shares(&tip, 5);
                shares.extend((turn == 9 && index == height as usize % 20).then(|| found.clone()));
                pool.report_of(tip.id(), shares, tip.time(), 60).sign(&pool.key)
            };
            (0..10).map(&mut report).collect::<Vec<_>>()
        });
        for bytes in reports.collect::<Vec<_>>().iter() {
            node.intake().receive(bytes, Route::Gossip).unwrap();
        }
        let txids: Vec<Txid> = (height + 5 == rounds).then(txid).into_iter().collect();
        connect(&node, &found, height as usize, &txids);
        tip = found;
    }
    let peer = Sender::to(Network::REGTEST, address_of(&node));
    wait("reports count", || node.check(txid()).reporting.is_some_and(|share| share.get() > 0.99));
    (node, peer, folder)
}

pub(crate) fn thirty_days() -> Vec<bool> {
    let month = follow(30);
    let megabytes = resident(std::process::id()) / 1e6;
    let days = follow(3);
    let ask = |node: &Subscriber| assert_eq!(node.check(txid()).state, PaymentState::Release);
    let [long, short] = shortest(500, [&mut || ask(&month.0), &mut || ask(&days.0)]);
    vec![
        target(
            "a verdict's time on 30 days over that on 3",
            long / short,
            ..=1.2,
            format!("{:.0} µs against {:.0}", 1e6 * long, 1e6 * short),
        ),
        target("MB of the node after 30 days", megabytes, ..=100.0, "864,000 reports".into()),
    ]
}
