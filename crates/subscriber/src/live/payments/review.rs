//! Working out where each watch stands, and what is to be announced of it.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::time::Duration;

use hashbeat_verifier::{BlockId, Txid, UnixTime};

use super::order::Order;
use super::watch::Watch;
use crate::live::chain::{BlockRef, ChainState, TxStatus};
use crate::live::error::{MAX_WATCHES, WatchError};
use crate::live::payment::{Payment, PaymentState};
use crate::live::reports::View;
use crate::risk::RiskInputs;
use crate::{Error, Policy, Probability};

/// From this depth on, a released payment is only checked for still being in the best chain.
const SETTLED_DEPTH: u64 = 100;

/// A release that waits to be delivered.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Release<'a> {
    pub(crate) txid: Txid,
    pub(crate) label: Option<&'a str>,
    /// The limit that it was announced at. The watch may have a looser one by now.
    pub(crate) limit: Option<Probability>,
}

/// What has become of a [`Release`].
#[derive(Debug, PartialEq)]
pub(crate) enum ReleaseCheck {
    Holds,
    /// It must be asked again.
    Undecided,
    /// With the answer as it is now, unless its order is gone.
    Lapsed(Option<Box<Payment>>),
}

/// A change to one watch. It takes effect once it is stored.
#[derive(Debug)]
pub(crate) struct Transition {
    pub(crate) watch: Watch,
    /// What is to be announced, in order.
    pub(crate) news: Vec<Payment>,
    /// The BTCPay invoices that may now be settled.
    pub(crate) settlements: Vec<String>,
}

/// The windows already gathered in one pass. Watches in one block differ only in their limit.
type Gathered = HashMap<BlockId, Result<RiskInputs, Error>>;

#[derive(Debug)]
pub(crate) struct Payments {
    pub(crate) policy: Policy,
    /// Each as it is in the store.
    pub(crate) watches: BTreeMap<Txid, Watch>,
    /// Heights that left the kept headers before they were buried, as after a long absence.
    /// Nothing shows that a block there is still in the chain.
    unproven: Option<Range<u64>>,
}

impl Payments {
    pub(crate) fn new(policy: Policy, watches: Vec<Watch>) -> Self {
        let watches = watches.into_iter().map(|watch| (watch.txid, watch)).collect();
        Self { policy, watches, unproven: None }
    }

    /// Returns a copy of a payment's watch, or a new one that has no order yet.
    pub(crate) fn watch_of(&self, txid: Txid, now: UnixTime) -> Watch {
        self.watches.get(&txid).cloned().unwrap_or_else(|| Watch::new(txid, now.to_millis()))
    }

    /// Returns what taking an order changes. The watch's retention begins anew.
    pub(crate) fn add(
        &self,
        view: View<'_>,
        order: Order,
        status: Option<TxStatus>,
    ) -> Result<Transition, WatchError> {
        if self.watches.len() >= MAX_WATCHES && !self.watches.contains_key(&order.txid) {
            return Err(WatchError::TooMany);
        }
        let mut watch = self.watch_of(order.txid, view.now.wall);
        watch.created_ms = view.now.wall.to_millis();
        let is_due = |invoice: &String| {
            watch.state == PaymentState::Release
                && watch.orders.invoices().all(|known| known != invoice)
        };
        let settlement = order.invoice.clone().filter(is_due);
        watch.orders.add(order)?;
        if let Some(status) = status {
            watch.sight(status);
        }
        let mut transition = self.review(view, watch, &mut Gathered::new());
        transition.settlements.extend(settlement);
        Ok(transition)
    }

    /// Returns the answer as of now, which may be ahead of what has been announced.
    pub(crate) fn answer(&self, view: View<'_>, watch: &Watch) -> Payment {
        let mut watch = watch.clone();
        if self.has_unproven_block(&watch) {
            watch.block = None;
        }
        while follow_chain(view.chain, &mut watch) {}
        self.payment(view, &watch, &mut Gathered::new())
    }

    /// Returns the answer for a watched payment.
    pub(crate) fn get(&self, view: View<'_>, txid: Txid) -> Option<Payment> {
        self.watches.get(&txid).map(|watch| self.answer(view, watch))
    }

    /// Returns what the chain source's word on a watched payment changes.
    pub(crate) fn sight(&self, view: View<'_>, txid: Txid, status: TxStatus) -> Option<Transition> {
        let mut watch = self.watches.get(&txid)?.clone();
        watch.sight(status);
        Some(self.review(view, watch, &mut Gathered::new())).filter(|found| self.is_change(found))
    }

    /// Notes that the tip has moved on from height `before`, which the kept headers began at
    /// `first` for.
    pub(crate) fn note_advance(&mut self, chain: &ChainState, first: u64, before: u64) {
        let unburied = (before + 2).saturating_sub(SETTLED_DEPTH).max(first);
        let start = self.unproven.as_ref().map_or(unburied, |range| range.start);
        self.unproven = Some(start..chain.tree.first_height()).filter(|range| !range.is_empty());
    }

    /// Takes their blocks from the watches at unproven heights, and returns those watches.
    pub(crate) fn forget_unproven_blocks(&mut self) -> Vec<Watch> {
        let Some(range) = self.unproven.take() else { return Vec::new() };
        let forget = |watch: &mut Watch| {
            watch.block.take_if(|block| range.contains(&block.height)).map(|_| watch.clone())
        };
        self.watches.values_mut().filter_map(forget).collect()
    }

    fn has_unproven_block(&self, watch: &Watch) -> bool {
        self.unproven
            .as_ref()
            .zip(watch.block)
            .is_some_and(|(range, block)| range.contains(&block.height))
    }

    /// Tells whether an announced release may still go out.
    pub(crate) fn check_release(&self, view: View<'_>, release: Release<'_>) -> ReleaseCheck {
        let Release { txid, label, limit } = release;
        let has_order = |watch: &&Watch| {
            label.is_none_or(|label| watch.orders.labels().any(|known| known == label))
        };
        let Some(watch) = self.watches.get(&txid).filter(has_order) else {
            return ReleaseCheck::Lapsed(None);
        };
        let mut payment = self.answer(view, watch);
        // A review is about to announce a change, except for a settled watch, which gets none.
        let is_announced = payment.is_released() == (watch.state == PaymentState::Release);
        if payment.state == PaymentState::Unknown
            || !(is_announced || is_settled(view.chain, watch))
        {
            return ReleaseCheck::Undecided;
        }
        if limit.is_some_and(|limit| limit < payment.risk_limit) {
            let mut stricter = watch.clone();
            stricter.orders.add_limit(limit);
            payment = self.answer(view, &stricter);
        }
        if payment.is_released() {
            ReleaseCheck::Holds
        } else {
            ReleaseCheck::Lapsed(Some(payment.into()))
        }
    }

    /// Returns the watches that are past the retention. None is, unless the clock can be trusted.
    pub(crate) fn expired(&self, view: View<'_>, retention: Duration) -> Vec<Txid> {
        let oldest =
            if view.health().is_ok() { (view.now.wall - retention).to_millis() } else { 0 };
        let expired = self.watches.values().filter(|watch| watch.created_ms < oldest);
        expired.map(|watch| watch.txid).collect()
    }

    /// Returns what it takes to bring every watch up to date.
    pub(crate) fn review_all(&self, view: View<'_>) -> Vec<Transition> {
        if view.health().is_err() {
            return Vec::new();
        }
        let mut gathered = Gathered::new();
        let open = self.watches.values().filter(|watch| !is_settled(view.chain, watch));
        let reviewed = open.map(|watch| self.review(view, watch.clone(), &mut gathered));
        reviewed.filter(|transition| self.is_change(transition)).collect()
    }

    fn is_change(&self, Transition { watch, news, .. }: &Transition) -> bool {
        self.watches.get(&watch.txid) != Some(watch) || !news.is_empty()
    }

    fn review(&self, view: View<'_>, mut watch: Watch, gathered: &mut Gathered) -> Transition {
        let (mut news, mut settlements) = (Vec::new(), Vec::new());
        // A payment that a reorganisation moves to another block is withdrawn on the way.
        let mut has_moved = view.health().is_ok();
        while has_moved {
            has_moved = follow_chain(view.chain, &mut watch);
            let payment = self.payment(view, &watch, gathered);
            if payment.is_released() && watch.state != PaymentState::Release {
                settlements.extend(watch.orders.invoices().cloned());
            }
            news.extend(watch.announce(&payment));
        }
        Transition { watch, news, settlements }
    }

    fn payment(&self, view: View<'_>, watch: &Watch, gathered: &mut Gathered) -> Payment {
        let policy = &self.policy;
        if let Err(problem) = view.health() {
            return watch.unknown(policy, &problem);
        }
        let Some(block) = watch.block else { return watch.unconfirmed(policy) };
        let depth = view.chain.depth(block);
        let judged = block_to_judge(view.chain, block, policy);
        let inputs = gathered.entry(judged).or_insert_with(|| view.inputs(judged, policy));
        let limit = watch.orders.limit(policy);
        match inputs.as_ref().map_err(Error::clone).and_then(|inputs| view.judge(inputs, limit)) {
            Ok(verdict) => watch.confirmed(policy, depth, verdict),
            Err(error) => Payment { depth, ..watch.unknown(policy, &error) },
        }
    }
}

/// Returns the payment's block or, if the kept headers do not hold its pre-window, the oldest
/// block whose pre-window they do. Undoing the one means undoing the other too.
fn block_to_judge(chain: &ChainState, block: BlockRef, policy: &Policy) -> BlockId {
    let first = chain.tree.first_height();
    let is_ancient = first > 0 && block.height <= first + policy.pre_window as u64;
    let oldest = chain.tree.best().get(policy.pre_window + 1);
    oldest.copied().filter(|_| is_ancient).unwrap_or(block.id)
}

/// Takes one step towards where the payment now is. Returns whether there was one to take.
fn follow_chain(chain: &ChainState, watch: &mut Watch) -> bool {
    match watch.block {
        Some(block) if chain.is_on_best_chain(block) => return false,
        Some(_) => watch.lose_block(),
        None => match chain.block_of(watch.txid) {
            Some(block) => watch.sight(TxStatus::Block(block)),
            None => return false,
        },
    }
    true
}

fn is_settled(chain: &ChainState, watch: &Watch) -> bool {
    let is_buried = |block| chain.is_on_best_chain(block) && chain.depth(block) >= SETTLED_DEPTH;
    watch.state == PaymentState::Release
        && !watch.has_untold_label()
        && watch.block.is_some_and(is_buried)
}

#[cfg(test)]
mod tests;
