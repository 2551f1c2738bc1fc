//! Verifying, storing and carrying reports.

use std::hint::black_box;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use ed25519_dalek::{Signature, VerifyingKey};
use futures::StreamExt;
use hashbeat_subscriber::live::Subscriber;
use hashbeat_verifier::node::Address;
use hashbeat_verifier::*;
use libp2p::swarm::SwarmEvent;
use libp2p::{gossipsub, noise, tcp, yamux};

use crate::support::chain::{
    BITS, Pool, Sender, address_of, blocks, hashes, network, node_config, start_node, totals, txid,
};
use crate::support::{block_on, wait};
use crate::{bare_share_hashes, sha256d, shortest, target};

/// With 20 pools at Bitcoin's pace, a report has about this many weak shares.
pub(crate) const SHARES: usize = 5;

/// Returns the pool's next report, with a 300-byte coinbase and 12 Merkle levels.
fn committed(pool: &mut Pool, parent: &Header) -> Vec<u8> {
    let mut report = pool.report_of(parent.id(), pool.shares(parent, SHARES), parent.time(), 0);
    let mut coinbase = [
        &[2, 0, 0, 0, 1][..],
        &[0; 32],
        &[0xff; 4],
        &Commitment::new(report.parent, report.stream, report.link).to_full_bytes(),
    ]
    .concat();
    coinbase.resize(300, 0);
    let proof = CoinbaseProof { coinbase, branch: vec![[7; 32]; 12] };
    let header =
        hashes(parent.id(), merkle_root(&proof.coinbase, &proof.branch), parent.time(), BITS)
            .find(|header| network().is_weak(header));
    report.lowest = Lowest::Share(header.unwrap(), Some(proof));
    pool.last.insert(report).sign(&pool.key)
}

fn check_signature(key: &[u8; 32], report: &[u8]) {
    let signed = [b"hashbeat/1/report\0", &report[..report.len() - 66]].concat();
    VerifyingKey::from_bytes(key)
        .unwrap()
        .verify_strict(&signed, &Signature::from_bytes(report.last_chunk().unwrap()))
        .unwrap();
}

pub(crate) fn verify() -> Vec<bool> {
    let chain = blocks(2, UnixTime::now());
    let mut pool = Pool::new(1);
    let raw: Vec<u8> = chain.iter().flat_map(|header| header.as_bytes().to_vec()).collect();
    let view = hashbeat_subscriber::headers::read(&raw[..], Chain::Bitcoin).unwrap().blocks;
    let reports = (0..200).map(|_| committed(&mut pool, &chain[1])).collect::<Vec<_>>();
    let key = pool.key.pool_key();
    let mut ours = || {
        let mut gate = Gate::new(network(), []);
        for bytes in &reports {
            black_box(gate.admit(bytes, Route::Gossip, &view, UnixTime::now()).unwrap());
        }
    };
    let mut bare = || {
        for bytes in &reports {
            check_signature(key.as_bytes(), bytes);
            bare_share_hashes(&[1; 300]);
            for _ in 1..SHARES {
                black_box(sha256d(&[1; 80]));
            }
        }
    };
    let [ours, bare] = shortest(60, [&mut ours, &mut bare]);
    vec![target(
        "verifying a report over its signature and hashes",
        ours / bare,
        ..=1.25,
        format!("{:.1} µs against {:.1}", 5000.0 * ours, 5000.0 * bare),
    )]
}

/// Starts a gossipsub node that checks one signature a message and counts them.
fn bare_node(key: PoolKey, count: Arc<AtomicU64>) -> Address {
    block_on(async {
        let config = gossipsub::ConfigBuilder::default()
            .validate_messages()
            .validation_mode(gossipsub::ValidationMode::Anonymous)
            .max_transmit_size(200_000)
            .message_id_fn(|message| message.data[message.data.len() - 20..].to_vec().into())
            .build();
        let gossip: gossipsub::Behaviour =
            gossipsub::Behaviour::new(gossipsub::MessageAuthenticity::Anonymous, config.unwrap())
                .unwrap();
        let builder = libp2p::SwarmBuilder::with_new_identity().with_tokio().with_tcp(
            tcp::Config::default(),
            noise::Config::new,
            yamux::Config::default,
        );
        let builder = builder.unwrap().with_behaviour(|_| gossip).unwrap();
        let mut swarm = builder
            .with_swarm_config(|config| {
                config.with_idle_connection_timeout(Duration::from_secs(60))
            })
            .build();
        swarm.behaviour_mut().subscribe(&gossipsub::IdentTopic::new(network().topic())).unwrap();
        swarm.listen_on("/ip4/127.0.0.1/tcp/0".parse().unwrap()).unwrap();
        let SwarmEvent::NewListenAddr { address, .. } = swarm.select_next_some().await else {
            panic!("it does not listen")
        };
        tokio::spawn(async move {
            loop {
                if let SwarmEvent::Behaviour(gossipsub::Event::Message {
                    propagation_source,
                    message_id,
                    message,
                }) = swarm.select_next_some().await
                {
                    check_signature(key.as_bytes(), &message.data);
                    swarm.behaviour_mut().report_message_validation_result(
                        &message_id,
                        &propagation_source,
                        gossipsub::MessageAcceptance::Accept,
                    );
                    count.fetch_add(1, Relaxed);
                }
            }
        });
        address.to_string().parse().unwrap()
    })
}

/// Sends as fast as the receiver takes them, with at most 512 on the way, and returns the rate.
fn pour(reports: &[Vec<u8>], to: Address, has_arrived: impl Fn(usize) -> bool) -> f64 {
    let sender = Sender::to(network(), to);
    let started = Instant::now();
    let await_arrival = |index: usize| {
        while !has_arrived(index) {
            assert!(started.elapsed().as_secs() < 60, "a report was lost");
            std::thread::sleep(Duration::from_micros(500));
        }
    };
    for (number, batch) in reports.chunks(256).enumerate() {
        (256 * number).checked_sub(257).into_iter().for_each(await_arrival);
        block_on(futures::future::join_all(
            batch.iter().map(|bytes| sender.0.publish(bytes.clone())),
        ));
    }
    await_arrival(reports.len() - 1);
    reports.len() as f64 / started.elapsed().as_secs_f64()
}

pub(crate) fn node(chain: &[Header], peers: &[Address]) -> (Subscriber, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let mut config = node_config(folder.path(), peers);
    config.gossip.catch_up_every = Duration::from_secs(20);
    (start_node(config, chain), folder)
}

pub(crate) fn throughput() -> Vec<bool> {
    let chain = blocks(8, UnixTime::now());
    let mut pool = Pool::new(1);
    let reports: Vec<Vec<u8>> =
        (0..12_000).map(|index| pool.report(&chain[1 + index / 2000], SHARES)).collect();
    let ids: Vec<MessageId> =
        reports.iter().map(|bytes| MessageId::new(&network().topic(), bytes)).collect();
    let mut ours = 0_f64;
    let mut bare = 0_f64;
    for _ in 0..3 {
        let count = Arc::<AtomicU64>::default();
        bare =
            bare.max(pour(&reports, bare_node(pool.key.pool_key(), Arc::clone(&count)), |index| {
                count.load(Relaxed) > index as u64
            }));
        let (subscriber, _folder) = node(&chain, &[]);
        let intake = subscriber.intake();
        // Deleting a watch is a transaction, and so waits until every report is on disk.
        let is_stored = |index| index + 1 < ids.len() || subscriber.unwatch(txid()).is_ok();
        ours = ours.max(pour(&reports, address_of(&subscriber), |index| {
            intake.has(ids[index]) && is_stored(index)
        }));
        assert_eq!(totals(&subscriber).0, 12_000);
    }
    vec![target(
        "reports verified and stored a second over a bare node's",
        ours / bare,
        0.9..,
        format!("{ours:.0} against {bare:.0}"),
    )]
}

/// Counts the TCP payload both ways on one mesh link, with each report sent on its own.
pub(crate) fn wire() -> Vec<bool> {
    const REPORTS: u64 = 300;
    const REPORTS_A_SECOND: f64 = 0.35;
    let chain = blocks(3, UnixTime::now());
    let measure = |(form, limit): (&str, f64)| {
        let ((relay, _folder), listener, bytes) = (
            node(&chain, &[]),
            TcpListener::bind("127.0.0.1:0").unwrap(),
            Arc::<AtomicU64>::default(),
        );
        let port: u16 = address_of(&relay).to_string().split('/').nth(4).unwrap().parse().unwrap();
        let (subscriber, _folder) = node(
            &chain,
            &[format!("/ip4/127.0.0.1/tcp/{}", listener.local_addr().unwrap().port())
                .parse()
                .unwrap()],
        );
        let ends = (listener.accept().unwrap().0, TcpStream::connect(("127.0.0.1", port)).unwrap());
        for (from, to) in [(&ends.0, &ends.1), (&ends.1, &ends.0)] {
            let mut from = from.try_clone().unwrap();
            let mut to = to.try_clone().unwrap();
            let bytes = Arc::clone(&bytes);
            let mut buffer = [0; 8192];
            std::thread::spawn(move || {
                while let Ok(read @ 1..) = from.read(&mut buffer) {
                    bytes.fetch_add(read as u64, Relaxed);
                    _ = to.write_all(&buffer[..read]);
                }
            });
        }
        wait("the mesh forms", || {
            [&relay, &subscriber].iter().all(|node| node.gossip().borrow().mesh == 1)
        });
        let sender = Sender::to(network(), address_of(&relay));
        let mut pool = Pool::new(1);
        let mut payload = 0;
        let before = bytes.load(Relaxed);
        for sent in 1..=REPORTS {
            let report = if form == "linked" {
                pool.report(&chain[1], SHARES)
            } else {
                committed(&mut pool, &chain[1])
            };
            payload += report.len() as u64;
            sender.send(&report);
            wait("the report arrives", || totals(&subscriber).0 == sent);
        }
        let [payload, carried] =
            [payload, bytes.load(Relaxed) - before].map(|total| total as f64 / REPORTS as f64);
        let detail = format!(
            "{payload:.0} bytes a report, {carried:.0} on the wire: {:.3} KB/s",
            carried * REPORTS_A_SECOND / 1000.0
        );
        target(
            &format!("KB/s of {form} payload with 20 pools"),
            payload * REPORTS_A_SECOND / 1000.0,
            ..=limit,
            detail,
        )
    };
    [("linked", 0.3), ("committed", 0.7)].map(measure).into()
}
