//! The merchant's watches: adding them, and announcing each change of state once it is stored.

use std::collections::{BTreeMap, HashMap};

use hashbeat_verifier::internal::printable;
use hashbeat_verifier::{BlockId, Txid, UnixTime};

use super::Config;
use super::book::Book;
use super::events::{Event, Outlets};
use super::store::{Change, StoreError};
use super::watch::{Payment, PaymentState, Placement, Sighting, Watch};
use crate::verdict::Case;
use crate::{Error, Policy, Probability};

const MAX_WATCHES: usize = 50_000;
pub(super) const MAX_LABEL_CHARS: usize = 200;
const MAX_LABELS: usize = 64;
/// From this depth on, a released payment is only checked for still being in the best chain.
const SETTLED_DEPTH: u64 = 100;

/// Why a watch was not added. Nothing was acknowledged, so it is safe to try again.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WatchError {
    /// There are too many.
    #[error("there are {MAX_WATCHES} watches already; delete some, or shorten the retention")]
    TooMany,
    /// The payment has too many.
    #[error("that payment is watched under {MAX_LABELS} labels already")]
    TooManyLabels,
    /// It could not be made durable.
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// What a merchant asks to have watched.
#[derive(Debug, Clone)]
pub struct Order {
    /// The payment's transaction.
    pub txid: Txid,
    /// The highest risk at which to release it, if not the policy's. Of several orders for one
    /// payment, the strictest limit stands.
    pub risk_limit: Option<Probability>,
    /// The merchant's own note, such as an order number. Its first 200 characters are kept.
    pub label: Option<String>,
    /// The BTCPay invoice that it pays.
    pub(super) invoice: Option<String>,
}

impl Order {
    /// Returns an order with the policy's risk limit, and no label.
    pub fn new(txid: Txid) -> Self {
        Self { txid, risk_limit: None, label: None, invoice: None }
    }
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

    /// Returns the order's watch, new or not, as it would be with the order's limit.
    pub(super) fn with_limit_of(&self, order: &Order, now: UnixTime) -> Watch {
        let known = self.watches.get(&order.txid).cloned();
        let mut watch = known.unwrap_or_else(|| Watch::new(order.txid, now.to_millis()));
        watch.add_limit(order.risk_limit);
        watch
    }

    /// Stores an order, and returns its watch, whose retention begins anew.
    pub(super) fn add(
        &mut self,
        book: &mut Book,
        order: Order,
        sighting: Option<Sighting>,
        now: UnixTime,
    ) -> Result<Watch, WatchError> {
        if self.watches.len() >= MAX_WATCHES && !self.watches.contains_key(&order.txid) {
            return Err(WatchError::TooMany);
        }
        let mut watch = self.with_limit_of(&order, now);
        watch.created_ms = now.to_millis();
        let label = order.label.map(|label| printable(&label, MAX_LABEL_CHARS));
        if let Some(label) = label.filter(|label| !watch.labels.contains(label)) {
            if watch.labels.len() >= MAX_LABELS {
                return Err(WatchError::TooManyLabels);
            }
            watch.labels.push(label);
        }
        let mut changes = Vec::new();
        // An invoice is its order's label too, so there are no more of them than of labels.
        if let Some(invoice) = order.invoice.filter(|invoice| !watch.invoices.contains(invoice)) {
            if watch.state == PaymentState::Release {
                changes.extend(self.outlets.settlement(&invoice));
            }
            watch.invoices.push(invoice);
        }
        if let Some(sighting) = sighting {
            watch.sight(sighting);
        }
        changes.push(Change::Watch(Box::new(watch.clone())));
        book.commit(&changes, now)?;
        self.watches.insert(order.txid, watch.clone());
        self.review(book, watch, now, &mut Drawn::new());
        Ok(self.watches[&order.txid].clone())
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

    /// Tells whether a release is announced and still holds, or `None` if that must be asked again.
    pub(super) fn is_released(&self, book: &Book, txid: Txid, now: UnixTime) -> Option<bool> {
        let Some(watch) = self.watches.get(&txid) else { return Some(false) };
        let state = self.answer(book, watch, now).state;
        let holds = state == PaymentState::Release;
        let is_announced = holds == (watch.state == PaymentState::Release);
        // A review is about to announce a change, except for a settled watch, which gets none.
        (state != PaymentState::Unknown && (is_announced || is_settled(book, watch)))
            .then_some(holds)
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
                    watch.invoices.iter().filter_map(|invoice| self.outlets.settlement(invoice)),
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
        match case.as_ref().map_err(Error::clone).and_then(|case| case.verdict(watch.limit(policy)))
        {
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
