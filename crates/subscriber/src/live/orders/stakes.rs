//! What orders have at stake in each block, and their release by the cost test.

use super::book::Book;
use super::condition::Standing;
use super::order::Order;
use super::part::Part;
use super::status::{PartStatus, Status};
use crate::live::chain::{BlockRef, ChainState};
use crate::live::payment::PaymentState::Release;
use crate::live::release::{Claim, Judge, ReleaseRecord, Stake, Stakes};
use crate::verdict::Wait;

type Placed<'a> = (&'a Part, BlockRef, ReleaseRecord);

impl Order {
    /// Spreads its value over some confirmed parts, in their order. An invoice is worth its amount, so
    /// what is paid on top has nothing at stake.
    fn spread<'a>(&self, parts: Vec<Placed<'a>>) -> impl Iterator<Item = (&'a Part, Stake)> {
        let mut left = self.amount_due().map(|due| due.sat);
        parts.into_iter().filter_map(move |(part, block, release)| {
            let sat = self.value_of(part).unwrap_or(Stake::UNLIMITED).min(left.unwrap_or(u64::MAX));
            left = left.map(|left| left - sat);
            let sat = sat.max(release.by_cost.unwrap_or(0));
            (sat > 0).then_some((part, Stake { block, sat, release }))
        })
    }
}

impl<'a> Status<'a> {
    /// Returns the stakes of the parts that it needs, if each is released or `is_open` to the cost test.
    fn stakes(&self, is_open: impl Fn(&PartStatus<'_>) -> bool) -> Option<Vec<(&'a Part, Stake)>> {
        let counts =
            |part: &PartStatus<'_>| part.weight > 0 && (part.state == Release || is_open(part));
        let is_paid = |standing| matches!(standing, Standing::Paid | Standing::PaidLate);
        if !self.suffices(counts) || self.order.outside().is_some_and(|it| !is_paid(it.standing)) {
            return None;
        }
        let counted = self.parts.iter().filter(|part| counts(part));
        let mut placed = Vec::from_iter(
            counted.filter_map(|it| Some((it.part, it.block()?, it.decision.as_ref()?.record))),
        );
        placed.sort_by_key(|(_, block, release)| (!release.is_released, block.height));
        Some(self.order.spread(placed).collect())
    }

    fn claim(&self, stakes: &[(&Part, Stake)]) -> Claim {
        Claim { order: self.order.id.clone(), stakes: stakes.iter().map(|it| it.1).collect() }
    }

    /// Releases the parts that it needs by cost, or says what they wait for.
    pub(super) fn apply_cost_test(&mut self) {
        let is_open = |part: &PartStatus<'_>| {
            part.decision.as_ref().is_some_and(|it| it.offer.is_some() || it.race.is_some())
        };
        if self.order.is_deleted || !self.parts.iter().any(is_open) {
            return;
        }
        let Some(stakes) = self.stakes(is_open) else { return };
        let (judge, admitted) = (self.judge, self.judge.admit(&self.claim(&stakes)));
        let needed = |part: &PartStatus<'_>| {
            let stake = stakes.iter().find(|(it, _)| it.txid == part.part.txid)?.1;
            Some(stake).filter(|stake| !stake.release.is_released)
        };
        let mut open = self.parts.iter().filter(|part| needed(part).is_some());
        let race = open.find_map(|part| part.decision.as_ref()?.race);
        for part in &mut self.parts {
            let Some((stake, decision)) = needed(part).zip(part.decision.as_mut()) else {
                continue;
            };
            let wait = match (&admitted, race, decision.offer) {
                (Ok(()), None, Some(offer)) => {
                    decision.record = offer.covering(stake.sat);
                    (part.state, part.reason) = (Release, judge.reason_by_cost(stake.block));
                    continue;
                }
                (Ok(()), ..) => race.map(|seconds| Wait { blocks: 0, seconds }),
                (Err(shortfall), ..) => {
                    part.reason.insert_str(0, &format!("{} ", shortfall.reason));
                    shortfall.blocks.and_then(|blocks| judge.wait_for(stake.block, blocks))
                }
            };
            decision.wait = decision.wait.into_iter().chain(wait).min_by_key(|wait| wait.blocks);
        }
    }
}

impl Stakes for Book {
    fn worths(&self, chain: &ChainState) -> Vec<(BlockRef, f64)> {
        let counted = self.active().filter(|order| order.was_released || order.finished.is_none());
        let worths = counted.flat_map(|order| {
            self.placed(order, chain).map(|(part, block, _)| (block, order.worth_of(part)))
        });
        worths.filter(|(_, worth)| *worth > 0.0).collect()
    }

    fn released(&self, chain: &ChainState) -> Vec<Claim> {
        let claim = |order: &Order| {
            let counts = |(part, ..): &Placed<'_>| order.condition.weight(part, true) > 0;
            let mut placed = Vec::from_iter(self.placed(order, chain).filter(counts));
            placed.sort_by_key(|(_, block, _)| block.height);
            Claim { order: order.id.clone(), stakes: order.spread(placed).map(|it| it.1).collect() }
        };
        self.active().filter(|order| order.was_released).map(claim).collect()
    }

    fn claims(&self, judge: &Judge<'_>) -> Vec<Claim> {
        let is_offered =
            |part: &PartStatus<'_>| part.decision.as_ref().is_some_and(|it| it.offer.is_some());
        let waiting = self.active().filter(|order| !order.was_released && !order.is_deleted);
        let confirmed =
            waiting.filter(|order| self.placed(order, judge.view.chain).next().is_some());
        let statuses = confirmed.map(|order| Status::by_risk(order, self, judge));
        statuses.filter_map(|status| Some(status.claim(&status.stakes(is_offered)?))).collect()
    }
}

impl Book {
    /// Returns those of an order's parts that are on the best chain.
    fn placed<'a>(&self, order: &'a Order, chain: &ChainState) -> impl Iterator<Item = Placed<'a>> {
        let block = move |part: &Part| self.tracker.get(part.txid)?.best_block(chain);
        order.parts.iter().filter_map(move |part| Some((part, block(part)?, part.release)))
    }
}
