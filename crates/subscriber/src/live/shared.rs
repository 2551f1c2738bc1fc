//! What the subscriber's threads share, behind one lock that is never held across a request.

use std::time::Duration;

use hashbeat_verifier::node::{Archive, Intake};
use hashbeat_verifier::{MessageId, Network, Route, Txid, UnixTime, VerifyError};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::health::Problem;
use super::payments::{Release, Standing};
use super::rpc::Rpc;
use super::state::State;
use super::survey::Surveys;
use super::watch::Sighting;
use super::{Config, Order, Payment, StoreError, WatchError, look_up};

/// How long one reading of the tips serves a queue of webhooks.
const SURVEY_LASTS: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Shared {
    pub(super) network: Network,
    pub(super) window: usize,
    pub(super) rpc: Option<Rpc>,
    pub(super) surveys: Surveys,
    state: Mutex<State>,
    is_stopping: Mutex<bool>,
    stopping: Condvar,
}

impl Shared {
    pub(super) fn new(config: &Config, rpc: Option<Rpc>, state: State) -> Self {
        Self {
            network: config.gossip.network,
            window: config.window,
            rpc,
            surveys: Surveys::default(),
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
        self.surveys.close();
    }

    /// Returns `answer` of the state. If that `releases` anything, it is drawn again once the
    /// Bitcoin node's tips have been read afresh: a rival may have come since the last poll.
    pub(super) fn confirmed<T>(
        &self,
        answer: impl Fn(&State, UnixTime) -> T,
        releases: impl Fn(&T) -> bool,
    ) -> T {
        self.confirmed_since(None, answer, releases)
    }

    /// Tells whether a release may still go out, given when it was `announced`.
    pub(super) fn standing(&self, release: Release<'_>, announced: UnixTime) -> Standing {
        self.confirmed_since(
            Some(announced.max(UnixTime::now() - SURVEY_LASTS)),
            |state, now| state.payments.standing(&state.book, release, now),
            |standing| *standing == Standing::Holds,
        )
    }

    /// Like [`Shared::confirmed`], but a reading of the tips that began after `since` will do.
    fn confirmed_since<T>(
        &self,
        since: Option<UnixTime>,
        answer: impl Fn(&State, UnixTime) -> T,
        releases: impl Fn(&T) -> bool,
    ) -> T {
        let first = answer(&self.lock(), UnixTime::now());
        if self.rpc.is_none() || !releases(&first) {
            return first;
        }
        let surveyed = self.surveys.await_one(since);
        let mut state = self.lock();
        if let Err(problem) = surveyed {
            state.book.node.result = Err(problem);
        }
        answer(&state, UnixTime::now())
    }

    /// Stores a watch, and returns its first answer. It blocks on the node and the disk.
    pub(super) fn watch(&self, order: Order) -> Result<Payment, WatchError> {
        let sighting = self.look_up(order.txid).unwrap_or(None);
        let label = order.label.clone();
        let watch = {
            let state = &mut *self.lock();
            state.payments.add(&mut state.book, order, sighting, UnixTime::now())?
        };
        let answer = |state: &State, now| state.payments.answer(&state.book, &watch, now);
        let payment = self.confirmed(answer, Payment::is_released);
        Ok(Payment { label: label.or(payment.label.clone()), ..payment })
    }

    /// Deletes a watch or one label of it, and tells whether there was one. It blocks on the disk.
    pub(super) fn unwatch(&self, txid: Txid, label: Option<&str>) -> Result<bool, StoreError> {
        let State { payments, book, .. } = &mut *self.lock();
        match label {
            Some(label) => payments.remove_label(book, txid, label, UnixTime::now()),
            None => payments.remove(book, txid, UnixTime::now()),
        }
    }

    /// Returns the answer that an order would get, without storing it. It blocks on the node.
    pub(super) fn check(&self, order: &Order) -> Payment {
        let sighting = self.look_up(order.txid);
        let answer = |state: &State, now| {
            let mut watch = state.payments.watch_of(order.txid, now);
            watch.orders.add_limit(order.risk_limit);
            match &sighting {
                Err(problem) => return watch.unknown(&state.payments.policy, problem),
                Ok(Some(sighting)) => watch.sight(sighting.clone()),
                Ok(None) => {}
            }
            state.payments.answer(&state.book, &watch, now)
        };
        self.confirmed(answer, Payment::is_released)
    }

    fn look_up(&self, txid: Txid) -> Result<Option<Sighting>, Problem> {
        self.lock().book.health(UnixTime::now())?;
        self.rpc.as_ref().map_or(Ok(None), |rpc| Ok(look_up::sighting(self, rpc, txid, &[])?))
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
        self.lock().book.is_current()
    }

    fn generation(&self) -> u64 {
        self.lock().book.sources.generation()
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
