//! Answering for invoices, watches and payments. Each call may block on the chain source or the disk.

use std::convert::Infallible;
use std::time::Instant;

use bitcoin::OutPoint;
use hashbeat_verifier::Txid;

use super::core::Engine;
use super::state::State;
use crate::live::chain::{Problem, Sighting};
use crate::live::clock::Moment;
use crate::live::error::StoreError;
use crate::live::event::OrderId;
use crate::live::invoice::{Invoice, InvoiceState};
use crate::live::orders::{Book, Changes, Order, Status, WatchRequest, overall};
use crate::live::payment::{Payment, ReleasedBy};
use crate::live::store::{List, Store};
use crate::verdict::BURIED_DEPTH;

/// What must be done before an answer may show a release.
#[derive(Debug, Default)]
pub(super) struct Doubts {
    /// A rival may have come since the last poll.
    pub(super) needs_tips: bool,
    /// The orders whose release is not stored yet.
    pub(super) unstored: Vec<OrderId>,
}

impl Doubts {
    /// Notes the doubts about some statuses, and returns them as a caller may see them.
    fn about<'a>(&mut self, statuses: Vec<Status<'a>>) -> Vec<Status<'a>> {
        for status in statuses.iter().filter(|it| it.state == InvoiceState::Release) {
            self.needs_tips |= !status.stands();
            self.unstored.extend(status.is_newly_released().then(|| status.order.id.clone()));
        }
        statuses.into_iter().map(Status::into_stored).collect()
    }
}

impl Engine {
    /// Draws an answer, and draws it again once any doubts are settled. A reading of the tips that
    /// began after `since` will do.
    pub(super) fn confirmed<T, E>(
        &self,
        since: Option<Instant>,
        draw: impl Fn() -> Result<(Doubts, T), E>,
    ) -> Result<T, E> {
        let (doubts, first) = draw()?;
        if !doubts.needs_tips {
            return Ok(first);
        }
        if let Err(problem) = self.tips.await_one(since, || self.signals.want_poll()) {
            self.state.lock().chain.backend.result = Err(problem);
        }
        if !doubts.unstored.is_empty() {
            _ = self.writer().review(Some(&doubts.unstored));
        }
        draw().map(|(_, answer)| answer)
    }

    /// Returns `answer` of the state. If that `releases` anything, the tips are read afresh first.
    pub(crate) fn with_fresh_tips<T>(
        &self,
        answer: impl Fn(&State, Moment) -> T,
        releases: impl Fn(&T) -> bool,
    ) -> T {
        let Ok(answer) = self.confirmed(None, || {
            let answer = self.read(&answer);
            let doubts = Doubts { needs_tips: releases(&answer), ..Doubts::default() };
            Ok::<_, Infallible>((doubts, answer))
        });
        answer
    }

    /// Returns what `show` makes of the orders that are listed under each of some `subjects`.
    fn show<T>(
        &self,
        subjects: impl Fn(&Store) -> Result<Vec<String>, StoreError>,
        show: impl Fn(&str, &[Status<'_>]) -> Option<T>,
    ) -> Result<Vec<T>, StoreError> {
        self.confirmed(None, || {
            let writer = self.writer();
            let (store, mut doubts) = (&writer.disk.store, Doubts::default());
            let (mut groups, mut ids) = (Vec::new(), Vec::new());
            for subject in subjects(store)? {
                let start = ids.len();
                ids.extend(store.listed_as(&subject)?);
                groups.push((subject, start..ids.len()));
            }
            let answers = writer.statuses(&ids, |statuses| {
                let statuses = doubts.about(statuses);
                let groups = groups.into_iter();
                groups.filter_map(|(subject, own)| show(&subject, statuses.get(own)?)).collect()
            })?;
            doubts.unstored.sort();
            doubts.unstored.dedup();
            Ok((doubts, answers))
        })
    }

    pub(crate) fn invoice(&self, id: &str) -> Result<Option<Invoice>, StoreError> {
        Ok(self.show(|_| Ok(vec![id.into()]), |_, own| own.first()?.invoice())?.pop())
    }

    /// Returns a page of the invoices that were last announced in a `wanted` state, newest first.
    /// One that has just changed is listed under neither state.
    pub(crate) fn invoices(
        &self,
        wanted: Option<InvoiceState>,
        page: (usize, usize),
    ) -> Result<Vec<Invoice>, StoreError> {
        let is_wanted = |invoice: &Invoice| wanted.is_none_or(|wanted| invoice.state == wanted);
        self.show(
            |store| store.page(List::Invoices, wanted, page),
            |_, own| own.first()?.invoice().filter(is_wanted),
        )
    }

    /// Returns the answer for a watched payment, or for its order with `label`.
    pub(crate) fn watched(
        &self,
        txid: Txid,
        label: Option<&str>,
    ) -> Result<Option<Payment>, StoreError> {
        Ok(self.show(|_| Ok(vec![txid.to_string()]), |_, own| overall(own, txid, label))?.pop())
    }

    /// Returns a page of the watches, newest first.
    pub(crate) fn watches(&self, page: (usize, usize)) -> Result<Vec<Payment>, StoreError> {
        self.show(
            |store| store.page(List::Watches, None, page),
            |txid, own| overall(own, txid.parse().ok()?, None),
        )
    }

    /// Returns the answer that a watch would get, without storing it. The releases of the
    /// transaction's orders stand for it, at its limit. Only an old payment needs the disk.
    pub(crate) fn check(&self, request: &WatchRequest) -> Payment {
        let (txid, sighting) = (request.txid, self.look_up_if_healthy(request.txid));
        let may_be_archived = |state: &State| match &sighting {
            _ if state.book.watching(txid).next().is_some() => false,
            Ok(Some(Sighting::Block(block))) => state.chain.depth(*block) >= BURIED_DEPTH,
            Ok(Some(Sighting::Mempool(_))) | Err(_) => false,
            Ok(_) => true,
        };
        let read = |store: &Store| {
            let mut stored = store.orders(&store.listed_as(&txid.to_string())?)?;
            stored.facts.insert(txid, store.facts(txid)?);
            Ok::<_, StoreError>(Book::of(stored))
        };
        let draw = |state: &State, now: Moment, archived: Option<&Book>| {
            let source = archived.unwrap_or(&state.book);
            let stricter = |order: &Order| Order {
                limit: order.limit.and(request.risk_limit),
                value_sat: order.value_sat.map(|sat| sat.max(request.value_sat.unwrap_or(0))),
                ..order.clone()
            };
            let mut asked = Changes::of(source.watching(txid).map(stricter));
            let is_watched = !asked.orders.is_empty();
            if !is_watched {
                // It is no order, so it has no release to store.
                let order = WatchRequest { label: None, ..request.clone() }.order(None, now.wall);
                asked.orders.push(Order { state: InvoiceState::Release, ..order });
            }
            for part in asked.orders.iter().flat_map(|order| &order.parts) {
                // Of a transaction that is not watched, only its block is remembered.
                let known = source.tracker.get(part.txid);
                let known = known.filter(|it| is_watched || it.best_block(&state.chain).is_some());
                let mut facts = known.cloned().unwrap_or_default();
                if let Some(sighting) =
                    sighting.clone().ok().flatten().filter(|_| part.txid == txid)
                {
                    facts.note(sighting, &state.chain, now.wall);
                }
                asked.facts.insert(part.txid, facts);
            }
            let (book, mut judge, mut doubts) =
                (Book::of(asked), state.judge(now), Doubts::default());
            judge.health = judge.health.clone().and(sighting.clone().map(drop));
            judge.also_at_stake = (!is_watched).then_some(&book);
            let statuses = book.watching(txid).map(|order| Status::of(order, &book, &judge));
            let mut payment = overall(&doubts.about(statuses.collect()), txid, None)
                .expect("the book has an order of the transaction");
            let is_uncounted = |order: &Order| order.value_sat < request.value_sat;
            let is_uncounted = !is_watched || source.watching(txid).any(is_uncounted);
            if is_uncounted && payment.released_by == Some(ReleasedBy::Cost) {
                payment.reason += " Orders add up, so watch it with this value before you ship.";
            }
            Ok::<_, Infallible>((doubts, payment))
        };
        // An order may be archived at any moment, so each drawing looks for it anew.
        let Ok(payment) = self.confirmed(None, || {
            let from_memory =
                self.read(|state, now| (!may_be_archived(state)).then(|| draw(state, now, None)));
            from_memory.unwrap_or_else(|| {
                let archived = self.read_store(read).ok();
                self.read(|state, now| draw(state, now, archived.as_ref()))
            })
        });
        payment
    }

    /// A payment in a block that has been read needs no call.
    pub(super) fn look_up_if_healthy(&self, txid: Txid) -> Result<Option<Sighting>, Problem> {
        let block =
            self.read(|state, now| state.view(now).health().map(|()| state.chain.block_of(txid)))?;
        if block.is_some() { Ok(block.map(Sighting::Block)) } else { self.look_up(txid, &[]) }
    }

    pub(super) fn look_up(
        &self,
        txid: Txid,
        inputs: &[OutPoint],
    ) -> Result<Option<Sighting>, Problem> {
        let (answer, source_tip) = self.source.find(txid, inputs)?;
        Ok(self.read(|state, _| state.chain.sighting_of(txid, answer, source_tip)))
    }
}
