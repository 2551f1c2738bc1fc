//! The merchant's watches: adding them, and announcing each change of state once it is stored.

use std::collections::{BTreeMap, HashMap};

use hashbeat_verifier::{BlockId, Txid, UnixTime};

use super::Config;
use super::book::Book;
use super::events::{Event, Outlets};
use super::orders::{MAX_WATCHES, Order, WatchError};
use super::store::{Change, StoreError};
use super::watch::{Payment, PaymentState, Placement, Sighting, Watch};
use crate::verdict::Case;
use crate::{Error, Policy, Probability};

/// From this depth on, a released payment is only checked for still being in the best chain.
const SETTLED_DEPTH: u64 = 100;

/// A release that waits to be delivered.
#[derive(Debug, Clone, Copy)]
pub(super) struct Release<'a> {
    pub(super) txid: Txid,
    pub(super) label: Option<&'a str>,
    /// The limit that it was announced at. The watch may have a looser one by now.
    pub(super) limit: Option<Probability>,
}

/// What has become of a [`Release`].
#[derive(Debug, PartialEq)]
pub(super) enum Standing {
    Holds,
    /// It must be asked again.
    Undecided,
    /// With the answer as it is now, unless its order is gone.
    Lapsed(Option<Box<Payment>>),
}

/// The cases already gathered in one pass. Watches in one block differ only in their limit.
type Drawn = HashMap<BlockId, Result<Case, Error>>;

#[derive(Debug)]
pub(super) struct Payments {
    pub(super) policy: Policy,
    pub(super) outlets: Outlets,
    /// Each as it is in the store.
    pub(super) watches: BTreeMap<Txid, Watch>,
}

impl Payments {
    pub(super) fn open(
        config: &Config,
        book: &mut Book,
        now: UnixTime,
    ) -> Result<Self, StoreError> {
        let outlets = Outlets::new(config);
        let changes = outlets.adopt_queues(&book.store)?;
        book.commit_eventually(changes, now);
        let watches = book.store.watches()?.into_iter().map(|watch| (watch.txid, watch)).collect();
        Ok(Self { policy: config.policy, outlets, watches })
    }

    /// Returns a copy of a payment's watch, or a new one that has no order yet.
    pub(super) fn watch_of(&self, txid: Txid, now: UnixTime) -> Watch {
        self.watches.get(&txid).cloned().unwrap_or_else(|| Watch::new(txid, now.to_millis()))
    }

    /// Stores an order, and returns its watch, whose retention begins anew.
    pub(super) fn add(
        &mut self,
        book: &mut Book,
        order: Order,
        sighting: Option<Sighting>,
        now: UnixTime,
    ) -> Result<Watch, WatchError> {
        let txid = order.txid;
        if self.watches.len() >= MAX_WATCHES && !self.watches.contains_key(&txid) {
            return Err(WatchError::TooMany);
        }
        let mut watch = self.watch_of(txid, now);
        watch.created_ms = now.to_millis();
        let mut changes = Vec::new();
        if let Some(invoice) = &order.invoice
            && watch.state == PaymentState::Release
            && watch.orders.invoices().all(|known| known != invoice)
        {
            changes.extend(self.outlets.settlement(invoice));
        }
        watch.orders.add(order)?;
        if let Some(sighting) = sighting {
            watch.sight(sighting);
        }
        changes.push(Change::Watch(Box::new(watch.clone())));
        book.commit(&changes, now)?;
        self.watches.insert(txid, watch.clone());
        self.review(book, watch, now, &mut Drawn::new());
        Ok(self.watches[&txid].clone())
    }

    pub(super) fn remove(
        &mut self,
        book: &mut Book,
        txid: Txid,
        now: UnixTime,
    ) -> Result<bool, StoreError> {
        book.commit(&[Change::Unwatch(txid)], now)?;
        Ok(self.watches.remove(&txid).is_some())
    }

    /// Deletes one order, and the watch if it was the last. Tells whether there was one.
    pub(super) fn remove_label(
        &mut self,
        book: &mut Book,
        txid: Txid,
        label: &str,
        now: UnixTime,
    ) -> Result<bool, StoreError> {
        let mut watch = self.watch_of(txid, now);
        if !watch.orders.remove(label) {
            return Ok(false);
        }
        if watch.orders.is_empty() {
            return self.remove(book, txid, now);
        }
        book.commit(&[Change::Watch(Box::new(watch.clone()))], now)?;
        self.watches.insert(txid, watch);
        Ok(true)
    }

    /// Returns the answer as of now, which may be ahead of what has been announced.
    pub(super) fn answer(&self, book: &Book, watch: &Watch, now: UnixTime) -> Payment {
        let mut watch = watch.clone();
        while follow_chain(book, &mut watch) {}
        self.payment(book, &watch, now, &mut Drawn::new())
    }

    /// Returns the answer for a watched payment.
    pub(super) fn get(&self, book: &Book, txid: Txid, now: UnixTime) -> Option<Payment> {
        self.watches.get(&txid).map(|watch| self.answer(book, watch, now))
    }

    /// Takes the node's word on a watched payment.
    pub(super) fn sight(&mut self, book: &mut Book, txid: Txid, sighting: Sighting, now: UnixTime) {
        if let Some(mut watch) = self.watches.get(&txid).cloned() {
            watch.sight(sighting);
            self.review(book, watch, now, &mut Drawn::new());
        }
    }

    /// Returns the watches whose block is off the best chain, or could still leave it.
    pub(super) fn unsettled(&self, book: &Book) -> Vec<Txid> {
        let is_unsettled =
            |watch: &&Watch| watch.block.is_some_and(|block| !is_buried(book, block));
        self.watches.values().filter(is_unsettled).map(|watch| watch.txid).collect()
    }

    /// Takes their block from those `unsettled` watches that the kept headers no longer reach, as
    /// after a long absence. Nothing shows that it is still in the chain.
    pub(super) fn forget_blocks_out_of_sight(
        &mut self,
        book: &mut Book,
        unsettled: &[Txid],
        now: UnixTime,
    ) {
        let mut changes = Vec::new();
        for txid in unsettled {
            if let Some(watch) = self.watches.get_mut(txid)
                && watch.block.is_some_and(|block| block.height < book.tree.first_height())
            {
                watch.block = None;
                changes.push(Change::Watch(Box::new(watch.clone())));
            }
        }
        if !changes.is_empty() {
            book.commit_eventually(changes, now);
        }
    }

    /// Tells whether an announced release may still go out.
    pub(super) fn standing(&self, book: &Book, release: Release<'_>, now: UnixTime) -> Standing {
        let Release { txid, label, limit } = release;
        let has_order = |watch: &&Watch| {
            label.is_none_or(|label| watch.orders.labels().any(|known| known == label))
        };
        let Some(watch) = self.watches.get(&txid).filter(has_order) else {
            return Standing::Lapsed(None);
        };
        let mut payment = self.answer(book, watch, now);
        // A review is about to announce a change, except for a settled watch, which gets none.
        let is_announced = payment.is_released() == (watch.state == PaymentState::Release);
        if payment.state == PaymentState::Unknown || !(is_announced || is_settled(book, watch)) {
            return Standing::Undecided;
        }
        if limit.is_some_and(|limit| limit < payment.risk_limit) {
            let mut stricter = watch.clone();
            stricter.orders.add_limit(limit);
            payment = self.answer(book, &stricter, now);
        }
        if payment.is_released() { Standing::Holds } else { Standing::Lapsed(Some(payment.into())) }
    }

    /// Brings every watch up to date, and drops those past the retention.
    pub(super) fn review_all(&mut self, book: &mut Book, now: UnixTime) {
        if book.health(now).is_err() {
            return;
        }
        let oldest = (now - book.retention).to_millis();
        let expired: Vec<Txid> = self
            .watches
            .values()
            .filter(|watch| watch.created_ms < oldest)
            .map(|watch| watch.txid)
            .collect();
        for txid in expired {
            _ = self.remove(book, txid, now);
        }
        let open: Vec<Watch> =
            self.watches.values().filter(|watch| !is_settled(book, watch)).cloned().collect();
        let mut drawn = Drawn::new();
        for watch in open {
            self.review(book, watch, now, &mut drawn);
        }
    }

    /// A watch, its verdict and its webhooks are stored in one transaction. If that fails the
    /// watch stays as it was, and the change is found again at the next review.
    fn review(&mut self, book: &mut Book, mut watch: Watch, now: UnixTime, drawn: &mut Drawn) {
        let mut events = Vec::new();
        let mut changes = Vec::new();
        // A payment that a reorganisation moves to another block is withdrawn on the way.
        let mut has_moved = book.health(now).is_ok();
        while has_moved {
            has_moved = follow_chain(book, &mut watch);
            let payment = self.payment(book, &watch, now, drawn);
            let was_released = watch.state == PaymentState::Release;
            for news in watch.announce(&payment) {
                let event = Event::watch(&news, now);
                changes.push(Change::Verdict { txid: watch.txid, event: event.body.clone() });
                changes.extend(self.outlets.deliveries(&event));
                events.push(event);
            }
            if payment.is_released() && !was_released {
                changes.extend(
                    watch.orders.invoices().filter_map(|invoice| self.outlets.settlement(invoice)),
                );
            }
        }
        if self.watches.get(&watch.txid) == Some(&watch) && events.is_empty() {
            return;
        }
        changes.push(Change::Watch(Box::new(watch.clone())));
        if book.commit(&changes, now).is_ok() {
            for event in events {
                tracing::info!("{}: {}", watch.txid, event.kind);
                self.outlets.broadcast(event);
            }
            self.watches.insert(watch.txid, watch);
        }
    }

    fn payment(&self, book: &Book, watch: &Watch, now: UnixTime, drawn: &mut Drawn) -> Payment {
        let policy = &self.policy;
        if let Err(problem) = book.health(now) {
            return watch.unknown(policy, &problem);
        }
        let Some(block) = watch.block else { return watch.unconfirmed(policy) };
        let depth = depth(book, block);
        let judged = block_to_judge(book, block, policy);
        let case = drawn.entry(judged).or_insert_with(|| book.case(judged, now, policy));
        let limit = watch.orders.limit(policy);
        match case.as_ref().map_err(Error::clone).and_then(|case| case.verdict(limit)) {
            Ok(verdict) => watch.confirmed(policy, depth, verdict),
            Err(error) => Payment { depth, ..watch.unknown(policy, &error) },
        }
    }
}

/// Returns the payment's block or, if the kept headers do not hold its pre-window, the oldest
/// block whose pre-window they do. Undoing the one means undoing the other too.
fn block_to_judge(book: &Book, block: Placement, policy: &Policy) -> BlockId {
    let first = book.tree.first_height();
    let is_ancient = first > 0 && block.height <= first + policy.pre_window as u64;
    let oldest = book.tree.best().get(policy.pre_window + 1);
    oldest.copied().filter(|_| is_ancient).unwrap_or(block.id)
}

/// Takes one step towards where the payment now is. Returns whether there was one to take.
fn follow_chain(book: &Book, watch: &mut Watch) -> bool {
    match watch.block {
        Some(block) if is_on_best_chain(book, block) => return false,
        Some(_) => watch.lose_block(),
        None => match book.transactions.find(watch.txid).and_then(|id| book.tree.get(id)) {
            Some(entry) if book.tree.is_best(entry.header.id()) => {
                watch.sight(Sighting::Block(Placement {
                    id: entry.header.id(),
                    height: entry.height,
                }));
            }
            _ => return false,
        },
    }
    true
}

fn is_settled(book: &Book, watch: &Watch) -> bool {
    watch.state == PaymentState::Release
        && !watch.has_untold_label()
        && watch.block.is_some_and(|block| is_buried(book, block))
}

fn is_buried(book: &Book, block: Placement) -> bool {
    is_on_best_chain(book, block) && depth(book, block) >= SETTLED_DEPTH
}

/// A block from before the kept headers was buried when they left it behind, or the Bitcoin
/// node's index has placed it.
fn is_on_best_chain(book: &Book, block: Placement) -> bool {
    book.tree.is_best(block.id) || block.height < book.tree.first_height()
}

fn depth(book: &Book, block: Placement) -> u64 {
    book.tree.tip().map_or(0, |tip| (tip.height + 1).saturating_sub(block.height))
}
