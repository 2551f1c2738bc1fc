//! The state that the subscriber's threads share, behind one lock that is never held across a request.

use std::time::Duration;

use hashbeat_verifier::node::{Archive, Intake};
use hashbeat_verifier::{MessageId, Network, Route, Txid, UnixTime, VerifyError};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::health::Problem;
use super::rpc::Rpc;
use super::state::State;
use super::watch::{Sighting, Watch};
use super::{Config, Order, Payment, StoreError, WatchError, look_up};
use crate::Probability;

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
    pub(super) fn new(config: &Config, rpc: Option<Rpc>, state: State) -> Self {
        Self {
            network: config.gossip.network,
            window: config.window,
            rpc,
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

    /// Deletes a watch, and tells whether there was one. It blocks on the disk.
    pub(super) fn unwatch(&self, txid: Txid) -> Result<bool, StoreError> {
        let state = &mut *self.lock();
        state.payments.remove(&mut state.book, txid, UnixTime::now())
    }

    /// Returns the answer for any payment, without watching it. It blocks on the node.
    pub(super) fn check(&self, txid: Txid, risk_limit: Option<Probability>) -> Payment {
        let sighting = self.look_up(txid);
        let state = self.lock();
        let now = UnixTime::now();
        let known = state.payments.watches.get(&txid).cloned();
        let mut watch = known
            .unwrap_or_else(|| Watch::new(txid, state.payments.policy.risk_limit, now.to_millis()));
        if let Some(limit) = risk_limit {
            watch.set_limit(limit);
        }
        match sighting {
            Err(problem) => return watch.unknown(&problem),
            Ok(Some(sighting)) => watch.sight(sighting),
            Ok(None) => {}
        }
        state.payments.answer(&state.book, &watch, now)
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
