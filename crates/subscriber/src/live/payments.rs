//! The merchant's watches: adding them, and announcing each change of state once it is stored.

use std::collections::{BTreeMap, HashMap};

use bitcoin::Txid;
use hashbeat_verifier::{BlockId, UnixTime};

use super::book::Book;
use super::events::{Event, Outlets};
use super::store::{Change, StoreError};
use super::watch::{Payment, Placement, Sighting, State, Watch};
use crate::verdict::Case;
use crate::{Error, Policy, Probability};

const MAX_WATCHES: usize = 50_000;
const MAX_INVOICES: usize = 64;
/// From this depth on, a released payment is only checked for still being in the best chain.
const SETTLED_DEPTH: u64 = 100;

/// Why a watch was not added. Nothing was acknowledged, so it is safe to try again.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WatchError {
    /// There are too many.
    #[error("there are {MAX_WATCHES} watches already; delete some, or shorten the retention")]
    TooMany,
    /// It could not be made durable.
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// What a merchant asks to have watched.
#[derive(Debug, Clone)]
pub(super) struct Order {
    pub(super) txid: Txid,
    pub(super) risk_limit: Option<Probability>,
    pub(super) label: Option<String>,
    pub(super) invoice: Option<String>,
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
    /// Stores a watch. If the payment is watched already, the stricter limit stands.
    pub(super) fn add(
        &mut self,
        book: &mut Book,
        order: Order,
        sighting: Option<Sighting>,
        now: UnixTime,
    ) -> Result<Payment, WatchError> {
        let limit = order.risk_limit.unwrap_or(self.policy.risk_limit);
        let mut watch = match self.watches.get(&order.txid) {
            None if self.watches.len() >= MAX_WATCHES => return Err(WatchError::TooMany),
            None => Watch::new(order.txid, limit, now.to_millis()),
            Some(known) => known.clone(),
        };
        watch.risk_limit = Probability::saturating(watch.risk_limit.get().min(limit.get()));
        watch.label = order.label.or(watch.label);
        let mut changes = Vec::new();
        if let Some(invoice) = order
            .invoice
            .filter(|new| !watch.invoices.contains(new) && watch.invoices.len() < MAX_INVOICES)
        {
            changes.extend(
                self.outlets.settlement(&invoice).filter(|_| watch.state == State::Release),
            );
            watch.invoices.push(invoice);
        }
        sighting.into_iter().for_each(|sighting| watch.sight(sighting));
        changes.push(Change::Watch(Box::new(watch.clone())));
        book.commit(&changes, now)?;
        self.watches.insert(order.txid, watch.clone());
        self.review(book, watch.clone(), now, &mut Drawn::new());
        Ok(self.answer(book, &watch, now))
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

    /// After an absence so long that the new headers do not reach back to the old tip at
    /// `height`, nothing shows that the blocks near that tip are still in the chain.
    pub(super) fn forget_shallow_blocks(&mut self, book: &mut Book, height: u64, now: UnixTime) {
        let is_shallow = |watch: &&mut Watch| {
            watch.block.is_some_and(|block| block.height + SETTLED_DEPTH > height)
        };
        let forget = |watch: &mut Watch| {
            watch.block = None;
            Change::Watch(Box::new(watch.clone()))
        };
        let changes: Vec<Change> =
            self.watches.values_mut().filter(is_shallow).map(forget).collect();
        book.commit_eventually(changes, now);
    }

    /// Tells whether a release is announced and still holds, or `None` if that must be asked again.
    pub(super) fn is_released(&self, book: &Book, txid: Txid, now: UnixTime) -> Option<bool> {
        let Some(watch) = self.watches.get(&txid) else { return Some(false) };
        let state = self.answer(book, watch, now).state;
        let holds = state == State::Release;
        (state != State::Unknown && holds == (watch.state == State::Release)).then_some(holds)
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
        let is_settled = |watch: &&Watch| {
            let block = watch.block.filter(|block| is_on_best_chain(book, *block));
            watch.state == State::Release
                && block.is_some_and(|block| depth(book, block) >= SETTLED_DEPTH)
        };
        let open: Vec<Watch> =
            self.watches.values().filter(|watch| !is_settled(watch)).cloned().collect();
        let mut drawn = Drawn::new();
        open.into_iter().for_each(|watch| self.review(book, watch, now, &mut drawn));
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
            if payment.state != watch.state && payment.state != State::Unknown {
                watch.announce(&payment);
                let event = Event::watch(&payment, now);
                changes.push(Change::Verdict { txid: watch.txid, event: event.body.clone() });
                changes.extend(self.outlets.deliveries(&event));
                let invoices = watch.invoices.iter().filter(|_| payment.state == State::Release);
                changes.extend(invoices.filter_map(|invoice| self.outlets.settlement(invoice)));
                events.push(event);
            }
        }
        if self.watches.get(&watch.txid) == Some(&watch) && events.is_empty() {
            return;
        }
        changes.push(Change::Watch(Box::new(watch.clone())));
        if book.commit(&changes, now).is_ok() {
            self.watches.insert(watch.txid, watch);
            events.into_iter().for_each(|event| self.outlets.broadcast(event));
        }
    }

    fn payment(&self, book: &Book, watch: &Watch, now: UnixTime, drawn: &mut Drawn) -> Payment {
        if let Err(problem) = book.health(now) {
            return watch.unknown(&problem);
        }
        watch.payment(watch.block.map(|block| {
            // Undoing a payment from before our headers means undoing every later block too.
            let first = book.tree.first_height();
            let oldest = book.tree.best().get(self.policy.pre_window + 1).filter(|_| first > 0);
            let is_ancient = block.height <= first + self.policy.pre_window as u64;
            let id = oldest.copied().filter(|_| is_ancient).unwrap_or(block.id);
            let case = drawn.entry(id).or_insert_with(|| book.case(id, now, &self.policy));
            let verdict =
                case.as_ref().map_err(Error::clone).and_then(|case| case.verdict(watch.risk_limit));
            (depth(book, block), verdict)
        }))
    }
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

fn is_on_best_chain(book: &Book, block: Placement) -> bool {
    book.tree.is_best(block.id) || block.height < book.tree.first_height()
}

fn depth(book: &Book, block: Placement) -> u64 {
    book.tree.tip().map_or(0, |tip| (tip.height + 1).saturating_sub(block.height))
}
