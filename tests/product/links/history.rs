//! Serving and reading a history, when a disk or a peer does not do its part.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use hashbeat_verifier::MessageId;
use hashbeat_verifier::http::Server;
use hashbeat_verifier::node::{Archive, Node, feed};
use parking_lot::RwLock;

use super::keeper::{Keeper, address_of, config, good, id_of, start_publisher, start_relay};
use crate::support::chain::{Sender, network};
use crate::support::{block_on, wait, web};

/// A history with the faults that a test gives it.
#[derive(Default)]
struct Faulty {
    reports: Arc<Keeper>,
    /// Reading waits while the test holds this.
    disk: RwLock<()>,
    lists: AtomicUsize,
    withholds_first: AtomicBool,
    /// Whether every page is the first, at position 0.
    is_stuck: bool,
    panics: bool,
}

impl Archive for Faulty {
    fn list(&self, after: u64, limit: usize) -> Vec<(u64, MessageId)> {
        assert!(!self.panics, "the disk is on fire");
        self.lists.fetch_add(1, SeqCst);
        let _reading = self.disk.read();
        let page = self.reports.list(after, limit).into_iter();
        page.map(|(position, id)| (if self.is_stuck { 0 } else { position }, id)).collect()
    }

    fn last_position(&self) -> u64 {
        self.reports.last_position()
    }

    fn get(&self, id: MessageId) -> Option<Vec<u8>> {
        let is_withheld = self.withholds_first.load(SeqCst) && id == id_of(&good(0));
        self.reports.get(id).filter(|_| !is_withheld)
    }
}

/// Returns a node that serves `history`, and one that has read it again and again.
fn read_often(history: &Arc<Faulty>) -> (Node, Node, Arc<Keeper>) {
    let server = start_publisher(config(&[]), history.clone());
    let mut config = config(&[address_of(&server)]);
    config.catch_up_every = Duration::from_millis(300);
    let (reader, kept) = start_relay(config);
    wait("several rounds have passed", || history.lists.load(SeqCst) >= 5);
    (server, reader, kept)
}

#[test]
fn a_peer_that_withholds_a_report_is_not_read_to_the_end_until_it_gives_it() {
    let history = Arc::new(Faulty { reports: Keeper::holding(0..5), ..Faulty::default() });
    history.withholds_first.store(true, SeqCst);
    let (_server, reader, kept) = read_often(&history);
    assert_eq!((kept.count(), reader.status().borrow().caught_up), (4, 0));
    history.withholds_first.store(false, SeqCst);
    wait("it is read to the end", || reader.status().borrow().caught_up == 1);
    assert_eq!(kept.count(), 5);
}

#[test]
fn a_peer_whose_cursor_never_moves_is_not_read_to_the_end() {
    let history = Faulty { reports: Keeper::holding(0..5), is_stuck: true, ..Faulty::default() };
    let (_server, reader, kept) = read_often(&Arc::new(history));
    assert_eq!((kept.count(), reader.status().borrow().caught_up), (5, 0));
}

#[test]
fn gossip_flows_while_a_peers_request_waits_for_the_disk() {
    let (history, kept) = (Arc::new(Faulty::default()), Keeper::holding([]));
    let stalled = history.disk.write();
    let relay = block_on(Node::start(config(&[]), history.clone(), Some(kept.clone()))).unwrap();
    let (reader, _) = start_relay(config(&[address_of(&relay)]));
    wait("the request has reached the disk", || history.lists.load(SeqCst) > 0);
    let sender = Sender::to(network(), address_of(&relay));
    assert!(sender.send(&good(1)));
    wait("the report is taken", || kept.count() == 1);
    drop(stalled);
    wait("the request is answered", || reader.status().borrow().caught_up == 1);
}

#[test]
fn feed_readers_that_wait_for_the_disk_hold_up_no_other_route() {
    let history = Arc::new(Faulty { reports: Keeper::holding(0..5), ..Faulty::default() });
    let routes = feed::routes(network(), history.clone());
    let routes = routes.route("/health", axum::routing::get(async || "1"));
    // With one thread, a single handler that blocks would stop every route.
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(1).enable_all().build().unwrap();
    let server = Server::start("127.0.0.1:0".parse().unwrap(), routes, axum::Router::new(), None);
    let server = runtime.block_on(server).unwrap();
    let get = |path: &str| web::get(&format!("http://{}/{path}", server.address()));
    std::thread::scope(|scope| {
        let stalled = history.disk.write();
        let readers: Vec<_> = (0..12).map(|_| scope.spawn(|| get("v1/reports"))).collect();
        wait("requests have reached the disk", || history.lists.load(SeqCst) >= 4);
        assert_eq!(get("health"), 1);
        assert_eq!(history.lists.load(SeqCst), 4);
        drop(stalled);
        for reader in readers {
            assert_eq!(reader.join().unwrap()["cursor"], 5);
        }
    });
}

#[test]
fn a_node_whose_task_panics_says_why() {
    let server =
        start_publisher(config(&[]), Arc::new(Faulty { panics: true, ..Faulty::default() }));
    let ended = server.ended();
    let (reader, _) = start_relay(config(&[address_of(&server)]));
    let cause = block_on(async { tokio::time::timeout(Duration::from_secs(90), ended).await });
    assert_eq!(cause.unwrap(), "the gossip node panicked: the disk is on fire");

    let not_ended = reader.ended();
    block_on(reader.stop());
    assert_eq!(futures::FutureExt::now_or_never(not_ended), None);
}
