//! The stores that earlier releases wrote, opened beside the chain that they were following.

use std::collections::BTreeSet;

use hashbeat_verifier::{Chain, Header, Txid};
use rusqlite::Connection;
use serde_json::Value;

use super::node::Node;
use crate::live::invoice::InvoiceState::{Expired, Release, Unconfirmed, Unseen};
use crate::live::payment::PaymentState;

/// Returns a node on a copy of a fixture, and the ids of the events that were queued in that.
fn open(fixture: &str, network: &str) -> (Node, BTreeSet<String>) {
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("hashbeat.sqlite");
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/fixtures");
    std::fs::copy(format!("{fixtures}/{fixture}/hashbeat.sqlite"), &copy).unwrap();
    let old = Connection::open(&copy).unwrap();
    let column = |sql: &str| -> Vec<String> {
        let mut statement = old.prepare(sql).unwrap();
        statement.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    };
    let read = |text: &String| Chain::Bitcoin.read(&hex::decode(text).unwrap()).unwrap();
    let headers: Vec<Header> =
        column("SELECT hex(header) FROM headers ORDER BY height").iter().map(read).collect();
    let queued = column("SELECT body ->> '$.id' FROM deliveries WHERE target != 'btcpay'");
    let now = column("SELECT max(time_ms) || '' FROM deliveries")[0].parse().unwrap();
    drop(old);

    let mut node = Node::at(network.parse().unwrap(), headers[0].clone(), 0, |_| {});
    headers.into_iter().for_each(|header| node.chain.add(header, Vec::new()));
    node.chain.0.lock().hides_mempool = true;
    node.config.data_dir = folder.path().into();
    node.config.policy = crate::Policy::default();
    node.folder = folder;
    node.has_peer = false;
    node.shop.lock().refuses = Some(String::new());
    node.restart_at(hashbeat_verifier::UnixTime::from_millis(now));
    node.wait(11);
    (node, queued.into_iter().collect())
}

/// Lets the shop take what waits, and returns the events that are not alerts.
fn deliver(node: &mut Node) -> Vec<Value> {
    node.shop.lock().refuses = None;
    node.restart();
    node.wait(11);
    let events = node.shop.lock().events.clone();
    events.into_iter().filter(|event| event["type"] != "alert").collect()
}

fn ids(events: &[Value], field: &str) -> BTreeSet<String> {
    events.iter().filter_map(|event| Some(event[field].as_str()?.into())).collect()
}

#[test]
fn each_queued_event_of_versions_1_and_3_is_delivered_or_corrected_under_its_id() {
    for (fixture, network) in [("v1/store", "regtest/64"), ("v3/store", "regtest")] {
        let (mut node, queued) = open(fixture, network);
        let events = deliver(&mut node);
        assert!(queued.is_subset(&(&ids(&events, "id") | &ids(&events, "corrects"))), "{events:?}");
    }
}

#[test]
fn every_kind_of_order_in_version_3_goes_on_as_it_stood() {
    let (mut node, queued) = open("v3-orders", "regtest");
    let invoices = node.ask(|engine| engine.invoices(None, (0, 9))).unwrap();
    let stood: Vec<_> =
        invoices.iter().map(|it| (it.label.as_deref().unwrap(), it.state, it.stands)).collect();
    assert_eq!(
        stood,
        [
            ("expired", Expired, false),
            ("queued", Release, false),
            ("in mempool", Unconfirmed, false),
            ("open", Unseen, false),
            ("standing", Release, true)
        ]
    );
    let watches = node.ask(|engine| engine.watches((0, 9))).unwrap();
    let stood: Vec<_> =
        watches.iter().map(|it| (it.labels.join(" "), it.state, it.stands)).collect();
    let expected = [
        ("Pending", PaymentState::Waiting, false),
        ("Queued", PaymentState::Release, false),
        ("Done", PaymentState::Release, true),
        ("first second", PaymentState::Release, true),
    ];
    assert_eq!(stood, expected.map(|(labels, state, stands)| (labels.into(), state, stands)));

    // Nothing is announced again, and the cancelled invoice keeps its output.
    assert_eq!(ids(&deliver(&mut node), "id"), queued);
    let cancelled = node.engine().read(|state, _| {
        state.book.active().find(|order| order.is_deleted).map(|order| order.parts[0].txid)
    });
    let credits = |txid: Txid| node.engine().read_store(|store| store.credits(txid)).unwrap();
    assert_eq!(credits(cancelled.unwrap()).len(), 1);
}
