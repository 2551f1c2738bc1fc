//! The one owner of SQLite, and the only code that changes an order.
//!
//! A change has three steps: work it out under the state's lock, store it in one transaction
//! without that lock, and then apply and announce it. So it is on disk before anybody hears of it.
//! If storing fails, the order stays as it was, and the next review finds the change again.

use std::time::{Duration, Instant};

use hashbeat_verifier::BlockId;
use parking_lot::{Mutex, MutexGuard};

use super::event_sinks::EventSinks;
use super::signals::Signals;
use super::state::State;
use crate::live::clock::{Clock, Moment, UNDATED};
use crate::live::error::StoreError;
use crate::live::event::{Content, Event, OrderId, QueueId};
use crate::live::orders::{Book, Changes, Status, review};
use crate::live::store::{Change, QueuedRelease, Store};

/// How long after the tips were read a release may be announced.
const TIPS_STAY_FRESH: Duration = Duration::from_secs(2);

/// A delivery that is done.
#[derive(Debug, Clone)]
pub(crate) struct Receipt {
    pub(crate) id: i64,
    pub(crate) queue: QueueId,
    /// The release that was taken with it.
    pub(crate) release: Option<QueuedRelease>,
}

/// What the writer's lock guards.
#[derive(Debug)]
pub(super) struct Disk {
    pub(super) store: Store,
    pub(super) reviewed: Option<Instant>,
    /// The tip at which the store's old rows were last dropped.
    pub(super) pruned_at: Option<BlockId>,
    /// The deliveries that are done, though that could not be stored yet.
    pub(super) receipts: Vec<Receipt>,
}

/// One turn at the disk. No order changes meanwhile but by this writer.
pub(super) struct Writer<'a> {
    pub(super) disk: MutexGuard<'a, Disk>,
    pub(super) state: &'a Mutex<State>,
    pub(super) sinks: &'a EventSinks,
    pub(super) signals: &'a Signals,
    pub(super) clock: &'a dyn Clock,
}

impl Writer<'_> {
    /// Saves what is pending, together with `changes`. If that fails, `changes` are not retried.
    pub(super) fn commit(&mut self, changes: Vec<Change>) -> Result<(), StoreError> {
        let pending = std::mem::take(&mut self.state.lock().pending);
        let all = || pending.changes().iter().chain(&changes);
        if all().next().is_none() {
            return Ok(());
        }
        let stamp = self.read(|state, now| state.chain.trusted_time(now)).unwrap_or(UNDATED);
        let store = &mut self.disk.store;
        let result = store.apply(all(), stamp);
        let moves_orders = result.is_ok() && all().any(Change::moves_orders);
        let counted =
            moves_orders.then(|| store.census().ok().zip(store.pending_deliveries().ok()));

        let mut state = self.state.lock();
        let was_failing = state.store_error.is_some();
        state.store_error = result.as_ref().err().map(StoreError::to_string);
        if let Some(counted) = counted.flatten() {
            (state.census, state.pending_deliveries) = counted;
        }
        let mut events = Vec::new();
        for change in changes.into_iter().filter(|_| result.is_ok()) {
            match change {
                Change::Orders(orders, facts) => state.book.apply(orders, facts),
                Change::Event(event, _) => events.push(event),
                _ => {}
            }
        }
        if result.is_err() {
            state.pending.put_back(pending);
        }
        drop(state);
        match (was_failing, &result) {
            (false, Err(error)) => {
                tracing::error!("{error}; no order can be added or announced until it works again");
            }
            (true, Ok(())) => tracing::info!("the store works again"),
            _ => {}
        }
        for event in events {
            tracing::info!("{}: {}", event.subject(), event.kind());
            self.sinks.broadcast(*event);
        }
        if moves_orders {
            self.signals.note_queued();
        }
        result
    }

    /// Stores changes to orders with their events and `also` those, and lets them take effect.
    pub(super) fn save(
        &mut self,
        changes: Changes,
        mut also: Vec<Change>,
    ) -> Result<(), StoreError> {
        if !changes.is_empty() {
            also.push(Change::Orders(changes.orders, changes.facts));
        }
        also.extend(changes.events.into_iter().map(|event| self.sinks.enqueue(event)));
        also.extend(changes.checks.into_iter().map(Change::Check));
        self.commit(also)
    }

    /// Stores changes that a review must follow.
    pub(super) fn edit(&mut self, changes: Changes) -> Result<(), StoreError> {
        self.save(changes, Vec::new())?;
        self.state.lock().is_review_due = true;
        Ok(())
    }

    /// Reads those of the orders that are archived.
    fn archived(&self, ids: &[OrderId]) -> Result<Changes, StoreError> {
        let absent: Vec<&OrderId> =
            self.read(|state, _| ids.iter().filter(|id| state.book.get(id).is_none()).collect());
        self.disk.store.orders(absent)
    }

    /// Brings archived orders back into memory. The next review sends away those that are finished.
    pub(super) fn restore(&mut self, ids: &[OrderId]) -> Result<(), StoreError> {
        let mut restored = self.archived(ids)?;
        restored.orders.iter_mut().for_each(|order| order.archived_at = None);
        if restored.is_empty() { Ok(()) } else { self.edit(restored) }
    }

    /// Restores the orders that a reorganisation or a rival has reached.
    pub(super) fn restore_uncovered(&mut self) -> Result<(), StoreError> {
        let Some(height) = self.read(|state, _| state.uncovered_height()) else { return Ok(()) };
        self.restore(&self.disk.store.uncovered(height)?)
    }

    /// Shows the present status of those of the orders that exist, in memory or archived.
    pub(super) fn statuses<T>(
        &self,
        ids: &[OrderId],
        show: impl FnOnce(Vec<Status<'_>>) -> T,
    ) -> Result<T, StoreError> {
        let archived = Book::of(self.archived(ids)?);
        Ok(self.read(|state, now| {
            let judge = state.judge(now);
            let status = |id| {
                let mut books = [&state.book, &archived].into_iter();
                books.find_map(|book| Some(Status::of(book.get(id)?, book, &judge)))
            };
            show(ids.iter().filter_map(status).collect())
        }))
    }

    /// Brings `only` some orders up to date, or else all. Returns whether a release waits for the
    /// chain source's tips to be read afresh.
    pub(super) fn review(&mut self, only: Option<&[OrderId]>) -> Result<bool, StoreError> {
        self.store_receipts()?;
        self.restore_uncovered()?;
        let (changes, awaits_tips) = self.read(|state, now| {
            let (judge, book) = (state.judge(now), &state.book);
            let is_fresh =
                state.chain.tips_read_at.is_some_and(|at| now.steady - at < TIPS_STAY_FRESH);
            let (mut changes, mut awaits_tips) = (Changes::default(), false);
            let chosen = only.into_iter().flatten().filter_map(|id| book.get(id));
            let all = book.to_review(now.wall).take_while(|_| only.is_none());
            for order in chosen.chain(all).take_while(|_| judge.health.is_ok()) {
                let status = Status::of(order, book, &judge);
                if status.is_newly_released() && !is_fresh {
                    awaits_tips = true;
                } else {
                    review(&status, |kind| self.sinks.takes(kind), &mut changes);
                }
            }
            (changes, awaits_tips)
        });
        self.save(changes, Vec::new()).map(|()| awaits_tips)
    }

    /// Drops what is past the `retention`, once for each tip. Nothing ages by a clock that cannot be
    /// trusted, or while a block that could pay it remains to be searched.
    pub(super) fn prune(&mut self, retention: Duration) -> Result<(), StoreError> {
        let (tip, change) = self.read(|state, now| {
            let tip = state.chain.tree.best().last().copied();
            let is_due = tip != self.disk.pruned_at
                && state.view(now).health().is_ok()
                && !state.chain.is_searching()
                && state.book.to_backfill().next().is_none();
            (tip, is_due.then(|| Change::Expire { before: now.wall - retention, now: now.wall }))
        });
        let Some(change) = change else { return Ok(()) };
        self.commit(vec![change]).map(|()| self.disk.pruned_at = tip)
    }

    pub(super) fn review_alerts(&mut self, is_relay: bool) {
        let now = self.clock.now();
        let mut state = self.state.lock();
        for alert in state.review_alerts(is_relay, now) {
            // What is pending is tried again, so news of a full disk goes out once it has room.
            let event = Event::new(Content::Alert(alert), now.wall);
            state.pending.push(self.sinks.enqueue(event.clone()));
            self.sinks.broadcast(event);
        }
        // Only a write shows that a full disk has room again.
        let probe = state.store_error.as_ref().map(|_| state.reports.sync.last_heard);
        drop(state);
        _ = self.commit(Vec::from_iter(probe.map(Change::LastHeard)));
    }

    pub(super) fn read<T>(&self, read: impl FnOnce(&State, Moment) -> T) -> T {
        read(&self.state.lock(), self.clock.now())
    }
}
