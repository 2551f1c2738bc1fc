//! The state that the subscriber's threads share, behind one lock that is never held across a request.

use std::time::{Duration, Instant};

use bitcoin::Txid;
use hashbeat_verifier::node::{Archive, Intake, Status};
use hashbeat_verifier::{BlockId, MessageId, Network, Route, UnixTime, VerifyError};
use parking_lot::{Condvar, Mutex, MutexGuard};
use serde_json::json;

use super::alerts::{self, Alert};
use super::book::Book;
use super::events::Event;
use super::follower;
use super::health::Problem;
use super::payments::{Order, Payments, WatchError};
use super::rpc::Rpc;
use super::tree::Entry;
use super::watch::{Payment, Sighting, Watch};
use crate::Probability;

const REVIEW_EVERY: Duration = Duration::from_secs(1);
/// How long verdicts wait after a start: for a first peer, and then for its history.
const PEER_PATIENCE: Duration = Duration::from_secs(10);
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(120);
/// How long after its last answer a feed still counts as reachable.
const FEED_MEMORY: Duration = Duration::from_secs(30);
/// An alert is announced once it has lasted this long, so that a block being validated raises none.
const ALERT_DELAY: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Raised {
    pub(super) alert: Alert,
    since: Instant,
    is_announced: bool,
}

#[derive(Debug)]
pub(super) struct State {
    pub(super) book: Book,
    pub(super) payments: Payments,
    pub(super) alerts: Vec<Raised>,
    pub(super) gossip: Status,
    pub(super) feed_answered: Option<Instant>,
    pub(super) is_review_due: bool,
    reviewed: Instant,
    /// Since when the chain has been current, which catching up needs.
    current_since: Instant,
}

impl State {
    pub(super) fn advance(
        &mut self,
        entries: Vec<Entry>,
        tip: BlockId,
        side_tips: Vec<BlockId>,
        now: UnixTime,
    ) {
        let is_new = self.book.tree.best().last() != Some(&tip);
        let old_height = self.book.tree.tip().map(|tip| tip.height);
        self.book.advance(entries, tip, side_tips, now);
        if let Some(height) = old_height.filter(|height| *height < self.book.tree.first_height()) {
            self.payments.forget_shallow_blocks(&mut self.book, height, now);
        }
        self.is_review_due = true;
        if let Some(entry) = self.book.tree.tip().filter(|_| is_new) {
            self.payments
                .outlets
                .broadcast(Event::block(json!({ "hash": tip, "height": entry.height }), now));
        }
    }

    /// Saves what is waiting, and brings watches and alerts up to date when that is due.
    pub(super) fn tick(&mut self, gossip: Status, now: UnixTime) {
        self.book.hears_gossip =
            gossip.peers > 0 || self.feed_answered.is_some_and(|at| at.elapsed() < FEED_MEMORY);
        self.gossip = gossip;
        self.follow_catch_up();
        if self.book.hears_gossip && !self.book.is_catching_up {
            self.book.last_heard = now;
        }
        _ = self.book.commit(&[], now);
        if std::mem::take(&mut self.is_review_due) || self.reviewed.elapsed() >= REVIEW_EVERY {
            self.reviewed = Instant::now();
            self.payments.review_all(&mut self.book, now);
            self.review_alerts(now);
        }
    }

    /// Ends the wait for missed reports once a peer or feed has given them, or none will.
    fn follow_catch_up(&mut self) {
        if self.book.node.result.is_err() {
            self.current_since = Instant::now();
        }
        let patience = if self.gossip.peers > 0 { CATCH_UP_PATIENCE } else { PEER_PATIENCE };
        if self.gossip.caught_up > 0
            || self.feed_answered.is_some()
            || self.current_since.elapsed() > patience
        {
            self.book.is_catching_up = false;
        }
    }

    fn review_alerts(&mut self, now: UnixTime) {
        let before = std::mem::take(&mut self.alerts);
        for alert in alerts::current(&self.book, &self.payments.policy, now) {
            let known = before
                .iter()
                .find(|old| (&old.alert.kind, &old.alert.subject) == (&alert.kind, &alert.subject));
            let (since, mut is_announced) =
                known.map_or((Instant::now(), false), |old| (old.since, old.is_announced));
            if !is_announced && since.elapsed() >= ALERT_DELAY {
                is_announced = true;
                tracing::warn!("{}", alert.message);
                let event = Event::alert(&alert, now);
                _ = self.book.commit(&self.payments.outlets.deliveries(&event), now);
                self.payments.outlets.broadcast(event);
            }
            self.alerts.push(Raised { alert, since, is_announced });
        }
        for ended in before
            .iter()
            .filter(|old| old.is_announced && !self.alerts.iter().any(|new| new.since == old.since))
        {
            tracing::info!(
                subject = ended.alert.subject,
                "the {} alert has ended",
                ended.alert.kind
            );
        }
    }
}

#[derive(Debug)]
pub(super) struct Shared {
    pub(super) network: Network,
    pub(super) window: usize,
    pub(super) rpc: Option<Rpc>,
    state: Mutex<State>,
    is_stopping: Mutex<bool>,
    stopping: Condvar,
}

impl Shared {
    pub(super) fn new(config: &super::Config, book: Book, payments: Payments) -> Self {
        let state = State {
            book,
            payments,
            alerts: Vec::new(),
            gossip: Status::default(),
            feed_answered: None,
            is_review_due: true,
            reviewed: Instant::now(),
            current_since: Instant::now(),
        };
        Self {
            network: config.gossip.network,
            window: config.window,
            rpc: config.rpc.clone().map(Rpc::new),
            state: Mutex::new(state),
            is_stopping: Mutex::new(false),
            stopping: Condvar::new(),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Waits, and returns whether to go on.
    pub(super) fn pause(&self, duration: Duration) -> bool {
        let mut is_stopping = self.is_stopping.lock();
        self.stopping.wait_while_for(&mut is_stopping, |is_stopping| !*is_stopping, duration);
        !*is_stopping
    }

    pub(super) fn stop(&self) {
        *self.is_stopping.lock() = true;
        self.stopping.notify_all();
    }

    /// Stores a watch, and returns its first answer. It blocks on the node and the disk.
    pub(super) fn watch(&self, order: Order) -> Result<Payment, WatchError> {
        let sighting = self.look_up(order.txid).unwrap_or(None);
        let state = &mut *self.lock();
        state.payments.add(&mut state.book, order, sighting, UnixTime::now())
    }

    /// Returns the answer for any payment, without watching it. It blocks on the node.
    pub(super) fn check(&self, txid: Txid, risk_limit: Option<Probability>) -> Payment {
        let sighting = self.look_up(txid);
        let state = self.lock();
        let now = UnixTime::now();
        let known = state.payments.watches.get(&txid).cloned();
        let mut watch = known
            .unwrap_or_else(|| Watch::new(txid, state.payments.policy.risk_limit, now.to_millis()));
        risk_limit.into_iter().for_each(|limit| watch.set_limit(limit));
        match sighting {
            Err(problem) => return watch.unknown(&problem),
            Ok(sighting) => sighting.into_iter().for_each(|sighting| watch.sight(sighting)),
        }
        state.payments.answer(&state.book, &watch, now)
    }

    fn look_up(&self, txid: Txid) -> Result<Option<Sighting>, Problem> {
        self.lock().book.health(UnixTime::now())?;
        self.rpc.as_ref().map_or(Ok(None), |rpc| Ok(follower::look_up(self, rpc, txid, &[])?))
    }
}

impl Intake for Shared {
    fn receive(&self, bytes: &[u8], route: Route) -> Result<(), VerifyError> {
        self.lock().book.receive(bytes, route, UnixTime::now())
    }

    fn has(&self, id: MessageId) -> bool {
        self.get(id).is_some()
    }

    fn is_current(&self) -> bool {
        matches!(
            self.lock().book.node.check(Instant::now()),
            Ok(()) | Err(Problem::Isolated | Problem::Clock(_))
        )
    }
}

impl Archive for Shared {
    fn list(&self, after: u64, limit: usize) -> Vec<(u64, MessageId)> {
        self.lock().book.store.report_ids(after, limit).unwrap_or_default()
    }

    fn last_position(&self) -> u64 {
        self.lock().book.store.last_position().unwrap_or_default()
    }

    fn get(&self, id: MessageId) -> Option<Vec<u8>> {
        self.lock().book.report(id)
    }
}
