//! The sums of the cost test, over all of a merchant's orders.
//!
//! An attack that begins at one block undoes every later one too. So the value that is released from
//! each block on must be within that block's safe value.

use std::collections::{BTreeMap, HashMap};

use super::grant::ReleaseRecord;
use crate::live::chain::BlockRef;
use crate::live::event::OrderId;

/// The part of an order's value that rests on one block.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stake {
    pub(crate) block: BlockRef,
    pub(crate) sat: u64,
    pub(crate) release: ReleaseRecord,
}

impl Stake {
    /// The satoshis of an order whose value is not known.
    pub(crate) const UNLIMITED: u64 = u64::MAX;
}

/// What an order has at stake, or would have once it is released.
#[derive(Debug, Clone)]
pub(crate) struct Claim {
    pub(crate) order: OrderId,
    pub(crate) stakes: Vec<Stake>,
}

impl Claim {
    pub(super) fn sat(&self) -> u128 {
        self.stakes.iter().map(|stake| u128::from(stake.sat)).sum()
    }

    /// Returns the height of its newest stake that the risk test has not released, if there is one.
    pub(super) fn newest_unreleased(&self) -> Option<u64> {
        let unreleased = self.stakes.iter().filter(|stake| !stake.release.is_released);
        unreleased.map(|stake| stake.block.height).max()
    }
}

type Sums = BTreeMap<u64, (BlockRef, u128)>;

/// The orders that count as released.
#[derive(Debug, Clone, Default)]
pub(super) struct Budget {
    orders: HashMap<OrderId, Vec<Stake>>,
    by_height: Sums,
}

impl Budget {
    /// Counts an order that is not counted yet.
    pub(super) fn count(&mut self, claim: Claim) {
        add(&mut self.by_height, &claim.stakes);
        self.orders.insert(claim.order, claim.stakes);
    }

    pub(super) fn stakes(&self) -> impl Iterator<Item = &Stake> {
        self.orders.values().flatten()
    }

    /// Returns each block with a stake, newest first, and the satoshis from it on. A `claim` counts in
    /// place of what its order has been counted for.
    pub(super) fn sums_with(
        &self,
        claim: Option<&Claim>,
    ) -> impl Iterator<Item = (BlockRef, u128)> {
        let mut sums = self.by_height.clone();
        if let Some(claim) = claim {
            add(&mut sums, &claim.stakes);
            for Stake { block, sat, .. } in self.orders.get(&claim.order).into_iter().flatten() {
                sums.entry(block.height).and_modify(|(_, sum)| *sum -= u128::from(*sat));
            }
        }
        sums.into_values().rev().filter(|(_, sat)| *sat > 0).scan(0, |later, (block, sat)| {
            *later += sat;
            Some((block, *later))
        })
    }
}

fn add(sums: &mut Sums, stakes: &[Stake]) {
    for Stake { block, sat, .. } in stakes {
        sums.entry(block.height).or_insert((*block, 0)).1 += u128::from(*sat);
    }
}
