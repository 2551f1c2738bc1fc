//! Bringing an order up to date: what to announce, when its release stands, and when it is finished.

use super::book::Changes;
use super::condition::{Condition, MEMPOOL_LIFE};
use super::order::Order;
use super::part::Announcement;
use super::status::{PartStatus, Status};
use crate::live::event::{Content, Event, EventId, EventKind, QueueId, ReleaseEvent};
use crate::live::invoice::InvoiceState::{self, Expired, Release, Underpaid, Withdrawn};
use crate::live::payment::PaymentState;
use crate::live::release::ReleaseRecord;
use crate::verdict::BURIED_DEPTH;

/// Adds to `changes` what it takes to bring an order up to date. A release that no webhook `takes`
/// counts as delivered at once.
pub(crate) fn review(
    status: &Status<'_>,
    takes: impl Fn(EventKind) -> bool,
    changes: &mut Changes,
) {
    if status.state == InvoiceState::Unknown {
        return;
    }
    let before = status.order;
    let mut order = Order { state: status.state, ..before.clone() };
    for (part, status) in order.parts.iter_mut().zip(&status.parts) {
        match &status.decision {
            Some(decision) => part.release = decision.record,
            None if status.state == PaymentState::Unknown => {}
            None => part.release = ReleaseRecord::default(),
        }
    }
    let events = if order.is_deleted { Vec::new() } else { announce(status, &mut order) };
    if status.is_newly_released() {
        order.was_released = true;
        order.is_delivered = !events.iter().map(Event::kind).any(|it| it.is_release() && takes(it));
    }
    if order.state == Release {
        order.shipped_sat = order.value_sat;
    }
    order.is_delivered &= order.state == Release;
    if order.is_delivered {
        grant(status, &mut order);
    }
    if let Condition::Transactions(set) = &mut order.condition
        && let Some(outside) = &mut set.outside
    {
        let is_safe = status.suffices(|part| part.state == PaymentState::Release);
        let was_safe = status.suffices(|part| part.part.release.is_released);
        outside.is_checked &= is_safe;
        // A payment on top may become safe before one of the set, and can then take its place.
        let is_newly_safe = |part: &PartStatus<'_>| {
            part.state == PaymentState::Release && !part.part.release.is_released
        };
        let has_other =
            !is_safe && status.parts.iter().any(|it| it.weight == 0 && is_newly_safe(it));
        if (is_safe && !was_safe) || has_other || status.is_newly_released() {
            changes.checks.push(outside.reference.clone());
        }
    }
    finish(status, &mut order);
    changes.events.extend(events);
    if order != *before {
        changes.orders.push(order);
    }
}

/// Returns an order once a webhook has taken one of its releases, if that still is its release.
pub(crate) fn delivered(status: &Status<'_>, event: &EventId, queue: &QueueId) -> Option<Order> {
    let mut order = Order { is_delivered: true, ..status.order.clone() };
    let parts = order.parts.iter_mut().map(|part| &mut part.announced);
    let releases = parts.chain([&mut order.announced]).flat_map(|it| &mut it.release);
    releases.into_iter().find(|release| release.id == *event)?.taken_by.push(queue.clone());
    grant(status, &mut order);
    Some(order)
}

fn grant(status: &Status<'_>, order: &mut Order) {
    for (part, status_of_part) in order.parts.iter_mut().zip(&status.parts) {
        if let Some(block) = status_of_part.block() {
            status.judge.grant(block, status_of_part.limit, &mut part.release);
        }
    }
}

/// Returns the events of an order, and notes them as announced. A new state is an event. So is a
/// new sum while an invoice is short, and a new name for a watched payment's replacement.
fn announce(status: &Status<'_>, order: &mut Order) -> Vec<Event> {
    let mut events = Vec::new();
    let mut tell = |announced: &mut Announcement, mut new: Announcement, content: Content| {
        let mut event = Event::new(content, status.judge.view.now.wall);
        (event.order, event.ends) = (Some(status.order.id.clone()), announced.release.take());
        new.release = (new.state == Release)
            .then(|| ReleaseEvent { id: event.id.clone(), taken_by: Vec::new() });
        *announced = new;
        events.push(event);
    };
    let plain = |state| Announcement { state, ..Announcement::default() };
    if order.amount_due().is_some() {
        let sat = match (status.state, status.paid_and_late()) {
            (Underpaid | Expired, (paid, _)) => paid,
            (Withdrawn, (_, late)) => late,
            _ => 0,
        };
        if (status.state, sat) != (order.announced.state, order.announced.sat)
            && let Some(invoice) = status.invoice()
        {
            let new = Announcement { sat, ..plain(status.state) };
            tell(&mut order.announced, new, Content::Invoice(invoice.into()));
        }
        return events;
    }
    for (part, status_of_part) in order.parts.iter_mut().zip(&status.parts) {
        let (state, replaced_by) =
            (status.watch_state(status_of_part), status_of_part.replaced_by());
        let is_new = part.announced.state != state.into()
            || (replaced_by.is_some() && replaced_by != part.announced.replaced_by);
        if is_new
            && state != PaymentState::Unknown
            && let Some(payment) = status.payment(part.txid)
        {
            let new = Announcement { replaced_by, ..plain(state.into()) };
            tell(&mut part.announced, new, Content::Payment(payment.into()));
        }
    }
    // Its own server tells the shop of all but the release and the end of that.
    if let Some(invoice) = status.outside_invoice()
        && (invoice.state == Release) != (order.announced.state == Release)
    {
        tell(&mut order.announced, plain(invoice.state), Content::OutsideInvoice(invoice));
    }
    events
}

/// Notes whether an order is finished. It then leaves memory, unless a payment of it may still move.
fn finish(status: &Status<'_>, order: &mut Order) {
    let (judge, now) = (status.judge, status.judge.view.now.wall);
    let is_buried = |part: &PartStatus<'_>| part.block().is_some_and(|it| judge.is_buried(it));
    let is_settled = order.is_delivered
        && status.suffices(|part| part.state == PaymentState::Release && is_buried(part));
    let is_finished = order.is_deleted || order.state == Expired || is_settled;
    order.finished = is_finished.then(|| order.finished.unwrap_or(now));
    let may_confirm = |part: &PartStatus<'_>| {
        part.facts.killed_in(judge.view.chain).is_none()
            && part.facts.was_live_within(MEMPOOL_LIFE, now)
    };
    let may_move = if order.is_deleted {
        status.weight(|part| may_confirm(part) && !is_buried(part)) > 0
    } else {
        // A void outside invoice still holds its watches, which look for it on disk only once buried.
        let is_pending = |part: &PartStatus<'_>| {
            part.facts.in_mempool || (order.is_watch() && may_confirm(part) && !is_buried(part))
        };
        let may_be_paid =
            order.amount_due().is_some() && !is_settled && status.suffices(may_confirm);
        may_be_paid || status.parts.iter().any(is_pending)
    };
    let has_backfill = order.amount_due().is_some_and(|due| due.backfill_from.is_some());
    order.archived_at = (is_finished && !may_move && !has_backfill).then(|| {
        let newest = status.parts.iter().filter_map(PartStatus::block).map(|it| it.height).max();
        newest.map_or(0, |height| (height + BURIED_DEPTH - 1).min(judge.settled_height))
    });
}
