//! The one owner of SQLite, and the only code that changes a watch or an invoice.
//!
//! A review has three steps: work out the transitions under the state's lock, store them in one
//! transaction without it, and then apply and announce them under it. So a watch is on disk before
//! anybody hears of it. If storing fails, the watch stays as it was, and the next review finds the
//! change again.

use std::time::{Duration, Instant};

use hashbeat_verifier::{BlockId, Txid};
use parking_lot::{Mutex, MutexGuard};

use super::event_sinks::EventSinks;
use super::released::Released;
use super::signals::Signals;
use super::state::State;
use crate::live::clock::{Clock, Moment, UNDATED};
use crate::live::error::StoreError;
use crate::live::event::{AlertKind, Event, News};
use crate::live::invoice::{BtcPayInvoice, InvoiceState};
use crate::live::invoices::{InvoiceRecord, InvoiceTransition};
use crate::live::payment::{Payment, PaymentState};
use crate::live::payments::{Transition, Watch};
use crate::live::store::{Change, Store};

/// How long after the tips were read a release may be announced.
const TIPS_STAY_FRESH: Duration = Duration::from_secs(2);

/// Changes that are stored together or not at all.
#[derive(Debug, Default)]
pub(super) struct Batch {
    pub(super) watches: Vec<Transition>,
    pub(super) invoices: Vec<InvoiceTransition>,
    pub(super) deleted_watches: Vec<Txid>,
    pub(super) deleted_invoices: Vec<String>,
    pub(super) news: Vec<News>,
    pub(super) changes: Vec<Change>,
}

impl Batch {
    /// Returns one that stores watches and invoices, and announces nothing.
    pub(super) fn quiet(
        watches: impl IntoIterator<Item = Watch>,
        invoices: impl IntoIterator<Item = InvoiceRecord>,
    ) -> Self {
        Self {
            watches: watches.into_iter().map(Into::into).collect(),
            invoices: invoices.into_iter().map(Into::into).collect(),
            ..Self::default()
        }
    }

    /// Drops the transitions that announce a release, and tells whether there were any.
    fn take_out_releases(&mut self) -> bool {
        let before = self.watches.len() + self.invoices.len();
        self.watches.retain(|transition| !transition.news.iter().any(Payment::is_released));
        self.invoices.retain(|transition| {
            transition.news.as_ref().is_none_or(|news| news.state != InvoiceState::Release)
        });
        self.watches.len() + self.invoices.len() < before
    }
}

/// What the writer's lock guards.
#[derive(Debug)]
pub(super) struct Disk {
    pub(super) store: Store,
    pub(super) reviewed: Option<Instant>,
    /// The tip at which the store's old rows were last dropped.
    pub(super) expired_at: Option<BlockId>,
    /// Deliveries that are done, though that could not be stored, with what they released.
    pub(super) unfinished: Vec<(i64, Option<Released>)>,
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
        let stamp = self.state.lock().chain.trusted_time(self.clock.now()).unwrap_or(UNDATED);
        let result = self.disk.store.apply(all(), stamp);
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
        match (was_failing, &result) {
            (false, Err(error)) => {
                tracing::error!("{error}; no watch can be added or announced until it works again");
            }
            (true, Ok(())) => tracing::info!("the store works again"),
            _ => {}
        }
        if moves_queues {
            self.signals.note_queued();
        }
        result
    }

    /// Stores each watch and invoice with its events and webhooks, and then lets that take effect.
    pub(super) fn enact(&mut self, mut batch: Batch) -> Result<(), StoreError> {
        let (mut changes, mut news) = (std::mem::take(&mut batch.changes), Vec::new());
        for Transition { watch, news: payments, settlements } in &mut batch.watches {
            for payment in payments.drain(..) {
                let ended = self.end_btcpay_release(watch, &payment, &mut changes)?;
                news.extend([News::Watch(payment.into())].into_iter().chain(ended));
            }
            changes.extend(settlements.iter().filter_map(|invoice| self.sinks.settlement(invoice)));
            changes.push(Change::Watch(Box::new(watch.clone())));
        }
        for InvoiceTransition { record, news: invoice } in &mut batch.invoices {
            news.extend(invoice.take().map(|invoice| News::Invoice(invoice.into())));
            changes.push(Change::Invoice(Box::new(record.clone())));
        }
        changes.extend(batch.deleted_watches.iter().copied().map(Change::Unwatch));
        changes.extend(batch.deleted_invoices.iter().cloned().map(Change::DeleteInvoice));
        let now = self.clock.now().wall;
        let events: Vec<Event> =
            news.into_iter().chain(batch.news).map(|news| Event::new(news, now)).collect();
        for event in &events {
            changes.push(Change::Verdict {
                subject: event.subject.clone(),
                event: event.body.clone(),
            });
            changes.extend(self.sinks.deliveries(event));
        }
        self.commit(&changes)?;

        let mut state = self.state.lock();
        state
            .watches
            .all
            .extend(batch.watches.into_iter().map(|Transition { watch, .. }| (watch.txid, watch)));
        for txid in &batch.deleted_watches {
            state.watches.all.remove(txid);
        }
        batch.invoices.into_iter().for_each(|transition| state.invoices.insert(transition.record));
        batch.deleted_invoices.iter().for_each(|id| state.invoices.remove(id));
        drop(state);
        for event in events {
            tracing::info!("{}: {}", event.subject, event.kind);
            self.sinks.broadcast(event);
        }
        Ok(())
    }

    /// Returns the news that a BTCPay invoice is no longer released, if that follows from `payment`.
    fn end_btcpay_release(
        &self,
        watch: &Watch,
        payment: &Payment,
        changes: &mut Vec<Change>,
    ) -> Result<Option<News>, StoreError> {
        let is_end = matches!(payment.state, PaymentState::Waiting | PaymentState::Withdrawn);
        let Some(id) =
            payment.label.clone().filter(|label| is_end && watch.has_lost_clearance(label))
        else {
            return Ok(None);
        };
        let is_ended =
            |change: &Change| matches!(change, Change::BtcPayRelease(other, _) if *other == id);
        if changes.iter().any(is_ended) || !self.disk.store.is_btcpay_released(&id)? {
            return Ok(None);
        }
        changes.push(Change::BtcPayRelease(id.clone(), false));
        let (state, reason) = (payment.state, payment.reason.clone());
        Ok(Some(News::BtcPay(BtcPayInvoice {
            label: id.clone(),
            id,
            state,
            reason,
            txids: vec![payment.txid],
        })))
    }

    /// Brings the watches and invoices up to date, and drops those past the retention. Returns
    /// whether a release waits for the chain source's tips to be read afresh.
    pub(super) fn review_payments(&mut self, retention: Duration) -> Result<bool, StoreError> {
        let mut expired_at = self.disk.expired_at;
        let (batch, awaits_tips) = self.read(|state, now| {
            let judge = state.judge(now, None);
            let mut batch = Batch {
                watches: state.watches.review_all(&judge),
                invoices: state.invoices.review_all(&judge),
                ..Batch::default()
            };
            // Nothing expires by a clock that cannot be trusted.
            if judge.health.is_ok() {
                let oldest = now.wall - retention;
                batch.deleted_watches = state.watches.past_retention(oldest);
                batch.deleted_invoices = state.invoices.past_retention(oldest, &state.chain);
                let tip = state.chain.tree.best().last().copied();
                if std::mem::replace(&mut expired_at, tip) != tip {
                    batch.changes.push(Change::Expire { before: oldest, now: now.wall });
                }
            }
            // Only a write shows that a full disk has room again.
            if state.store_error.is_some() {
                batch.changes.push(Change::LastHeard(state.reports.sync.last_heard));
            }
            let is_fresh =
                state.chain.tips_read_at.is_some_and(|at| now.steady - at < TIPS_STAY_FRESH);
            let awaits_tips = state.chain.has_source && !is_fresh && batch.take_out_releases();
            (batch, awaits_tips)
        });
        self.enact(batch)?;
        self.disk.expired_at = expired_at;
        Ok(awaits_tips)
    }

    pub(super) fn review_alerts(&mut self, is_relay: bool) {
        let raised = self.state.lock().review_alerts(is_relay, self.clock.now());
        for alert in raised {
            // News of a failing webhook would only lengthen its queue.
            let is_for_webhooks = alert.kind != AlertKind::Delivery;
            let event = Event::new(News::Alert(alert), self.clock.now().wall);
            if is_for_webhooks {
                // What is pending is tried again, so news of a full disk goes out once it has room.
                self.state.lock().pending.extend(self.sinks.deliveries(&event));
                _ = self.commit(&[]);
            }
            self.sinks.broadcast(event);
        }
    }

    pub(super) fn read<T>(&self, read: impl FnOnce(&State, Moment) -> T) -> T {
        read(&self.lock_state(), self.clock.now())
    }

    /// Payments lose their unproven blocks here, so that this is stored with the headers behind it.
    fn lock_state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        state.forget_unproven_blocks();
        state
    }
}
