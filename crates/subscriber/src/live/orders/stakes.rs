//! What orders have at stake in each block, and their release by the cost test.

use std::sync::Arc;

use hashbeat_verifier::Txid;

use super::book::Book;
use super::condition::Standing;
use super::order::Order;
use super::part::Part;
use super::status::{PartStatus, Status};
use crate::live::chain::{BlockRef, ChainState};
use crate::live::payment::PaymentState::Release;
use crate::live::release::{Budget, Claim, Stake, Stakes};
use crate::verdict::Wait;

impl Book {
    /// Tells whether no limit that was asked for an order's transaction keeps it from the cost test.
    pub(super) fn has_no_own_limit(&self, order: &Order, txid: Txid) -> bool {
        let mut siblings = self.watching(txid).filter(|_| order.is_watch());
        !order.limit.is_own() && !siblings.any(|other| other.limit.is_own())
    }

    /// Returns those of an order's parts that are on the best chain.
    fn placed<'a>(
        &self,
        order: &'a Order,
        chain: &ChainState,
    ) -> impl Iterator<Item = (&'a Part, BlockRef)> {
        let block = move |part: &Part| self.tracker.get(part.txid)?.best_block(chain);
        order.parts.iter().filter_map(move |part| Some((part, block(part)?)))
    }

    /// Spreads an order's value over the confirmed parts that count, oldest first. An invoice is worth
    /// its amount, so what is paid on top has nothing at stake. Also tells whether the parts suffice.
    fn stakes(
        &self,
        order: &Order,
        chain: &ChainState,
        value_of: impl Fn(&Part) -> Option<u64>,
    ) -> (Claim, bool) {
        let is_immature = |part: &Part, block: BlockRef| {
            chain.depth(block) < chain.tree.params.maturity
                && chain.transactions.is_coinbase(block.id, part.txid) == Some(true)
        };
        let mut placed =
            Vec::from_iter(self.placed(order, chain).filter(|it| !is_immature(it.0, it.1)));
        placed.sort_by_key(|(_, block)| block.height);
        let (mut needed, mut stakes) = (order.condition.needed(), Vec::new());
        for (part, block) in placed {
            let weight = order.condition.weight(part, true).min(needed);
            needed -= weight;
            let sat = match order.amount_due() {
                None if weight > 0 => value_of(part).unwrap_or(Stake::UNLIMITED),
                _ => weight,
            };
            stakes.extend((sat > 0).then_some(Stake {
                txid: part.txid,
                block,
                sat,
                release: part.release,
            }));
        }
        (Claim { order: order.id.clone(), stakes }, needed == 0)
    }

    /// Returns what an order would put at stake, if it is paid in full and may get the cost test.
    fn claim(&self, order: &Order, chain: &ChainState) -> Option<Claim> {
        let (claim, suffices) = self.stakes(order, chain, |part| order.value_of(part));
        let is_paid = |standing| matches!(standing, Standing::Paid | Standing::PaidLate);
        let is_eligible = |stake: &Stake| {
            stake.sat < Stake::UNLIMITED && self.has_no_own_limit(order, stake.txid)
        };
        let is_open = !order.is_deleted && order.outside().is_none_or(|it| is_paid(it.standing));
        (suffices && is_open && !claim.stakes.is_empty() && claim.stakes.iter().all(is_eligible))
            .then_some(claim)
    }

    fn draw_budget(&self, chain: &ChainState) -> Budget {
        let released = self.active().filter(|order| order.was_released).map(|order| {
            let shipped = |part: &Part| {
                if order.outside().is_some() { order.value_of(part) } else { order.shipped_sat }
            };
            self.stakes(order, chain, shipped).0
        });
        let waiting = self
            .active()
            .filter(|order| !order.was_released || order.value_sat > order.shipped_sat);
        Budget::new(released, waiting.filter_map(|order| self.claim(order, chain)).collect())
    }
}

impl Stakes for Book {
    fn worths(&self, chain: &ChainState) -> Vec<(BlockRef, f64)> {
        let counted = self.active().filter(|order| order.was_released || order.finished.is_none());
        let worths = counted.flat_map(|order| {
            self.placed(order, chain).map(|(part, block)| (block, order.worth_of(part)))
        });
        worths.filter(|(_, worth)| *worth > 0.0).collect()
    }

    fn budget(&self, chain: &ChainState) -> Arc<Budget> {
        let (mut known, tip) = (self.budget.lock(), chain.tree.best().last().copied());
        known.take_if(|(drawn_at, _)| *drawn_at != tip);
        Arc::clone(&known.get_or_insert_with(|| (tip, self.draw_budget(chain).into())).1)
    }
}

impl Status<'_> {
    /// Releases the parts that it needs by cost, or says what they wait for.
    pub(super) fn apply_cost_test(&mut self) {
        let may_pass = |part: &PartStatus<'_>| {
            part.decision.as_ref().is_some_and(|it| it.offer.is_some() || it.race.is_some())
        };
        let (judge, is_possible) = (self.judge, self.parts.iter().any(may_pass));
        let Some(claim) =
            is_possible.then(|| self.book.claim(self.order, judge.view.chain)).flatten()
        else {
            return;
        };
        let is_needed =
            |part: &PartStatus<'_>| claim.stakes.iter().any(|it| it.txid == part.part.txid);
        let mut open =
            Vec::from_iter(self.parts.iter_mut().filter(|it| it.state != Release && is_needed(it)));
        if !open.iter().all(|part| may_pass(part)) {
            return;
        }
        let txids = Vec::from_iter(open.iter().map(|part| part.part.txid));
        let is_open = |stake: &Stake| txids.contains(&stake.txid);
        let race = open.iter().find_map(|part| part.decision.as_ref()?.race);
        if let Some(releases) = race.is_none().then(|| judge.admit(&claim, is_open)).flatten() {
            for part in open {
                let by_cost = releases.iter().find(|(stake, _)| stake.txid == part.part.txid);
                if let Some(((_, by_cost), decision)) = by_cost.zip(part.decision.as_mut()) {
                    decision.record = decision.offer.unwrap_or(decision.record).released(*by_cost);
                    (part.state, part.reason) = (Release, by_cost.reason());
                }
            }
            return;
        }
        let (reason, wait) = match judge.shortfall(&claim, is_open) {
            Some((reason, wait)) => (reason + " ", wait),
            None => (String::new(), race.map(|seconds| Wait { blocks: 0, seconds })),
        };
        for part in &mut open {
            part.reason.insert_str(0, &reason);
            if let Some(decision) = &mut part.decision {
                decision.wait =
                    decision.wait.into_iter().chain(wait).min_by_key(|wait| wait.blocks);
            }
        }
    }
}
