//! What one reorganisation would undo, over all of a merchant's orders.

use std::collections::BTreeMap;

use crate::Probability;
use crate::live::chain::BlockRef;

/// The worth of the confirmed orders, against the loss that is acceptable on all of them.
#[derive(Debug)]
pub(super) struct Exposure {
    acceptable_loss: f64,
    /// For each block with an order, the worth of the orders in it and after it.
    undone_with: BTreeMap<u64, (BlockRef, f64)>,
}

impl Exposure {
    pub(super) fn new(acceptable_loss: f64, orders: impl Iterator<Item = (BlockRef, f64)>) -> Self {
        let mut undone_with = BTreeMap::new();
        for (block, worth) in orders {
            undone_with.entry(block.height).or_insert((block, 0.0)).1 += worth;
        }
        let mut later = 0.0;
        for (_, worth) in undone_with.values_mut().rev() {
            later += *worth;
            *worth = later;
        }
        Self { acceptable_loss, undone_with }
    }

    /// Returns the highest risk of undoing a block that keeps the expected loss acceptable.
    pub(super) fn limit(&self, block: BlockRef) -> Probability {
        let worth =
            self.undone_with.range(block.height..).next().map_or(0.0, |(_, (_, worth))| *worth);
        Probability::saturating(self.acceptable_loss / worth)
    }

    /// Returns the earlier blocks with orders. Undoing one of them undoes this block too.
    pub(super) fn before(&self, block: BlockRef) -> impl Iterator<Item = BlockRef> {
        self.undone_with.range(..block.height).map(|(_, (block, _))| *block)
    }
}
