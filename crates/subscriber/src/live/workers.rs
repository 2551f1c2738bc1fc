//! The subscriber's threads. Each repeats one blocking job, and must last until the subscriber stops.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use hashbeat_verifier::http::Endpoint;
use hashbeat_verifier::node::Status;
use tokio::sync::watch;

use super::btcpay::Link;
use super::config::{ChainSourceConfig, Config};
use super::engine::Engine;
use super::notify::queue::Queue;
use super::notify::webhook;
use super::sync::{Follower, PaymentFinder, RootstockFollower, await_blocks, follow_feed};

const TICK: Duration = Duration::from_millis(100);
const LEAST_POLL_GAP: Duration = Duration::from_millis(100);
const POLL_DEAD_SOURCE: Duration = Duration::from_secs(1);
const FEED_TIMEOUT: Duration = Duration::from_secs(20);
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(30);
/// How many events a webhook is sent at once, so that one that hangs delays no other.
const SENDERS: usize = 4;

/// The configured URLs, checked. Beside the chain source, they are all that gets a request.
#[derive(Default)]
pub(super) struct Remotes {
    feeds: Vec<Endpoint>,
    rootstock: Vec<Endpoint>,
    webhooks: Vec<webhook::Receiver>,
    pub(super) btcpay: Option<Arc<Link>>,
}

impl Remotes {
    pub(super) fn new(config: &Config) -> Result<Self, &'static str> {
        let mut remotes = Self::default();
        for url in &config.feeds {
            let feed = Endpoint::new(url.expose(), FEED_TIMEOUT);
            remotes.feeds.push(feed.ok_or("a feed must be an http:// or https:// URL")?);
        }
        for url in &config.rootstock {
            let endpoint = Endpoint::new(url.expose(), FEED_TIMEOUT)
                .ok_or("a Rootstock endpoint must be an http:// or https:// URL")?;
            remotes.rootstock.push(endpoint);
        }
        for webhook in config.webhooks.iter().cloned() {
            let endpoint = Endpoint::new(webhook.url.expose(), DELIVERY_TIMEOUT)
                .ok_or("a webhook must be an http:// or https:// URL")?;
            remotes.webhooks.push(webhook::Receiver { webhook, endpoint });
        }
        let link = config.btcpay.as_ref().map(|settings| Link::new(settings, DELIVERY_TIMEOUT));
        remotes.btcpay = link.transpose()?.map(Arc::new);
        Ok(remotes)
    }
}

/// The running threads. Dropping it tells them to stop.
#[derive(Debug)]
pub(super) struct Workers {
    pub(super) engine: Arc<Engine>,
}

impl Workers {
    pub(super) fn start(&self, gossip: watch::Receiver<Status>, remotes: Remotes, config: &Config) {
        self.spawn("writer", |engine| {
            while engine.signals.await_save(TICK) {
                engine.tick();
            }
        });
        self.spawn("gossip monitor", move |engine| {
            while engine.signals.pause(TICK) {
                let status = gossip.borrow().clone();
                engine.hear(status);
            }
        });
        let source = Arc::clone(&self.engine.source);
        let engine = Arc::downgrade(&self.engine);
        let started =
            self.engine.supervisor.thread("block waiter", move || await_blocks(&engine, &*source));
        self.note_start("block waiter", started);
        // Reading the fake chain costs nothing, so it needs no gap.
        let is_fake = matches!(config.chain_source, ChainSourceConfig::Fake(_));
        let gap = if is_fake { Duration::ZERO } else { LEAST_POLL_GAP };
        let (polled, polls) = sync_channel(1);
        self.spawn("chain follower", move |engine| follow_chain(engine, gap, &polled));
        if !config.relay_only {
            self.spawn("payment finder", move |engine| find_payments(engine, &polls));
        }
        for (index, feed) in remotes.feeds.into_iter().enumerate() {
            self.spawn("feed reader", move |engine| follow_feed(engine, index, &feed));
        }
        for (index, endpoint) in remotes.rootstock.into_iter().enumerate() {
            let (calls, now) = (config.rootstock_calls, self.engine.now().steady);
            let follower = RootstockFollower::new(endpoint, index, calls, now);
            self.spawn("Rootstock follower", |engine| follow_rootstock(engine, follower));
        }
        for webhook in remotes.webhooks {
            let queue = Arc::new(Queue::new(Arc::new(webhook)));
            for queue in vec![queue; SENDERS] {
                self.spawn("webhook sender", move |engine| queue.run(engine));
            }
        }
        if let Some(link) = remotes.btcpay {
            let queue = Queue::new(link.clone());
            self.spawn("BTCPay link", move |engine| queue.run(engine));
            self.spawn("BTCPay lister", move |engine| link.keep_listing(engine));
        }
    }

    /// Starts a thread. If it cannot start, panics or returns early, no more verdicts are given.
    pub(super) fn spawn(
        &self,
        name: &'static str,
        job: impl FnOnce(&Arc<Engine>) + Send + 'static,
    ) {
        let engine = Arc::clone(&self.engine);
        let started = self.engine.supervisor.thread(name, move || {
            job(&engine);
            if !engine.signals.is_stopping() {
                engine.supervisor.fail(format!("the {name} ended early"));
            }
        });
        self.note_start(name, started);
    }

    fn note_start<T>(&self, name: &str, started: std::io::Result<T>) {
        if let Err(error) = started {
            self.engine.supervisor.fail(format!("the {name} cannot start: {error}"));
        }
    }

    /// Tells whether every thread and request has let go of the engine.
    pub(super) fn have_ended(&self) -> bool {
        Arc::strong_count(&self.engine) == 1
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.engine.stop();
    }
}

/// Polls the chain source at most once in `gap`, and tells `polled` of each poll.
fn follow_chain(engine: &Arc<Engine>, gap: Duration, polled: &SyncSender<()>) {
    let mut follower = Follower::default();
    loop {
        let wait = follower.poll(engine);
        _ = polled.try_send(());
        // Those who ask for fresh tips meanwhile share one reading.
        if !(engine.signals.pause(gap) && engine.signals.await_poll(wait)) {
            return;
        }
    }
}

fn follow_rootstock(engine: &Engine, mut follower: RootstockFollower<Endpoint>) {
    while engine.signals.pause(if follower.step(engine) { Duration::ZERO } else { TICK / 2 }) {}
}

/// Searches for payments. Each of the follower's `polls` ends a pause, since it may bring a block.
fn find_payments(engine: &Arc<Engine>, polls: &Receiver<()>) {
    let mut finder = PaymentFinder::default();
    while !engine.signals.is_stopping() {
        let result = finder.poll(engine);
        let wait = match result {
            Ok(true) => Duration::ZERO,
            Ok(false) => TICK,
            Err(_) => POLL_DEAD_SOURCE,
        };
        let has_failed = result.is_err();
        engine.set_finder_problem(result.err());
        // A source that fails is left alone for the whole pause.
        if has_failed || polls.recv_timeout(wait) == Err(RecvTimeoutError::Disconnected) {
            engine.signals.pause(wait);
        }
    }
}
