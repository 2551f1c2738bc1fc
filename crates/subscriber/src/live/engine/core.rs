//! The engine's parts, and what the threads that follow the chain and write to disk ask of it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbeat_verifier::Supervisor;
use hashbeat_verifier::{BlockId, ChainParams, Network};
use parking_lot::Mutex;
use tokio::sync::broadcast;

use super::event_sinks::EventSinks;
use super::signals::Signals;
use super::state::State;
use super::tip_refresh::TipRefresh;
use super::writer::{Disk, Writer};
use crate::live::backend::ChainSource;
use crate::live::chain::{BackendHealth, ChainUpdate, Problem};
use crate::live::clock::{Clock, Moment};
use crate::live::config::{ChainSourceConfig, Config};
use crate::live::error::StoreError;
use crate::live::event::{Alert, Content, Event, NewTip};
use crate::live::store::{Change, Store};

const REVIEW_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Engine {
    pub(crate) network: Network,
    /// The blocks that a hash rate covers, unless a request says otherwise.
    pub(crate) window: usize,
    pub(crate) source: Arc<dyn ChainSource>,
    pub(crate) tips: TipRefresh,
    pub(crate) signals: Signals,
    pub(crate) supervisor: Supervisor,
    pub(super) state: Mutex<State>,
    disk: Mutex<Disk>,
    pub(super) sinks: EventSinks,
    clock: Arc<dyn Clock>,
    retention: Duration,
    pub(crate) is_relay: bool,
}

impl Engine {
    /// Opens the store.
    pub(crate) fn open(
        config: &Config,
        params: ChainParams,
        source: Arc<dyn ChainSource>,
        clock: Arc<dyn Clock>,
    ) -> Result<Self, StoreError> {
        let store = Store::open(&config.data_dir.join("hashbeat.sqlite"), config.gossip.network)?;
        let sinks = EventSinks::new(config);
        config.policy.prepare();
        let mut state = State::load(&store, config, params, clock.now())?;
        state.chain.follows_peers = matches!(config.chain_source, ChainSourceConfig::Peers(_));
        state.pending.extend(sinks.adopt_queues(&store)?);
        let engine = Self {
            network: config.gossip.network,
            window: config.window,
            source,
            tips: TipRefresh::default(),
            signals: Signals::default(),
            supervisor: state.supervisor.clone(),
            state: Mutex::new(state),
            disk: Mutex::new(Disk { store, reviewed: None, pruned_at: None, receipts: Vec::new() }),
            sinks,
            clock,
            retention: Duration::from_secs(86_400 * u64::from(config.retention_days)),
            is_relay: config.relay_only,
        };
        engine.save();
        Ok(engine)
    }

    pub(crate) fn now(&self) -> Moment {
        self.clock.now()
    }

    /// Runs `read` under the state's lock. It must not wait for anything.
    pub(crate) fn read<T>(&self, read: impl FnOnce(&State, Moment) -> T) -> T {
        let state = self.state.lock();
        read(&state, self.now())
    }

    /// Runs `read` on the store. It waits for a write in progress.
    pub(crate) fn read_store<T>(&self, read: impl FnOnce(&Store) -> T) -> T {
        read(&self.disk.lock().store)
    }

    pub(super) fn writer(&self) -> Writer<'_> {
        let Self { state, sinks, signals, clock, .. } = self;
        Writer { disk: self.disk.lock(), state, sinks, signals, clock: &**clock }
    }

    /// Adds headers and moves to a new tip.
    pub(crate) fn advance(&self, update: ChainUpdate) {
        let (hash, now) = (update.tip, self.now());
        let mut state = self.state.lock();
        let is_new = state.chain.tree.best().last() != Some(&hash);
        state.advance(update, now);
        if is_new {
            state.chain.has_tip_since = Some(now.wall);
            let tip = NewTip { hash, height: state.chain.height() };
            self.sinks.broadcast(Event::new(Content::Block(tip), now.wall));
        }
    }

    pub(crate) fn set_backend_health(&self, health: BackendHealth) {
        let chain = &mut self.state.lock().chain;
        let is_in_reach = matches!(health.result, Ok(()) | Err(Problem::Behind(_)));
        chain.backend = health;
        let since = chain.mempool_seen_since.or_else(|| chain.trusted_time(self.now()));
        chain.mempool_seen_since = since.filter(|_| is_in_reach);
    }

    /// Notes that the tips have been listed, beginning `at` that time.
    pub(crate) fn note_tips_read(&self, at: Instant) {
        let mut state = self.state.lock();
        state.chain.tips_read_at = Some(at);
        state.is_review_due = true;
    }

    /// Takes the chain source's word on its best block. Returns whether that is nothing new.
    pub(crate) fn heartbeat(&self, best: BlockId) -> bool {
        let (now, chain) = (self.now().steady, &mut self.state.lock().chain);
        let is_level = chain.backend.check(now).is_ok() && chain.tree.best().last() == Some(&best);
        if is_level {
            chain.backend.at = Some(now);
        }
        is_level
    }

    pub(crate) fn set_finder_problem(&self, problem: Option<Problem>) {
        self.state.lock().chain.finder_problem = problem;
    }

    /// Saves what is pending. It blocks on the disk.
    pub(crate) fn save(&self) {
        _ = self.writer().commit(Vec::new());
    }

    /// Saves what is pending, and brings orders and alerts up to date when that is due.
    pub(crate) fn tick(&self) {
        let mut writer = self.writer();
        let now = self.now().steady;
        let is_due = std::mem::take(&mut self.state.lock().is_review_due);
        if is_due || writer.disk.reviewed.is_none_or(|at| now - at >= REVIEW_EVERY) {
            writer.disk.reviewed = Some(now);
            if writer.review(None).unwrap_or(false) {
                self.tips.request();
                self.signals.want_poll();
            }
            _ = writer.prune(self.retention);
            writer.review_alerts(self.is_relay);
        } else {
            _ = writer.commit(Vec::new());
        }
    }

    /// Stores a value under a name, for [`Store::setting`]. It blocks on the disk.
    pub(crate) fn save_setting(
        &self,
        name: &'static str,
        value: &impl serde::Serialize,
    ) -> Result<(), StoreError> {
        self.writer().commit(vec![Change::Setting(name, serde_json::json!(value))])
    }

    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Arc<Event>> {
        self.sinks.stream.subscribe()
    }

    /// Raises or ends the alert of a part that talks to another server.
    pub(crate) fn set_alert(&self, part: &str, alert: Option<Alert>) {
        let alerts = &mut self.state.lock().edge_alerts;
        match alert {
            Some(alert) => alerts.insert(part.into(), alert),
            None => alerts.remove(part),
        };
    }

    /// Sends away all who wait, now or later.
    pub(crate) fn stop(&self) {
        self.signals.stop();
        self.tips.close();
    }
}
