//! The subscriber's threads. Each repeats one blocking job, and must last until the subscriber stops.

use std::sync::Arc;
use std::time::Duration;

use hashbeat_verifier::internal::http::Endpoint;
use hashbeat_verifier::node::Status;
use tokio::sync::watch;

use super::config::{Config, Webhook};
use super::engine::Engine;
use super::event::QueueId;
use super::notify::queue::Queue;
use super::notify::{btcpay, webhook};
use super::sync::{Follower, PaymentFinder, RootstockFollower, follow_feed};

const TICK: Duration = Duration::from_millis(100);
const POLL_SOURCE: Duration = Duration::from_millis(200);
const POLL_DEAD_SOURCE: Duration = Duration::from_secs(1);
const FEED_TIMEOUT: Duration = Duration::from_secs(20);
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(10);

/// The configured URLs, checked. Beside the chain source, they are all that gets a request.
pub(super) struct Remotes {
    feeds: Vec<Endpoint>,
    /// Each with the most calls that it gets in a day.
    rootstock: Vec<(Endpoint, u32)>,
    webhooks: Vec<webhook::Receiver>,
    btcpay: Option<btcpay::Server>,
}

impl Remotes {
    pub(super) fn new(config: &Config) -> Result<Self, &'static str> {
        let mut remotes =
            Self { feeds: Vec::new(), rootstock: Vec::new(), webhooks: Vec::new(), btcpay: None };
        for url in &config.feeds {
            let feed = Endpoint::new(url.expose(), FEED_TIMEOUT);
            remotes.feeds.push(feed.ok_or("a feed must be an http:// or https:// URL")?);
        }
        for url in &config.rootstock {
            let endpoint = Endpoint::new(url.expose(), FEED_TIMEOUT)
                .ok_or("a Rootstock endpoint must be an http:// or https:// URL")?;
            remotes.rootstock.push((endpoint, config.rootstock_calls));
        }
        for Webhook { url, secret } in &config.webhooks {
            remotes.webhooks.push(webhook::Receiver {
                queue: QueueId::of_webhook(url),
                endpoint: Endpoint::new(url.expose(), DELIVERY_TIMEOUT)
                    .ok_or("a webhook must be an http:// or https:// URL")?,
                secret: secret.clone(),
            });
        }
        if let Some((url, api_key)) = config.btcpay.as_ref().and_then(|link| link.settle.clone()) {
            let endpoint = Endpoint::new(url.expose(), DELIVERY_TIMEOUT)
                .ok_or("BTCPay's address must be an http:// or https:// URL")?;
            remotes.btcpay = Some(btcpay::Server { endpoint, api_key });
        }
        Ok(remotes)
    }
}

/// The running threads. Dropping it tells them to stop.
#[derive(Debug)]
pub(super) struct Workers {
    pub(super) engine: Arc<Engine>,
}

impl Workers {
    pub(super) fn start(&self, gossip: watch::Receiver<Status>, remotes: Remotes, is_relay: bool) {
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
        if self.engine.source.is_some() {
            self.spawn("chain follower", follow_chain);
            if !is_relay {
                self.spawn("payment finder", find_payments);
            }
        }
        for (index, feed) in remotes.feeds.into_iter().enumerate() {
            self.spawn("feed reader", move |engine| follow_feed(engine, index, &feed));
        }
        for (index, (endpoint, calls)) in remotes.rootstock.into_iter().enumerate() {
            self.spawn("Rootstock follower", move |engine| {
                let mut follower =
                    RootstockFollower::new(endpoint, index, calls, engine.now().steady);
                while engine.signals.pause(if follower.step(engine) {
                    Duration::ZERO
                } else {
                    TICK / 2
                }) {}
            });
        }
        for webhook in remotes.webhooks {
            self.spawn("webhook sender", |engine| Queue::new(webhook).run(engine));
        }
        if let Some(server) = remotes.btcpay {
            self.spawn("BTCPay link", |engine| Queue::new(server).run(engine));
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

fn follow_chain(engine: &Arc<Engine>) {
    let Some(source) = &engine.source else { return };
    let mut follower = Follower::default();
    let mut wait = Duration::ZERO;
    while engine.signals.pause(wait) {
        wait = if follower.poll(engine, &**source) { POLL_SOURCE } else { POLL_DEAD_SOURCE };
    }
}

fn find_payments(engine: &Arc<Engine>) {
    let Some(source) = &engine.source else { return };
    let mut finder = PaymentFinder::default();
    let mut wait = Duration::ZERO;
    while engine.signals.pause(wait) {
        let result = finder.poll(engine, &**source);
        wait = match result {
            Ok(true) => Duration::ZERO,
            Ok(false) => TICK,
            Err(_) => POLL_DEAD_SOURCE,
        };
        engine.set_finder_problem(result.err());
    }
}
