//! The sums of the cost test, over all of a merchant's orders.
//!
//! An attack that begins at one block undoes every later one too. So the value that is released from
//! each block on must be within that block's safe value.

use std::collections::{BTreeMap, HashMap};

use hashbeat_verifier::Txid;

use super::grant::ReleaseRecord;
use crate::live::chain::BlockRef;
use crate::live::event::OrderId;

/// The part of an order's value that rests on one transaction.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stake {
    pub(crate) txid: Txid,
    pub(crate) block: BlockRef,
    pub(crate) sat: u64,
    /// As it is stored.
    pub(crate) release: ReleaseRecord,
}

impl Stake {
    /// The satoshis of an order whose value is not known.
    pub(crate) const UNLIMITED: u64 = u64::MAX;
}

/// What an order has at stake, or would have once it is released. The oldest stake is first.
#[derive(Debug, Clone)]
pub(crate) struct Claim {
    pub(crate) order: OrderId,
    pub(crate) stakes: Vec<Stake>,
}

impl Claim {
    pub(super) fn sat(&self) -> u128 {
        self.stakes.iter().map(|stake| u128::from(stake.sat)).sum()
    }

    /// The smallest go first.
    fn rank(&self) -> (u128, &OrderId) {
        (self.sat(), &self.order)
    }
}

/// The satoshis at stake in each block, by its height.
#[derive(Debug, Clone, Default)]
pub(super) struct Sums(BTreeMap<u64, (BlockRef, u128)>);

impl Sums {
    fn add(&mut self, block: BlockRef, sat: u128) {
        self.0.entry(block.height).or_insert((block, 0)).1 += sat;
    }

    /// Counts some `new` stakes in place of `old` ones that it has.
    pub(super) fn replace(&mut self, old: &[Stake], new: &[Stake]) {
        new.iter().for_each(|stake| self.add(stake.block, stake.sat.into()));
        for Stake { block, sat, .. } in old {
            self.0.entry(block.height).and_modify(|(_, sum)| *sum -= u128::from(*sat));
        }
    }

    /// Returns each block with a stake, newest first, and the satoshis from it on.
    pub(super) fn onwards(&self) -> impl Iterator<Item = (BlockRef, u128)> {
        self.0.values().rev().filter(|(_, sat)| *sat > 0).scan(0, |later, (block, sat)| {
            *later += sat;
            Some((*block, *later))
        })
    }
}

/// The orders that have been released, and those that wait for the cost test. It follows from the
/// stored orders and the best chain alone.
#[derive(Debug, Default)]
pub(crate) struct Budget {
    released: HashMap<OrderId, Vec<Stake>>,
    pub(super) sums: Sums,
    /// By rank.
    pub(super) waiting: Vec<Claim>,
    /// For each block, the places in `waiting` with a stake in it, and the satoshis up to each.
    queues: BTreeMap<u64, (BlockRef, Vec<(usize, u128)>)>,
}

impl Budget {
    pub(crate) fn new(released: impl Iterator<Item = Claim>, mut waiting: Vec<Claim>) -> Self {
        waiting.sort_by(|one, other| one.rank().cmp(&other.rank()));
        let mut budget = Self::default();
        for claim in released {
            budget.sums.replace(&[], &claim.stakes);
            budget.released.insert(claim.order, claim.stakes);
        }
        for (place, claim) in waiting.iter().enumerate() {
            for Stake { block, sat, .. } in &claim.stakes {
                let (_, queue) = budget.queues.entry(block.height).or_insert((*block, Vec::new()));
                queue.push((place, queue.last().map_or(0, |it| it.1) + u128::from(*sat)));
            }
        }
        Self { waiting, ..budget }
    }

    pub(super) fn released(&self) -> impl Iterator<Item = &Stake> {
        self.released.values().flatten()
    }

    /// Returns what an order has been released for.
    pub(super) fn released_for(&self, order: &OrderId) -> &[Stake] {
        self.released.get(order).map_or(&[], Vec::as_slice)
    }

    /// Returns the sums with a `claim` in them, and if it `is_queued`, all that wait ahead of it.
    pub(super) fn sums_with(&self, claim: &Claim, is_queued: bool) -> Sums {
        let mut sums = self.sums.clone();
        sums.replace(self.released_for(&claim.order), &claim.stakes);
        let place = self.waiting.partition_point(|other| is_queued && other.rank() < claim.rank());
        for (block, queue) in self.queues.values() {
            let ahead = &queue[..queue.partition_point(|(other, _)| *other < place)];
            sums.add(*block, ahead.last().map_or(0, |it| it.1));
        }
        sums
    }
}

/// The sums with the waiting orders that fit now, and what each of those is counted for.
#[derive(Debug)]
pub(super) struct Allotment {
    pub(super) sums: Sums,
    pub(super) admitted: HashMap<OrderId, Vec<Stake>>,
}
