//! Whom the client may dial. Nothing here opens a socket.

use std::net::IpAddr;

use bitcoin::Network;

use crate::live::backend::p2p::dial::AddressBook;
use crate::live::backend::p2p::fault::Fault;
use crate::live::backend::p2p::params::{NetworkParams, work_of};
use crate::live::backend::p2p::plan::{Origin, Plan};
use crate::live::peer_config::BitcoinPeers;

fn origins(config: &BitcoinPeers) -> Result<Vec<String>, &'static str> {
    let name = |origin| match origin {
        Origin::Named(address) => address.to_string(),
        Origin::Seed(seed) => seed.to_owned(),
    };
    Ok(Plan::new(config, Network::Bitcoin)?.origins.into_iter().map(name).collect())
}

#[test]
fn named_peers_are_the_only_ones_and_each_counts_once() {
    let given = ["127.0.0.1", "127.0.0.1:8333", "::1", "[::1]", "[::1]:9", " Node.invalid:7"];
    let expected = ["127.0.0.1:8333", "[::1]:8333", "[::1]:9", "node.invalid:7"];
    assert_eq!(origins(&BitcoinPeers::named(given)).unwrap(), expected);
    for bad in ["", "8333", ":8333", "a:", "a:0", "a:70000", "http://a:1", "a b", "/ip4/::1"] {
        assert!(origins(&BitcoinPeers::named([bad])).unwrap_err().contains("HOST:PORT"), "{bad}");
    }
    let onion = BitcoinPeers::named(["example.onion"]);
    assert!(origins(&onion).unwrap_err().contains("--bitcoin-proxy"));
    assert!(origins(&onion.through_proxy(([127, 0, 0, 1], 1).into())).is_ok());
}

#[test]
fn each_mainnet_seed_supplies_one_peer() {
    assert_eq!(
        origins(&BitcoinPeers::from_dns_seeds()).unwrap(),
        NetworkParams::of(Network::Bitcoin).seeds
    );
}

#[test]
fn the_public_signets_challenge_keeps_its_minimum_work() {
    let public = "512103ad5e0edad18cb1f0fc0d28a3d4f1f3e445640337489abb10404f2d1e086be430210359ef50\
                  21964fe22d6f8e05b2463c9540ce96883fe3b278760f048f5189f2e6c452ae";
    assert!(NetworkParams::of_signet(&hex::decode(public).unwrap()).minimum_work > work_of(0));
    assert_eq!(NetworkParams::of_signet(&[0x51]).minimum_work, work_of(0));
}

#[test]
fn found_peers_are_public_in_unrelated_ranges_and_not_those_that_misbehaved() {
    let mut book = AddressBook::default();
    let claims = |book: &mut AddressBook, slot, ip: &str| {
        book.claim(slot, &[ip.parse::<IpAddr>().unwrap()]).is_some()
    };
    for local in
        ["127.0.0.1", "10.0.0.1", "169.254.1.1", "0.0.0.0", "::1", "fd00::1", "::ffff:10.0.0.1"]
    {
        assert!(!claims(&mut book, 0, local), "{local}");
    }
    assert!(claims(&mut book, 0, "192.0.2.1") && claims(&mut book, 1, "2001:db8::1"));
    for related in ["192.0.2.2", "::ffff:192.0.2.2", "2001:db8:ffff::1"] {
        assert!(!claims(&mut book, 2, related), "{related}");
    }
    book.release(0, &Fault::Closed);
    assert!(claims(&mut book, 0, "192.0.2.1"));
    book.release(0, &Fault::Flood);
    assert!(!claims(&mut book, 0, "192.0.2.1") && claims(&mut book, 0, "192.0.2.2"));
}
