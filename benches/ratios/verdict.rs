//! A verdict's time, and the node's memory, as a month of reports from 20 pools comes in.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hashbeat_subscriber::live::{PaymentState, Subscriber, WatchRequest, occupy_disk};
use hashbeat_verifier::{Header, Network, Route, Txid, UnixTime};
use rayon::prelude::*;

use crate::support::chain::{
    ORIGIN, Pool, Sender, address_of, connect, hashes, source_of, start_node, txid,
};
use crate::support::process::resident;
use crate::support::{wait, web};
use crate::{config_of, shortest, target, url};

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
    let mut config = config_of(folder.path());
    config.gossip.network = Network::REGTEST;
    for (index, pool) in pools.iter().enumerate() {
        config.pools.add_key(pool.key.pool_key(), &format!("Pool {index}")).unwrap();
    }
    let find = |parent, time| hashes(parent, [0; 32], time, BITS).find(Header::is_block).unwrap();
    let mut tip = find(ORIGIN, UnixTime::now() - rounds * ROUND);
    let (source, node) = (source_of(&config), start_node(config, std::slice::from_ref(&tip)));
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
        connect(&node, &source, &found, &txids);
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

/// Asks for a verdict over HTTP, while a shop adds a watch and a pool reports every 20 ms.
pub(crate) fn slow_disk() -> Vec<bool> {
    let (node, _peer, _folder) = follow(1);
    let url = url(&node, &format!("payments/{}", txid()));
    let tip = node.with_evidence(|evidence| evidence.blocks().best().last().unwrap().id());
    let mut pool = Pool { network: Network::REGTEST, bits: BITS, ..Pool::new(1) };
    let client = web::client();
    let mut p99 = |delay: u64| {
        let is_done = AtomicBool::new(false);
        let repeat = |job: &mut dyn FnMut()| {
            while !is_done.load(Relaxed) {
                job();
                std::thread::sleep(Duration::from_millis(20));
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(|| repeat(&mut || occupy_disk(&node, Duration::from_millis(delay))));
            scope.spawn(|| {
                repeat(&mut || {
                    _ = node.watch(&WatchRequest::new(Txid::from_bytes([1; 32]))).unwrap()
                })
            });
            scope.spawn(|| {
                repeat(&mut || {
                    let report =
                        pool.report_of(tip, Vec::new(), UnixTime::now(), 0).sign(&pool.key);
                    node.intake().receive(&report, Route::Gossip).unwrap();
                });
            });
            // A stall delays only one request, so they come slowly enough for that to show.
            let ask = |_| {
                std::thread::sleep(Duration::from_millis(5));
                let started = Instant::now();
                let answer = client.get(&url).call().unwrap().body_mut().read_to_string().unwrap();
                assert!(answer.contains(r#""state":"release""#), "{answer}");
                started.elapsed().as_secs_f64()
            };
            let mut times: Vec<f64> = (0..1000).map(ask).collect();
            is_done.store(true, Relaxed);
            times.sort_by(f64::total_cmp);
            times[990]
        })
    };
    let [usual, slow] = [0, 200].map(&mut p99);
    vec![target(
        "a verdict request's p99 with 200 ms writes over its usual one",
        slow / usual,
        ..=2.0,
        format!("{:.0} µs against {:.0}", 1e6 * slow, 1e6 * usual),
    )]
}
