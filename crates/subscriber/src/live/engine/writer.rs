//! The one owner of SQLite, and the only code that changes a watch.
//!
//! A review has three steps: work out the transitions under the state's lock, store them in one
//! transaction without it, and then apply and announce them under it. So a watch is on disk before
//! anybody hears of it. If storing fails, the watch stays as it was, and the next review finds the
//! change again.

use std::time::{Duration, Instant};

use hashbeat_verifier::Txid;
use parking_lot::{Mutex, MutexGuard};

use super::event_sinks::EventSinks;
use super::signals::Signals;
use super::state::State;
use crate::live::clock::{Clock, Moment};
use crate::live::error::StoreError;
use crate::live::event::{AlertKind, Event, News};
use crate::live::payments::Transition;
use crate::live::store::{Change, Store};

/// What the writer's lock guards.
#[derive(Debug)]
pub(super) struct Disk {
    pub(super) store: Store,
    pub(super) reviewed: Option<Instant>,
    /// Added to every write, by the benchmark of a slow disk.
    pub(super) delay: Duration,
}

/// One turn at the disk.
pub(super) struct Writer<'a> {
    pub(super) disk: MutexGuard<'a, Disk>,
    pub(super) state: &'a Mutex<State>,
    pub(super) sinks: &'a EventSinks,
    pub(super) signals: &'a Signals,
    pub(super) clock: &'a dyn Clock,
}

impl Writer<'_> {
    /// Saves what is pending, together with `changes`. If that fails, `changes` are not retried.
    pub(super) fn commit(&mut self, changes: &[Change]) -> Result<(), StoreError> {
        let pending = std::mem::take(&mut self.lock_state().pending);
        let all = || pending.changes().iter().chain(changes);
        if all().next().is_none() {
            return Ok(());
        }
        if !self.disk.delay.is_zero() {
            std::thread::sleep(self.disk.delay);
        }
        let result = self.disk.store.apply(all(), self.clock.now().wall);
        let moves_queues = result.is_ok() && all().any(Change::moves_queues);
        let deliveries = moves_queues.then(|| self.disk.store.pending_deliveries().ok()).flatten();

        let mut state = self.state.lock();
        let was_failing = state.store_error.is_some();
        state.store_error = result.as_ref().err().map(StoreError::to_string);
        state.pending_deliveries = deliveries.unwrap_or(state.pending_deliveries);
        if result.is_err() {
            state.pending.put_back(pending);
        }
        drop(state);
        if !was_failing && let Err(error) = &result {
            tracing::error!("{error}; no watch can be added or announced until it works again");
        }
        if moves_queues {
            self.signals.note_queued();
        }
        result
    }

    /// Stores each watch with its events and webhooks, and then lets that take effect.
    pub(super) fn enact(&mut self, transitions: Vec<Transition>) -> Result<(), StoreError> {
        let (mut changes, mut events) = (Vec::new(), Vec::new());
        for Transition { watch, news, settlements } in &transitions {
            for payment in news {
                let event = Event::new(News::Watch(payment.clone().into()), self.clock.now().wall);
                changes.push(Change::Verdict { txid: watch.txid, event: event.body.clone() });
                changes.extend(self.sinks.deliveries(&event));
                events.push((watch.txid, event));
            }
            changes.extend(settlements.iter().filter_map(|invoice| self.sinks.settlement(invoice)));
            changes.push(Change::Watch(Box::new(watch.clone())));
        }
        self.commit(&changes)?;
        let watches = transitions.into_iter().map(|Transition { watch, .. }| (watch.txid, watch));
        self.state.lock().payments.watches.extend(watches);
        for (txid, event) in events {
            tracing::info!("{txid}: {}", event.kind);
            self.sinks.broadcast(event);
        }
        Ok(())
    }

    /// Deletes watches, and returns how many there were.
    pub(super) fn remove(&mut self, txids: &[Txid]) -> Result<usize, StoreError> {
        self.commit(&txids.iter().copied().map(Change::Unwatch).collect::<Vec<_>>())?;
        let watches = &mut self.state.lock().payments.watches;
        Ok(txids.iter().filter_map(|txid| watches.remove(txid)).count())
    }

    /// Drops the watches that are past the retention, and brings the others up to date.
    pub(super) fn review_watches(&mut self, retention: Duration) -> Result<(), StoreError> {
        let expired = self.read(|state, now| state.payments.expired(state.view(now), retention));
        if !expired.is_empty() {
            self.remove(&expired)?;
        }
        let transitions = self.read(|state, now| state.payments.review_all(state.view(now)));
        self.enact(transitions)
    }

    pub(super) fn review_alerts(&mut self, is_relay: bool) {
        let raised = self.state.lock().review_alerts(is_relay, self.clock.now());
        for alert in raised {
            // News of a failing webhook would only lengthen its queue.
            let is_for_webhooks = alert.kind != AlertKind::Delivery;
            let event = Event::new(News::Alert(alert), self.clock.now().wall);
            if is_for_webhooks {
                _ = self.commit(&self.sinks.deliveries(&event));
            }
            self.sinks.broadcast(event);
        }
    }

    pub(super) fn read<T>(&self, read: impl FnOnce(&State, Moment) -> T) -> T {
        read(&self.lock_state(), self.clock.now())
    }

    /// Watches lose their unproven blocks here, so that this is stored with the headers behind it.
    fn lock_state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        let forgotten = state.payments.forget_unproven_blocks();
        state.pending.extend(forgotten.into_iter().map(|watch| Change::Watch(watch.into())));
        state
    }
}
