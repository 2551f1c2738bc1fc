//! A merchant's node whose threads the test takes turns for.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hashbeat_verifier::node::Status;
use hashbeat_verifier::{BlockId, Header, Network, Route, Txid, UnixTime};
use parking_lot::Mutex;
use serde_json::Value;

use super::miners::{Mined, Miners, key, network};
use crate::live::clock::{Clock, Moment};
use crate::live::config::{ChainSourceConfig, Config, Webhook};
use crate::live::engine::Engine;
use crate::live::event::QueueId;
use crate::live::fake_chain::FakeChain;
use crate::live::notify::queue::{DeliveryError, Destination, Queue};
use crate::live::notify::webhook;
use crate::live::orders::WatchRequest;
use crate::live::payment::Payment;
use crate::live::reports::Source;
use crate::live::store::Delivery;
use crate::live::sync::{Follower, PaymentFinder};
use crate::{Estimate, Estimator, Policy, Verdict};

/// Shorter than the default, so that the tests are quick.
pub(super) const PRE_WINDOW: usize = 40;

/// A difficulty period begins here, in which the subsidy is 3.125 BTC.
pub(super) const MAIN_HEIGHT: u64 = 889_056;

#[derive(Debug)]
struct HandClock {
    truth: Mutex<Moment>,
    /// The seconds by which the date is wrong.
    error: AtomicI64,
}

impl Clock for HandClock {
    fn now(&self) -> Moment {
        let Moment { wall, steady } = *self.truth.lock();
        let shown = wall.to_millis().saturating_add_signed(1000 * self.error.load(Relaxed));
        Moment { wall: UnixTime::from_millis(shown), steady }
    }
}

/// A shop's receiver of webhooks.
#[derive(Debug, Default)]
pub(super) struct Shop {
    pub(super) events: Vec<Value>,
    /// It refuses the events that hold this text.
    pub(super) refuses: Option<String>,
}

struct Receiver(QueueId, Arc<Mutex<Shop>>);

impl Destination for Receiver {
    fn queue(&self) -> QueueId {
        self.0.clone()
    }

    fn origin(&self) -> String {
        "the shop".into()
    }

    fn deliver(&self, engine: &Engine, event: &Delivery) -> Result<bool, DeliveryError> {
        let body = webhook::as_of_now(engine, event)?;
        let mut shop = self.1.lock();
        if shop.refuses.as_ref().is_some_and(|text| body.contains(text)) {
            return Err(DeliveryError::Failed("status 500".into()));
        }
        shop.events.push(serde_json::from_str(&body).unwrap());
        Ok(body == event.body)
    }
}

/// What a restart loses.
struct Process {
    engine: Arc<Engine>,
    follower: Follower,
    finder: PaymentFinder,
    queue: Queue<Receiver>,
}

pub(super) struct Node {
    process: Option<Process>,
    pub(super) config: Config,
    pub(super) chain: Arc<FakeChain>,
    pub(super) shop: Arc<Mutex<Shop>>,
    /// Whether it has a gossip peer, whose history it has read.
    pub(super) has_peer: bool,
    clock: Arc<HandClock>,
    pub(super) folder: tempfile::TempDir,
}

/// Returns a transaction that only this block holds.
pub(super) fn payment_in(block: &Header) -> Txid {
    Txid::from_bytes(*block.id().as_bytes())
}

impl Node {
    /// Starts at the miners' first block. Its list has the keys of the first `listed` pools.
    pub(super) fn new(miners: &Miners, listed: usize, change: impl FnOnce(&mut Config)) -> Self {
        let height = if miners.network() == network() { 0 } else { MAIN_HEIGHT };
        Self::at(miners.network(), miners.tip.clone(), height, |config| {
            config.policy.pre_window = PRE_WINDOW;
            for pool in 0..listed {
                config.pools.add_key(key(pool).pool_key(), &format!("Pool {pool}")).unwrap();
            }
            change(config);
        })
    }

    pub(super) fn at(
        network: Network,
        first: Header,
        height: u64,
        change: impl FnOnce(&mut Config),
    ) -> Self {
        // Thousands of transactions are far quicker where syncing is free.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let chain = Arc::<FakeChain>::default();
        let mut config =
            Config::new(network, folder.path(), ChainSourceConfig::Fake(chain.clone()));
        config.webhooks = vec![Webhook::new("shop", hashbeat_verifier::Secret::new("secret"))];
        // Most tests count on the paper's depths.
        config.policy = Policy::default();
        change(&mut config);
        let truth = Moment { wall: first.time(), steady: Instant::now() }.into();
        let clock = HandClock { truth, error: 0.into() };
        chain.0.lock().first_height = height;
        chain.add(first, Vec::new());
        let shop = Arc::default();
        let mut node = Self {
            process: None,
            config,
            chain,
            shop,
            has_peer: true,
            clock: clock.into(),
            folder,
        };
        node.restart();
        node
    }

    pub(super) fn engine(&self) -> &Arc<Engine> {
        &self.process.as_ref().unwrap().engine
    }

    /// Ends the process without a word, and starts another on its store.
    pub(super) fn restart(&mut self) {
        self.process = None;
        let params = self.config.gossip.network.params().unwrap();
        let engine = Engine::open(&self.config, params, self.chain.clone(), self.clock.clone());
        let receiver =
            Receiver(QueueId::of_webhook(&self.config.webhooks[0].url), self.shop.clone());
        self.process = Some(Process {
            engine: engine.unwrap().into(),
            follower: Follower::default(),
            finder: PaymentFinder::default(),
            queue: Queue::new(receiver.into()),
        });
        self.turn();
    }

    /// Like [`Node::restart`], after being down until `time`.
    pub(super) fn restart_at(&mut self, time: UnixTime) {
        self.move_clock(time);
        self.restart();
    }

    pub(super) fn move_clock(&self, time: UnixTime) {
        let mut now = self.clock.truth.lock();
        let wait = time.since(now.wall);
        *now = Moment { wall: now.wall + wait, steady: now.steady + wait };
    }

    /// Makes the node's date wrong by this much, or right again.
    pub(super) fn set_clock_error(&self, seconds: i64) {
        self.clock.error.store(seconds, Relaxed);
    }

    /// Returns the true time.
    pub(super) fn now(&self) -> UnixTime {
        self.clock.truth.lock().wall
    }

    /// Lets time pass, unless it is later already.
    pub(super) fn wait_until(&mut self, time: UnixTime) {
        self.move_clock(time);
        let Process { engine, follower, .. } = self.process.as_mut().unwrap();
        follower.poll(engine);
    }

    pub(super) fn wait(&mut self, seconds: u64) {
        self.wait_until(self.now() + Duration::from_secs(seconds));
        self.turn();
    }

    /// Gives the threads that read the chain a turn.
    pub(super) fn follow(&mut self) {
        let Process { engine, follower, finder, .. } = self.process.as_mut().unwrap();
        follower.poll(engine);
        engine.set_finder_problem(finder.poll(engine).err());
    }

    /// Gives each of the node's threads a turn.
    pub(super) fn turn(&mut self) {
        self.follow();
        let Process { engine, follower, queue, .. } = self.process.as_mut().unwrap();
        let mut status = Status::default();
        status.peers = self.has_peer.into();
        status.caught_up = status.peers;
        status.generation = engine.intake(None).generation();
        engine.hear(status);
        let engine = &**engine;
        engine.tick();
        if engine.tips.wanted(engine.now().steady).is_some() {
            follower.poll(engine);
            engine.tick();
        }
        if engine.read(|state, _| state.pending_deliveries > 0) {
            beside_follower(engine, follower, || {
                while queue.step(engine) <= Duration::from_millis(50) {}
            });
        }
    }

    /// Asks something that may wait for the tips to be read afresh.
    pub(super) fn ask<T: Send>(&mut self, question: impl FnOnce(&Engine) -> T + Send) -> T {
        let Process { engine, follower, .. } = self.process.as_mut().unwrap();
        beside_follower(engine, follower, || question(engine))
    }

    /// Hands over reports as gossip, if there is a peer.
    pub(super) fn hear(&self, reports: &[Vec<u8>]) {
        let intake = self.engine().intake(Some(Source::Peer));
        for bytes in reports.iter().filter(|_| self.has_peer) {
            _ = intake.receive(bytes, Route::Gossip);
        }
    }

    /// Lets a round pass, and takes its reports and its block as that is found.
    pub(super) fn play(&mut self, mined: &Mined) {
        self.wait_until(mined.time);
        self.hear(&mined.reports);
        self.connect(&mined.header);
    }

    pub(super) fn play_all(&mut self, rounds: &[Mined]) {
        for mined in rounds {
            self.play(mined);
        }
    }

    /// Takes a block now.
    pub(super) fn connect(&mut self, block: &Header) {
        self.chain.add(block.clone(), vec![payment_in(block)]);
        self.turn();
    }

    pub(super) fn watch(&mut self, order: WatchRequest) -> Payment {
        self.ask(|engine| engine.watch(&order)).unwrap()
    }

    pub(super) fn check(&mut self, txid: Txid) -> Payment {
        self.ask(|engine| engine.check(&WatchRequest::new(txid)))
    }

    pub(super) fn verdict(&self, block: BlockId) -> Verdict {
        self.engine()
            .read(|state, now| state.view(now).verdict(block, &self.config.policy))
            .unwrap()
    }

    pub(super) fn estimate(&self) -> Estimate {
        let estimator = Estimator::default();
        self.engine()
            .read(|state, _| state.reports.evidence.estimate(PRE_WINDOW, &estimator))
            .unwrap()
    }

    /// Returns the message of each alert, one a line.
    pub(super) fn alerts(&self) -> String {
        self.engine().read(|state, _| {
            state.alerts.iter().map(|alert| alert.message.clone() + "\n").collect()
        })
    }

    /// Returns the type of each event that the shop has had about a payment.
    pub(super) fn told(&self, txid: Txid) -> Vec<String> {
        let events = &self.shop.lock().events;
        let own = events.iter().filter(|event| event["payment"]["txid"] == txid.to_string());
        own.map(|event| event["type"].as_str().unwrap().to_owned()).collect()
    }
}

/// Runs `job`, and polls the chain whenever that waits for it. The two never run at once.
fn beside_follower<T: Send>(
    engine: &Engine,
    follower: &mut Follower,
    job: impl FnOnce() -> T + Send,
) -> T {
    std::thread::scope(|scope| {
        let job = scope.spawn(job);
        while !job.is_finished() {
            if engine.tips.wanted(engine.now().steady).is_some() {
                follower.poll(engine);
            }
            std::thread::yield_now();
        }
        job.join().unwrap()
    })
}
