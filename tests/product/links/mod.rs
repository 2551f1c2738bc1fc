//! Links between gossip nodes that restart, go dead, are full, or share an address.

mod history;
pub(crate) mod keeper;
mod plain;
mod slow_checks;
mod wire;

use std::time::Duration;

use hashbeat_verifier::node::{Address, Config, Node};

use self::keeper::{Keeper, address_of, config, good, start_publisher, start_relay};
use self::plain::Plain;
use self::wire::Wire;
use crate::support::chain::{Sender, network};
use crate::support::process::{Process, free_port, hashbeat, json_of};
use crate::support::{block_on, wait, web};

fn wait_for_subscriber(node: &Node) {
    wait("the peer has said that it takes reports", || node.status().borrow().subscribers == 1);
}

/// Starts a publisher through `wire`, and ends it so that the far end does not notice.
/// Returns the settings with which it comes back as the same peer.
fn crash(wire: &Wire, folder: &std::path::Path, is_ready: impl Fn() -> bool) -> Config {
    let mut config = config(std::slice::from_ref(&wire.address));
    config.data_dir = Some(folder.into());
    let first = start_publisher(config.clone(), Keeper::holding(0..3));
    wait_for_subscriber(&first);
    wait("the first run has done its work", is_ready);
    wire.go_dead();
    block_on(first.stop());
    config
}

#[test]
fn an_agent_that_is_killed_has_a_peer_again_although_its_quic_connection_lingers() {
    let mut config = config(&[]);
    config.listen = vec!["/ip4/127.0.0.1/udp/0/quic-v1".parse().unwrap()];
    let (relay, _) = start_relay(config);
    let folder = tempfile::tempdir().unwrap();
    json_of(hashbeat("keygen --out key").current_dir(&folder));
    for run in ["the first run has a peer", "the second run has a peer"] {
        let arguments = format!(
            "agent --key key --data-dir data --network {} --http 127.0.0.1:0 --peer {}",
            network(),
            address_of(&relay)
        );
        let agent = Process::start(hashbeat(&arguments).current_dir(&folder));
        let url = agent.word_after("serving HTTP on ");
        wait(run, || web::metric(&url, "hashbeat_agent_peers") == 1);
    }
}

#[test]
fn a_restarted_peers_history_is_read_from_the_start() {
    let (relay, kept) = start_relay(config(&[]));
    let (wire, folder) = (Wire::to(&address_of(&relay)), tempfile::tempdir().unwrap());
    let config = crash(&wire, folder.path(), || kept.count() == 3);
    let second = start_publisher(config, Keeper::holding(10..12));
    wait("reports that are numbered from 1 again arrive", || kept.count() == 5);
    wait_for_subscriber(&second);
}

#[test]
fn a_restarted_agent_is_heard_without_dialling_again_once_its_old_connection_closes() {
    let (relay, kept) = start_relay(config(&[]));
    let (wire, folder) = (Wire::to(&address_of(&relay)), tempfile::tempdir().unwrap());
    let config = crash(&wire, folder.path(), || kept.count() == 3);
    let second = start_publisher(config, Keeper::holding([]));
    wait("it is connected", || second.status().borrow().peers == 1);
    wire.close_dead();
    wait_for_subscriber(&second);
    assert!(block_on(second.publish(good(10))));
    wait("the report arrives", || kept.count() == 4);
    assert_eq!(wire.dial_count(), 2);
}

#[test]
fn an_agent_publishes_to_a_plain_gossipsub_node() {
    let relay = Plain::start(8, |_| {});
    let agent = start_publisher(config(std::slice::from_ref(&relay.address)), Keeper::holding([]));
    wait_for_subscriber(&agent);
    assert!(block_on(agent.publish(good(1))));
    wait("the report arrives", || relay.received() == 1);
}

#[test]
fn an_agent_notices_a_dead_path_and_dials_again() {
    let (relay, kept) = start_relay(config(&[]));
    let wire = Wire::to(&address_of(&relay));
    let agent = Sender::to(network(), wire.address.clone());
    wire.go_dead();
    wait("it dials again", || wire.dial_count() > 1);
    let mut numbers = 0..;
    wait("a report arrives", || {
        agent.send(&good(numbers.next().unwrap()));
        kept.count() > 0
    });
}

#[test]
fn a_full_relay_is_dialled_ever_more_rarely() {
    let relay = Plain::start(0, |_| {});
    let wire = Wire::to(&relay.address);
    let _agent = start_publisher(config(std::slice::from_ref(&wire.address)), Keeper::holding([]));
    wait("it has tried six times", || wire.dial_count() >= 6);
    let dials = wire.dials.lock();
    // A busy machine only makes the gap longer.
    assert!(dials[5] - dials[4] >= Duration::from_secs(3), "{:?}", dials[5] - dials[4]);
}

fn discovering(peers: &[Address]) -> Config {
    let mut config = config(peers);
    config.discovery = true;
    config
}

/// Checks that a newcomer who knows only `hub` comes to dial the outside of `nat`.
fn assert_is_found_at(nat: &Wire, hub: &Node) {
    let before = nat.dial_count();
    let config = discovering(&[address_of(hub)]);
    wait("a newcomer dials the relay's outside address", || {
        let (newcomer, _) = start_relay(config.clone());
        let found = async { newcomer.status().wait_for(|status| status.peers == 2).await.is_ok() };
        _ = block_on(async { tokio::time::timeout(Duration::from_secs(5), found).await });
        nat.dial_count() > before
    });
}

#[test]
fn a_node_that_does_not_listen_dials_only_the_peers_that_it_was_given() {
    let (hub, _) = start_relay(discovering(&[]));
    let (other, _) = start_relay(discovering(&[address_of(&hub)]));
    let (remembered, folder) = (Wire::to(&address_of(&other)), tempfile::tempdir().unwrap());
    let peer_id = address_of(&other).to_string().rsplit('/').next().unwrap().to_owned();
    let saved = format!("{}/p2p/{peer_id}\n", remembered.address);
    std::fs::write(folder.path().join("peers.txt"), saved).unwrap();
    let mut config = discovering(&[address_of(&hub)]);
    config.listen.clear();
    config.data_dir = Some(folder.path().into());
    let (merchant, _) = start_relay(config);
    wait("both have reached the hub", || hub.status().borrow().mesh == 2);
    // One that listens, and comes later, has found the other by then.
    let (later, _) = start_relay(discovering(&[address_of(&hub)]));
    wait("discovery works", || later.status().borrow().peers == 2);
    assert_eq!((merchant.status().borrow().peers, remembered.dial_count()), (1, 0));
}

#[test]
fn a_relay_behind_nat_is_passed_on_at_the_address_where_it_was_reached() {
    let hub_address: Address = format!("/ip4/127.0.0.1/tcp/{}", free_port()).parse().unwrap();
    let way_out = Wire::to(&hub_address);
    let (relay, _) = start_relay(discovering(std::slice::from_ref(&way_out.address)));
    wait("the relay dials the hub only rarely", || way_out.dial_count() >= 3);
    let nat = Wire::to(&address_of(&relay));
    let mut config = discovering(std::slice::from_ref(&nat.address));
    config.listen = vec![hub_address];
    let (hub, _) = start_relay(config);
    // On its own connection, the relay tells the hub a second time where it listens.
    wait("each has reached the other", || {
        [&hub, &relay].iter().all(|node| node.status().borrow().unreached == 0)
    });
    assert_is_found_at(&nat, &hub);
}

#[test]
fn a_relay_that_nobody_has_dialled_is_passed_on_at_its_external_address() {
    let (hub, _) = start_relay(discovering(&[]));
    let inside: Address = format!("/ip4/127.0.0.1/tcp/{}", free_port()).parse().unwrap();
    let nat = Wire::to(&inside);
    let mut config = discovering(&[address_of(&hub)]);
    config.listen = vec![inside];
    config.external_addresses = vec![nat.address.clone()];
    let (relay, _) = start_relay(config);
    wait("the mesh forms", || relay.status().borrow().mesh == 1);
    assert_is_found_at(&nat, &hub);
}

#[test]
#[cfg(target_os = "linux")]
fn a_pools_sixty_four_agents_behind_one_address_are_all_heard() {
    let (relay, kept) = start_relay(config(&[]));
    // Peers on 127.0.0.1 are never penalised for sharing it.
    let nat = Wire::between([127, 0, 0, 2].into(), &address_of(&relay));
    let config = config(std::slice::from_ref(&nat.address));
    let agents: Vec<Node> =
        (0..64).map(|_| start_publisher(config.clone(), Keeper::holding([]))).collect();
    agents.iter().for_each(wait_for_subscriber);
    wait("all are connected", || relay.status().borrow().peers == 64);
    assert_eq!(relay.status().borrow().penalised, 0);
    for (number, agent) in agents.iter().enumerate() {
        assert!(block_on(agent.publish(good(number))));
    }
    wait("every report arrives", || kept.count() == 64);
}

#[test]
fn an_announcement_of_a_thousand_reports_is_taken() {
    // With no mesh it forwards nothing, and announces all that it has at each heartbeat.
    let announcer = Plain::start(8, |config| {
        config.mesh_outbound_min(0).mesh_n_low(0).mesh_n(0).mesh_n_high(0);
        config.history_length(600).history_gossip(600);
    });
    let sender = Sender::to(network(), announcer.address.clone());
    for number in 0..1000 {
        assert!(sender.send(&good(number)));
    }
    wait("the announcer has them", || announcer.received() == 1000);
    let (_relay, kept) = start_relay(config(std::slice::from_ref(&announcer.address)));
    wait("all are fetched", || kept.count() == 1000);
}

#[test]
fn a_stranger_is_banned_when_its_invalid_reports_get_it_ignored() {
    let (relay, kept) = start_relay(config(&[]));
    let forger = Sender::to(network(), address_of(&relay));
    for number in 0..20 {
        let before = *kept.refused.lock();
        forger.send(&[number]);
        if number < 3 {
            wait("the forgery is judged", || *kept.refused.lock() > before);
        }
    }
    wait("it is banned", || relay.status().borrow().banned == 1);
    assert_eq!(*kept.refused.lock(), 3);
}
