//! Taking and deleting orders. Each call blocks on the disk, and some on the chain source.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use hashbeat_verifier::{BlockId, Txid};

use super::core::Engine;
use super::state::State;
use super::writer::Writer;
use crate::live::backend::SourceTip;
use crate::live::chain::{BlockRef, Problem};
use crate::live::error::{MAX_LABELS, MAX_OPEN_ORDERS, OrderError, StoreError};
use crate::live::event::OrderId;
use crate::live::invoice::{Invoice, InvoiceState};
use crate::live::orders::{
    Changes, InvoiceRequest, Order, OutsidePayment, OutsideReport, WatchRequest,
};
use crate::live::payment::Payment;

/// A `wait` that has not asked for this long has gone, and another may take its invoice over.
const WAITER_LASTS: Duration = Duration::from_secs(2);

/// The chain source's best header, and how many more it has that it does not name.
type NetworkTip = Result<(BlockRef, u64), Problem>;

impl Engine {
    /// Stores an invoice, or finds the one that the request repeats, and returns its id.
    pub(crate) fn add_invoice(&self, request: &InvoiceRequest) -> Result<OrderId, OrderError> {
        let asked_at = self.now().steady;
        loop {
            let tip = self.network_tip();
            if let Some(id) = self.writer().add_invoice(request, tip, asked_at)? {
                return Ok(id);
            }
            if !self.signals.pause(WAITER_LASTS / 20) {
                return Err(OrderError::OtherWaiter);
            }
        }
    }

    fn network_tip(&self) -> NetworkTip {
        self.read(|state, now| match state.chain.health(now) {
            Err(Problem::Behind(_)) | Ok(()) => state.chain.check_clock(now.wall),
            Err(problem) => Err(problem),
        })?;
        let SourceTip { block, behind, .. } = self.source.tip()?;
        // A block that it has only the header of is earlier too, and a rival of that block is not.
        let ahead = if behind > 0 { self.source.rival_tips(block.id)? } else { Vec::new() };
        let header = ahead.into_iter().find(|tip| tip.height == block.height + behind);
        Ok(header.map_or((block, behind), |header| (header, 0)))
    }

    /// Answers a `wait`, which has a `token` if it made the invoice. Once one has been told of the
    /// release, no other can take the invoice over.
    pub(crate) fn await_invoice(
        &self,
        id: &str,
        token: Option<&str>,
    ) -> Result<Option<Invoice>, OrderError> {
        let ids = [OrderId(id.into())];
        self.state.lock().note_waiter(&ids[0], self.now().steady, WAITER_LASTS);
        let Some(invoice) = self.invoice(id)? else { return Ok(None) };
        let mut writer = self.writer();
        self.state.lock().note_waiter(&ids[0], self.now().steady, WAITER_LASTS);
        let Some(mut order) = writer.disk.store.orders(&ids)?.orders.pop() else { return Ok(None) };
        match order.amount_due_mut().and_then(|due| due.waiter.as_mut()) {
            Some(waiter) if token.is_some_and(|token| waiter.token != token) => {
                return Err(OrderError::OtherWaiter);
            }
            Some(waiter) if invoice.state == InvoiceState::Release => waiter.has_release = true,
            _ => return Ok(Some(invoice)),
        }
        writer.save(Changes::of([order]), Vec::new())?;
        Ok(Some(invoice))
    }

    /// Stores a watch, and returns its first answer.
    pub(crate) fn watch(&self, request: &WatchRequest) -> Result<Payment, OrderError> {
        let (txid, label) = (request.txid, request.clean_label());
        let sighting = self.look_up_if_healthy(txid).unwrap_or(None);
        let id = OrderId::of_watch(txid, label.as_deref());
        let mut writer = self.writer();
        let mut labelled = writer.disk.store.listed_as(&txid.to_string())?;
        labelled.retain(|other| *other != id && *other != OrderId::of_watch(txid, None));
        if label.is_some() && labelled.len() >= MAX_LABELS {
            return Err(OrderError::TooManyLabels);
        }
        writer.restore(std::slice::from_ref(&id))?;
        let mut facts = writer.disk.store.facts(txid)?;
        let order = writer.read(|state, now| {
            let (earlier, now) = (state.book.get(&id), state.chain.date(now.wall));
            check_room(state, earlier)?;
            sighting.into_iter().for_each(|sighting| facts.note(sighting, &state.chain, now));
            Ok::<_, OrderError>(request.order(earlier, now))
        })?;
        writer.edit(Changes { facts: [(txid, facts)].into(), ..Changes::of([order]) })?;
        drop(writer);
        // It is only gone by now if somebody has deleted it at once.
        Ok(self.watched(txid, label.as_deref())?.unwrap_or_else(|| self.check(request)))
    }

    /// Takes another server's word on its invoice, and has it asked again if `check` is set. Returns
    /// whether the invoice's release is announced.
    pub(crate) fn report(&self, report: &OutsideReport, check: bool) -> Result<bool, OrderError> {
        let id = OrderId::of_outside_invoice(&report.id);
        let mut writer = self.writer();
        let store = &writer.disk.store;
        let earlier = store.orders([&id])?.orders.pop();
        let is_over = match &earlier {
            Some(order) => order.is_deleted,
            None => store.was_outside_released(&report.id)?,
        };
        if is_over {
            return Ok(false);
        }
        let (mut changes, mut taken) = (Changes::default(), HashSet::new());
        for txid in report.payments.iter().map(|payment| payment.txid) {
            let others = store.credits(txid)?.into_iter().filter(|(_, owner)| *owner != id);
            taken.extend(others.map(|(vout, _)| (txid, vout)));
        }
        let now = writer.read(|state, now| {
            check_room(state, earlier.as_ref()).map(|()| state.chain.date(now.wall))
        })?;
        let is_taken = |it: &OutsidePayment| taken.contains(&(it.txid, it.output.vout));
        let mut order = report.order(earlier.as_ref(), is_taken, now);
        let is_released = order.announced.state == InvoiceState::Release;
        if earlier.as_ref() != Some(&order) {
            for part in &order.parts {
                changes.facts.insert(part.txid, store.facts(part.txid)?);
            }
            order.archived_at = None;
            changes.orders.push(order);
        }
        changes.checks.extend(check.then(|| report.reference.clone()));
        writer.edit(changes)?;
        Ok(is_released)
    }

    /// Has another server asked about one of its invoices.
    pub(crate) fn queue_check(&self, reference: String) -> Result<(), StoreError> {
        self.writer().save(Changes { checks: vec![reference], ..Changes::default() }, Vec::new())
    }

    /// Deletes a watch or one label of it, and tells whether there was one.
    pub(crate) fn unwatch(&self, txid: Txid, label: Option<&str>) -> Result<bool, StoreError> {
        self.delete(&txid.to_string(), |order| label.is_none() || order.label.as_deref() == label)
    }

    /// Cancels an invoice, and tells whether there was one.
    pub(crate) fn cancel_invoice(&self, id: &str) -> Result<bool, StoreError> {
        self.delete(id, |order| order.amount_due().is_some())
    }

    fn delete(&self, subject: &str, is_meant: impl Fn(&Order) -> bool) -> Result<bool, StoreError> {
        let mut writer = self.writer();
        let store = &writer.disk.store;
        let mut changes = store.orders(&store.listed_as(subject)?)?;
        changes.orders.retain(is_meant);
        if changes.orders.is_empty() {
            return Ok(false);
        }
        let (mut state, mut heirs) = (self.state.lock(), Vec::new());
        for order in &mut changes.orders {
            (order.is_deleted, order.finished) = (true, Some(self.now().wall));
            if !order.was_released {
                order.archived_at = Some(0);
                heirs.extend(state.book.heirs_of(order, &changes.facts));
            }
        }
        state.new_scripts.extend(heirs.iter().flat_map(Order::scripts).cloned());
        drop(state);
        changes.orders.extend(heirs);
        writer.edit(changes).map(|()| true)
    }
}

impl Writer<'_> {
    /// Gives `None` while it cannot be told yet whether an earlier `wait` has gone.
    fn add_invoice(
        &mut self,
        request: &InvoiceRequest,
        tip: NetworkTip,
        asked_at: Instant,
    ) -> Result<Option<OrderId>, OrderError> {
        let (store, now) = (&self.disk.store, self.clock.now());
        // A retry that changes nothing needs no tip.
        let nowhere = BlockRef { id: BlockId::from_bytes([0; 32]), height: u32::MAX.into() };
        let (block, behind) = tip.clone().unwrap_or((nowhere, 0));
        let asked = request.order(block, behind, now.wall);
        let ids = asked.retry_key().map_or(Ok(Vec::new()), |key| store.with_retry_key(&key))?;
        let mut stored = store.orders(&ids)?;
        let mut state = self.state.lock();
        let polled = |order: &Order| {
            let at = state.waiters.get(&order.id).filter(|_| order.label.is_none());
            at.copied().filter(|at| now.steady - *at < WAITER_LASTS)
        };
        // An invoice whose `wait` has asked since this one began belongs to another order.
        stored.orders.retain(|order| polled(order).is_none_or(|at| at < asked_at));
        let earlier = stored.orders.iter().find(|order| polled(order).is_none());
        let mut order = match earlier {
            Some(earlier) => earlier.repeated(&asked, &state.policy)?,
            None if stored.orders.is_empty() => check_room(&state, None).map(|()| asked)?,
            None => return Ok(None),
        };
        let id = order.id.clone();
        if earlier == Some(&order) {
            return Ok(Some(id));
        }
        tip.map_err(|problem| OrderError::NoHeight(problem.to_string()))?;
        if earlier.is_none() {
            order.catch_up(&state.chain);
        }
        order.archived_at = None;
        if request.waiter.is_some() {
            state.note_waiter(&id, now.steady, WAITER_LASTS);
        }
        // No block is passed over until the invoice is in the book.
        state.is_adding_invoice = true;
        drop(state);
        let saved = self.edit(Changes { facts: stored.facts, ..Changes::of([order.clone()]) });
        let mut state = self.state.lock();
        state.is_adding_invoice = false;
        saved?;
        state.new_scripts.extend(order.scripts().cloned());
        Ok(Some(id))
    }
}

fn check_room(state: &State, earlier: Option<&Order>) -> Result<(), OrderError> {
    let is_new = earlier.is_none_or(|order| order.is_deleted);
    let is_full = is_new && state.book.open_orders() >= MAX_OPEN_ORDERS;
    if is_full { Err(OrderError::TooMany) } else { Ok(()) }
}
