//! Real swarms on loopback.

use std::time::Duration;

use hashbeat_subscriber::live::{Config, Subscriber};
use hashbeat_verifier::node::Address;
use hashbeat_verifier::{Header, Report, Route, Secret, UnixTime};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use crate::support::chain::{
    Pool, Sender, abuse, address_of, blocks, connect, network, node_config, source_of, start_node,
    totals,
};
use crate::support::{block_on, wait, web};

struct Net {
    folder: TempDir,
    chain: Vec<Header>,
}

impl Net {
    fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), chain: blocks(12, UnixTime::now()) }
    }

    /// A recent block that is not the tip, so that reports on it are in the totals.
    fn parent(&self) -> &Header {
        &self.chain[10]
    }

    fn node(
        &self,
        name: impl ToString,
        peers: &[Address],
        change: impl FnOnce(&mut Config),
    ) -> Subscriber {
        let mut config = node_config(&self.folder.path().join(name.to_string()), peers);
        change(&mut config);
        start_node(config, &self.chain)
    }

    /// Returns a relay, and a subscriber that hears only what the relay forwards as gossip.
    fn relay_and_subscriber(&self) -> (Subscriber, Subscriber) {
        let setup = |config: &mut Config| {
            config.gossip.catch_up_every = Duration::from_secs(3600);
            config.http = Some("127.0.0.1:0".parse().unwrap());
        };
        let relay = self.node("relay", &[], setup);
        let subscriber = self.node("subscriber", &[address_of(&relay)], setup);
        wait("the mesh forms", || {
            [&relay, &subscriber].iter().all(|node| node.gossip().borrow().mesh == 1)
        });
        (relay, subscriber)
    }
}

fn api(node: &Subscriber, path: &str) -> serde_json::Value {
    web::get(&format!("http://{}/v1/{path}", node.http_address().unwrap()))
}

#[test]
fn forged_replayed_and_resigned_reports_add_no_work_and_are_not_forwarded() {
    let net = Net::new();
    let mut pool = Pool::new(1);
    let (relay, subscriber) = net.relay_and_subscriber();
    let [honest, forger, thief] = [(); 3].map(|()| Sender::to(network(), address_of(&relay)));
    let real = pool.report(net.parent(), 5);
    let forged = Report::decode(&real, network()).unwrap().sign(&Pool::new(2).key);

    forger.send(&forged);
    wait("the forgery is refused", || api(&relay, "status")["reports"]["bad-signature"] == 1);
    honest.send(&real);
    wait("the real report arrives after its forged copy", || totals(&subscriber) == (1, 5));
    thief.send(&real);
    thief.send(&Pool::new(3).steal(&real));
    thief.send(&pool.report(net.parent(), 1));
    wait("the thief's last message arrives", || totals(&subscriber).0 == 2);

    assert_eq!((totals(&relay), totals(&subscriber)), ((2, 6), (2, 6)));
    assert_eq!(api(&relay, "status")["reports"]["header-reused"], 1);
    assert_eq!(api(&subscriber, "status")["reports"], serde_json::json!({ "accepted": 2 }));
    wait("only the forger is penalised", || relay.gossip().borrow().penalised == 1);
}

#[test]
fn a_listed_pool_gets_its_shares_back_from_a_thief_who_came_first() {
    let net = Net::new();
    let mut pool = Pool::new(1);
    let node =
        net.node("node", &[], |config| config.pools.add_key(pool.key.pool_key(), "Owner").unwrap());
    let real = pool.report(net.parent(), 5);
    for bytes in [Pool::new(2).steal(&real), real] {
        node.intake().receive(&bytes, Route::Gossip).unwrap();
    }
    let pools =
        node.with_evidence(|evidence| evidence.pools_at(11, 5, &Default::default())).unwrap();
    assert_eq!(pools.iter().find(|pool| pool.name == "Owner").unwrap().estimate.shares, 5);
    assert_eq!(totals(&node).1, 5);
}

#[test]
fn a_flood_of_a_hundred_times_the_honest_traffic_changes_nothing() {
    // Without forgeries the flooder is never graylisted, and only its budget stops it.
    for kinds in [5, 3] {
        let net = Net::new();
        let mut pool = Pool::new(1);
        let (relay, subscriber) = net.relay_and_subscriber();
        let [honest, flooder] = [(); 2].map(|()| Sender::to(network(), address_of(&relay)));
        for round in 0..30 {
            let real = pool.report(net.parent(), 3);
            assert!(honest.send(&real));
            wait("the honest report arrives", || totals(&subscriber).0 == u64::from(round) + 1);
            for index in 100 * round..100 * round + 100 {
                flooder.send(&abuse(5 * index + index % kinds, &real, &net.chain[0]));
            }
        }
        let status = || relay.gossip().borrow().clone();
        wait("the flooder is shut out", || {
            if kinds == 5 {
                status().penalised + status().banned == 1
            } else {
                status().banned == 1
            }
        });
        assert_eq!((totals(&relay), totals(&subscriber)), ((30, 90), (30, 90)));
        drop(flooder);
        wait("no honest peer is penalised", || (status().peers, status().penalised) == (2, 0));
        assert_eq!((status().mesh, subscriber.gossip().borrow().penalised), (1, 0));
    }
}

#[test]
fn proof_of_two_reports_for_one_slot_is_kept_and_passed_on() {
    let net = Net::new();
    let mut pool = Pool::new(1);
    let (relay, subscriber) = net.relay_and_subscriber();
    let versions = [pool.report(net.parent(), 2), Pool::new(1).report(net.parent(), 0)];
    let sender = Sender::to(network(), address_of(&relay));
    for bytes in &versions {
        sender.send(bytes);
    }
    wait("the alert is raised", || api(&subscriber, "alerts").to_string().contains("equivocation"));
    block_on(subscriber.stop());
    let subscriber =
        net.node("subscriber", &[], |config| config.http = Some("127.0.0.1:0".parse().unwrap()));
    assert_eq!(
        api(&subscriber, "equivocations")["equivocations"][0]["reports"],
        serde_json::json!(versions.map(hex::encode))
    );
}

#[test]
fn a_new_node_catches_up_in_pages_and_late_reports_keep_their_own_time() {
    let net = Net::new();
    let mut pool = Pool::new(1);
    let listed =
        |config: &mut Config| config.pools.add_key(Pool::new(1).key.pool_key(), "Pool").unwrap();
    let old = net.node("old", &[], listed);
    for parent in &net.chain[..11] {
        for _ in 0..200 {
            let bytes = pool
                .report_of(parent.id(), pool.shares(parent, 1), parent.time(), 3)
                .sign(&pool.key);
            old.intake().receive(&bytes, Route::CatchUp).unwrap();
        }
    }
    let new = net.node("new", &[address_of(&old)], listed);
    wait("it has every report", || totals(&new) == (2200, 2200));
    let by_minima = hashbeat_subscriber::Estimator::new(hashbeat_subscriber::Method::MinHash);
    let [before, after] = [&old, &new].map(|node| {
        node.with_evidence(|evidence| evidence.group_at(&["Pool".into()], 3, 3, &by_minima))
            .unwrap()
            .hash_rate
    });
    // The lowest of four hashes in 3 s is 1/8 of the hash space on average.
    assert!(
        before == after && (2.4..3.0).contains(&after.to_hashes_per_second()),
        "{before} {after}"
    );
}

#[test]
fn reports_that_were_refused_while_the_chain_lagged_are_fetched_again() {
    let net = Net::new();
    let relay = net.node("relay", &[], |config| config.http = Some("127.0.0.1:0".parse().unwrap()));
    let mut pool = Pool::new(1);
    // More than can wait for their parent.
    for _ in 0..600 {
        relay.intake().receive(&pool.report(net.parent(), 1), Route::Gossip).unwrap();
    }
    for source in ["peer", "feed"] {
        // A node that starts without these blocks reads the history again once it has them.
        let mut config = node_config(&net.folder.path().join(source), &[]);
        block_on(start_node(config.clone(), &net.chain[..10]).stop());
        config.http = Some("127.0.0.1:0".parse().unwrap());
        if source == "peer" {
            config.gossip.peers.push(address_of(&relay));
        } else {
            let url = format!("http://{}/v1/reports", relay.http_address().unwrap());
            config.feeds.push(Secret::new(url));
        }
        let (chain, node) = (source_of(&config), start_node(config, &net.chain[..10]));
        wait("all are refused", || api(&node, "status")["reports"]["unknown-parent"] == 600);
        net.chain[10..].iter().for_each(|header| connect(&node, &chain, header, &[]));
        wait(source, || totals(&node) == (600, 600));
    }
}

#[test]
fn a_report_that_waited_for_its_parent_is_forwarded() {
    let net = Net::new();
    let mut config = node_config(&net.folder.path().join("relay"), &[]);
    config.http = Some("127.0.0.1:0".parse().unwrap());
    let (source, relay) = (source_of(&config), start_node(config, &net.chain[..10]));
    let subscriber = net.node("subscriber", &[address_of(&relay)], |config| {
        config.gossip.catch_up_every = Duration::from_secs(3600);
    });
    wait("only gossip can bring it reports", || {
        relay.gossip().borrow().mesh == 1 && subscriber.gossip().borrow().caught_up == 1
    });
    let sender = Sender::to(network(), address_of(&relay));
    assert!(sender.send(&Pool::new(1).report(net.parent(), 3)));
    wait("it waits", || api(&relay, "status")["reports"]["unknown-parent"] == 1);
    connect(&relay, &source, net.parent(), &[]);
    wait("it is forwarded", || totals(&subscriber) == (1, 3));
}

#[test]
fn feeds_carry_reports_without_gossip() {
    let net = Net::new();
    let mut pool = Pool::new(1);
    let relay = net.node("relay", &[], |config| {
        config.relay_only = true;
        config.http = Some("127.0.0.1:0".parse().unwrap());
    });
    for _ in 0..300 {
        relay.intake().receive(&pool.report(net.parent(), 2), Route::Gossip).unwrap();
    }
    for path in ["reports", "reports.atom"] {
        let url = format!("http://{}/v1/{path}", relay.http_address().unwrap());
        let reader = net.node(path, &[], |config| config.feeds = vec![Secret::new(url)]);
        wait(path, || totals(&reader) == (300, 600));
    }
}

#[test]
fn peers_are_found_over_quic_and_dns_and_remembered_across_a_restart() {
    let net = Net::new();
    let discover = |config: &mut Config| config.gossip.discovery = true;
    let hub = net.node("hub", &[], |config| {
        discover(config);
        config.gossip.listen.push("/ip4/127.0.0.1/udp/0/quic-v1".parse().unwrap());
    });
    let addresses: Vec<String> =
        hub.gossip().borrow().addresses.iter().map(Address::to_string).collect();
    let with = |part: &str| addresses.iter().find(|address| address.contains(part)).unwrap();
    let first = net.node("first", &[with("quic").parse().unwrap()], discover);
    wait("QUIC connects", || first.gossip().borrow().mesh == 1);
    let by_name = with("tcp").replace("/ip4/127.0.0.1", "/dns4/localhost");
    let second = net.node("second", &[by_name.parse().unwrap()], discover);
    wait("the second finds the first", || second.gossip().borrow().peers == 2);
    wait("a peer is remembered", || net.folder.path().join("second/peers.txt").exists());

    let peer_id =
        |node: &Subscriber| address_of(node).to_string().rsplit('/').next().map(str::to_owned);
    let identity = peer_id(&second);
    block_on(second.stop());
    let second = net.node("second", &[], discover);
    assert_eq!(peer_id(&second), identity);
    wait("it reconnects with no peer configured", || second.gossip().borrow().peers > 0);
}

#[test]
fn fifty_swarms_agree_after_a_partition_heals_and_a_third_restart() {
    let net = Net::new();
    let mut random = Xoshiro256PlusPlus::seed_from_u64(7);
    // Two halves, in each of which a node dials two earlier ones. Only the last node joins them.
    let mut edges: Vec<(usize, usize)> = Vec::new();
    for node in (0..49).filter(|node| node % 25 > 0) {
        edges.extend([(); 2].map(|()| (node, random.random_range(node - node % 25..node))));
    }
    edges.extend([(49, 0), (49, 25)]);
    let mut nodes: Vec<Option<Subscriber>> = (0..50).map(|_| None).collect();
    let start = |nodes: &mut [Option<Subscriber>], index: usize| {
        let neighbours = edges
            .iter()
            .filter_map(|&(a, b)| [(a, b), (b, a)].into_iter().find(|(from, _)| *from == index));
        let mut peers: Vec<Address> =
            neighbours.filter_map(|(_, to)| nodes[to].as_ref().map(address_of)).collect();
        peers.dedup();
        nodes[index] = Some(net.node(index, &peers, |_| {}));
    };
    let mut pools = [Pool::new(1), Pool::new(2)];
    let mut publish = |nodes: &[Option<Subscriber>], pool: usize, at: usize| {
        let sender = Sender::to(network(), address_of(nodes[at].as_ref().unwrap()));
        for _ in 0..10 {
            assert!(sender.send(&pools[pool].report(net.parent(), 2)));
        }
        sender
    };
    let agree = |nodes: &[Option<Subscriber>], reports: u64| {
        wait(&format!("all hold {reports} reports"), || {
            nodes.iter().flatten().all(|node| totals(node) == (reports, 2 * reports))
        });
    };

    for index in 0..49 {
        start(&mut nodes, index);
    }
    let _senders = [publish(&nodes, 0, 24), publish(&nodes, 1, 48)];
    agree(&nodes, 10);
    start(&mut nodes, 49);
    agree(&nodes, 20);

    let third = || (1..50).step_by(3);
    for index in third() {
        block_on(nodes[index].take().unwrap().stop());
    }
    let _sender = publish(&nodes, 0, 0);
    for index in third() {
        start(&mut nodes, index);
    }
    agree(&nodes, 30);
    let rate = |node: &Subscriber| {
        node.with_evidence(|evidence| evidence.estimate(11, &Default::default())).unwrap()
    };
    assert!(nodes.iter().flatten().all(|node| rate(node) == rate(nodes[0].as_ref().unwrap())));
}
