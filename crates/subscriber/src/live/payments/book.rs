//! All of the watches, and the changes that requests and blocks make to them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;

use bitcoin::OutPoint;
use hashbeat_verifier::{Txid, UnixTime};

use super::judge::Judge;
use super::order::Order;
use super::review::{self, Setup, Transition};
use super::watch::Watch;
use crate::Probability;
use crate::live::chain::{BlockContents, BlockRef, ChainState, TxStatus};
use crate::live::clock::{Moment, UNDATED};
use crate::live::error::{MAX_WATCHES, WatchError};
use crate::live::payment::{Payment, PaymentState};

/// A watch's release that waits to be delivered.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Release<'a> {
    pub(crate) txid: Txid,
    pub(crate) label: Option<&'a str>,
    /// The limit that it was announced at. The watch may have a looser one by now.
    pub(crate) limit: Option<Probability>,
}

/// What has become of a release that waits to be delivered.
#[derive(Debug, PartialEq)]
pub(crate) enum ReleaseCheck<T> {
    Holds,
    /// It must be asked again.
    Undecided,
    /// With the answer as it is now, unless its order is gone.
    Lapsed(Option<Box<T>>),
}

impl<T> ReleaseCheck<T> {
    pub(crate) fn map<U>(self, change: impl FnOnce(T) -> U) -> ReleaseCheck<U> {
        match self {
            Self::Holds => ReleaseCheck::Holds,
            Self::Undecided => ReleaseCheck::Undecided,
            Self::Lapsed(answer) => {
                ReleaseCheck::Lapsed(answer.map(|answer| change(*answer).into()))
            }
        }
    }
}

#[derive(Debug)]
pub(crate) struct Watches {
    setup: Setup,
    /// Each as it is in the store.
    pub(crate) all: BTreeMap<Txid, Watch>,
}

impl Watches {
    pub(crate) fn new(setup: Setup, mut watches: Vec<Watch>) -> Self {
        watches.iter_mut().for_each(Watch::upgrade);
        Self { setup, all: watches.into_iter().map(|watch| (watch.txid, watch)).collect() }
    }

    /// Returns a payment's watch as it would be with `order`. Its retention begins anew.
    pub(crate) fn with_order(
        &self,
        order: Order,
        status: Option<TxStatus>,
        chain: &ChainState,
        now: Moment,
    ) -> Result<Watch, WatchError> {
        let fresh = || Watch::new(order.txid, chain.has_source);
        let mut watch = self.all.get(&order.txid).cloned().unwrap_or_else(fresh);
        watch.created_ms = chain.trusted_time(now).unwrap_or(UNDATED).to_millis();
        watch.add(order)?;
        if let Some(status) = status {
            watch.sight(status, chain);
        }
        Ok(watch)
    }

    /// Returns what storing a watch from [`Watches::with_order`] changes.
    pub(crate) fn add(&self, judge: &Judge<'_>, watch: Watch) -> Result<Transition, WatchError> {
        if self.all.len() >= MAX_WATCHES && !self.all.contains_key(&watch.txid) {
            return Err(WatchError::TooMany);
        }
        Ok(review::review(judge, self.setup, watch))
    }

    /// Returns the answer for the order with `label`, or else for the whole watch. It is as of
    /// now, and may be ahead of what has been announced.
    pub(crate) fn answer(
        &self,
        judge: &Judge<'_>,
        mut watch: Watch,
        label: Option<&str>,
    ) -> Option<Payment> {
        watch.block.take_if(|block| judge.view.chain.is_unproven(*block));
        let answers = review::answers(judge, self.setup, &mut watch);
        match label {
            Some(label) => {
                answers.into_iter().find(|answer| answer.label.as_deref() == Some(label))
            }
            None => review::overall(answers),
        }
    }

    /// Returns the answer for a watch that may have been given one more order, without a label,
    /// only to be asked about. The releases of the others stand for it, at its limit.
    pub(crate) fn check(
        &self,
        judge: &Judge<'_>,
        mut watch: Watch,
        limit: Option<Probability>,
    ) -> Option<Payment> {
        if let Some(stored) = self.all.get(&watch.txid) {
            watch.orders.truncate(stored.orders.len());
            watch.orders.iter_mut().for_each(|entry| entry.limit.add(limit));
        }
        self.answer(judge, watch, None)
    }

    /// Returns a watched payment's watch with the chain source's word on it, if that changes it.
    pub(crate) fn sight(&self, txid: Txid, status: TxStatus, chain: &ChainState) -> Option<Watch> {
        let before = self.all.get(&txid)?;
        let mut watch = before.clone();
        watch.sight(status, chain);
        (watch != *before).then_some(watch)
    }

    pub(crate) fn unconfirmed<'a>(
        &'a self,
        chain: &'a ChainState,
    ) -> impl Iterator<Item = &'a Watch> {
        self.all.values().filter(|watch| !watch.is_confirmed(chain))
    }

    /// Returns the watches that a block confirms or replaces. `None` stands for a pruned block.
    pub(crate) fn scan(
        &self,
        block: BlockRef,
        contents: Option<&BlockContents>,
        chain: &ChainState,
    ) -> Vec<Watch> {
        let open: Vec<&Watch> = self.unconfirmed(chain).collect();
        let Some(contents) = contents else {
            let unaware = open.into_iter().filter(|watch| !watch.missed_a_block);
            return unaware
                .cloned()
                .map(|mut watch| {
                    watch.missed_a_block = true;
                    watch
                })
                .collect();
        };
        if open.is_empty() {
            return Vec::new();
        }
        let txids: HashSet<&Txid> = contents.txids.iter().collect();
        let spenders: HashMap<OutPoint, Txid> = contents
            .iter()
            .flat_map(|(txid, transaction)| {
                transaction.input.iter().map(move |input| (input.previous_output, txid))
            })
            .collect();
        let status = |watch: &Watch| match txids.contains(&watch.txid) {
            true => Some(TxStatus::Block(block)),
            false => Some(TxStatus::Replaced(Some(
                *watch.inputs.iter().find_map(|input| spenders.get(input))?,
            ))),
        };
        open.into_iter().filter_map(|watch| self.sight(watch.txid, status(watch)?, chain)).collect()
    }

    /// Takes their blocks from the watches at these heights, and returns those watches.
    pub(crate) fn forget_blocks(&mut self, heights: &Range<u64>) -> Vec<Watch> {
        let forget = |watch: &mut Watch| {
            watch.block.take_if(|block| heights.contains(&block.height)).map(|_| watch.clone())
        };
        self.all.values_mut().filter_map(forget).collect()
    }

    /// Returns each confirmed watch's block and worth. `changed` stands in for its stored self.
    pub(crate) fn worths<'a>(
        &'a self,
        changed: Option<&'a Watch>,
        chain: &'a ChainState,
    ) -> impl Iterator<Item = (BlockRef, f64)> {
        let others = self
            .all
            .values()
            .filter(move |watch| changed.is_none_or(|changed| changed.txid != watch.txid));
        others.chain(changed).filter(|watch| watch.worth() > 0.0).filter_map(|watch| {
            let block = watch.block.filter(|_| watch.is_confirmed(chain));
            Some((block.or_else(|| chain.block_of(watch.txid))?, watch.worth()))
        })
    }

    /// Tells whether an announced release may still go out.
    pub(crate) fn check_release(
        &self,
        judge: &Judge<'_>,
        release: Release<'_>,
    ) -> ReleaseCheck<Payment> {
        let Release { txid, label, limit } = release;
        let Some(watch) = self.all.get(&txid) else { return ReleaseCheck::Lapsed(None) };
        let Some(mut payment) = self.answer(judge, watch.clone(), label) else {
            return ReleaseCheck::Lapsed(None);
        };
        let entry =
            watch.orders.iter().find(|entry| label.is_some() && entry.label.as_deref() == label);
        let told = entry.map_or(Some(watch.state), |entry| entry.told);
        // A review is about to announce a change, except for a settled watch, which gets none.
        let is_announced = payment.is_released() == (told == Some(PaymentState::Release));
        if payment.state == PaymentState::Unknown || !(is_announced || is_settled(judge, watch)) {
            return ReleaseCheck::Undecided;
        }
        if limit.is_some_and(|limit| limit < payment.risk_limit) {
            let mut stricter = watch.clone();
            stricter.orders.iter_mut().for_each(|entry| entry.limit.add(limit));
            payment = self.answer(judge, stricter, label).unwrap_or(payment);
        }
        if payment.is_released() {
            ReleaseCheck::Holds
        } else {
            ReleaseCheck::Lapsed(Some(payment.into()))
        }
    }

    /// Returns the watch once a release has been delivered, from when on it stands.
    pub(crate) fn delivered(&self, judge: &Judge<'_>, release: Release<'_>) -> Option<Watch> {
        let mut watch = self.all.get(&release.txid)?.clone();
        let (block, limit) = (watch.block?, release.limit.unwrap_or(watch.limit(judge.policy)));
        for entry in &mut watch.orders {
            // An order without a label has no event of its own while there are others.
            let is_meant = entry.label.is_none() || entry.label.as_deref() == release.label;
            if is_meant && entry.told == Some(PaymentState::Release) {
                judge.grant(block, limit, &mut entry.release);
            }
        }
        Some(watch)
    }

    /// Returns what BTCPay's word that its `invoice` is paid in full changes, if the watches of
    /// its payments are all safe. Otherwise returns the state of one that is not.
    pub(crate) fn clear(
        &self,
        judge: &Judge<'_>,
        invoice: &str,
        txids: &[Txid],
    ) -> Result<Vec<Transition>, PaymentState> {
        let mut transitions = Vec::new();
        for txid in txids {
            let mut watch = self.all.get(txid).cloned().ok_or(PaymentState::Unseen)?;
            for entry in
                watch.orders.iter_mut().filter(|entry| entry.label.as_deref() == Some(invoice))
            {
                entry.is_cleared = true;
            }
            match self.answer(judge, watch.clone(), Some(invoice)).map(|answer| answer.state) {
                Some(PaymentState::Release) => {
                    transitions.push(review::review(judge, self.setup, watch))
                }
                other => return Err(other.unwrap_or(PaymentState::Unseen)),
            }
        }
        Ok(transitions)
    }

    /// Returns the watches that were last asked for before `oldest`.
    pub(crate) fn past_retention(&self, oldest: UnixTime) -> Vec<Txid> {
        let old = self.all.values().filter(|watch| watch.created_ms < oldest.to_millis());
        old.map(|watch| watch.txid).collect()
    }

    /// Returns what it takes to bring every watch up to date. The retention of one that has no
    /// date, or one in the future, begins now.
    pub(crate) fn review_all(&self, judge: &Judge<'_>) -> Vec<Transition> {
        let now = judge.view.now.wall.to_millis();
        let is_open = |watch: &&Watch| watch.created_ms > now || !is_settled(judge, watch);
        let open = self.all.values().filter(|_| judge.health.is_ok()).filter(is_open);
        let change = |watch: &Watch| {
            let mut dated = watch.clone();
            dated.created_ms = dated.created_ms.min(now);
            let transition = match is_settled(judge, watch) {
                true => dated.into(),
                false => review::review(judge, self.setup, dated),
            };
            (transition.watch != *watch).then_some(transition)
        };
        open.filter_map(change).collect()
    }
}

fn is_settled(judge: &Judge<'_>, watch: &Watch) -> bool {
    watch.block.is_some_and(|block| judge.is_buried(block))
        && watch.orders.iter().all(|entry| entry.told == Some(PaymentState::Release))
}
