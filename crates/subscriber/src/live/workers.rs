//! The subscriber's threads. Each repeats one blocking job until the subscriber stops.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbeat_verifier::UnixTime;
use hashbeat_verifier::internal::http::Endpoint;
use hashbeat_verifier::node::feed::Feed;
use hashbeat_verifier::node::{Intake, Status};
use tokio::sync::watch;

use super::config::Remotes;
use super::deliveries::deliver_all;
use super::follower::Follower;
use super::shared::Shared;

const TICK: Duration = Duration::from_millis(100);
const POLL_NODE: Duration = Duration::from_millis(200);
const POLL_DEAD_NODE: Duration = Duration::from_secs(1);
const POLL_FEED: Duration = Duration::from_secs(5);

pub(super) fn start(
    shared: &Arc<Shared>,
    gossip: watch::Receiver<Status>,
    remotes: Remotes,
    is_relay: bool,
) {
    spawn(shared, move |shared| tick(shared, &gossip));
    spawn(shared, move |shared| follow_node(shared, is_relay));
    for (index, feed) in remotes.feeds.into_iter().enumerate() {
        spawn(shared, move |shared| poll_feed(shared, index, &feed));
    }
    for webhook in remotes.webhooks {
        spawn(shared, move |shared| deliver_all(shared, &webhook));
    }
    if let Some(server) = remotes.btcpay {
        spawn(shared, move |shared| deliver_all(shared, &server));
    }
}

fn spawn(shared: &Arc<Shared>, job: impl FnOnce(&Shared) + Send + 'static) {
    let shared = Arc::clone(shared);
    std::thread::spawn(move || job(&shared));
}

fn tick(shared: &Shared, gossip: &watch::Receiver<Status>) {
    while shared.pause(TICK) {
        let status = gossip.borrow().clone();
        shared.lock().tick(status, UnixTime::now());
    }
}

fn follow_node(shared: &Shared, is_relay: bool) {
    let Some(rpc) = &shared.rpc else { return };
    let mut follower = Follower::new(shared, rpc, is_relay);
    loop {
        let is_answering = follower.poll();
        if !shared.pause(if is_answering { POLL_NODE } else { POLL_DEAD_NODE }) {
            return;
        }
    }
}

fn poll_feed(shared: &Shared, index: usize, endpoint: &Endpoint) {
    let from_start = || Feed::new(endpoint.clone(), shared.network);
    let mut feed = from_start();
    let mut generation = 0;
    let mut due = Instant::now();
    let mut was_failing = false;
    while shared.pause(TICK) {
        let current = shared.generation();
        if current != generation {
            generation = current;
            feed = from_start();
            due = Instant::now();
        }
        if Instant::now() < due || !shared.is_current() {
            continue;
        }
        let result = feed.poll(shared);
        if !was_failing && let Err(error) = &result {
            tracing::warn!("cannot read the feed at {endpoint}: {error}");
        }
        was_failing = result.is_err();
        shared.lock().book.sources.polled(index, generation, result.is_ok(), Instant::now());
        due = Instant::now() + POLL_FEED;
    }
}
