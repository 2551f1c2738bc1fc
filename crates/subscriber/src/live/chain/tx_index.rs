//! Which recent block holds a transaction, for nodes without `txindex`.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use hashbeat_verifier::{BlockId, Txid};

/// How many blocks back a payment is looked for: a day, and half of what a pruned node keeps.
pub(crate) const SEARCH_DEPTH: usize = 144;

/// It keeps 8 bytes of each id. They are keyed with a secret, so nobody can craft a transaction
/// that passes for another.
#[derive(Debug, Default)]
pub(crate) struct TxIndex {
    hasher: RandomState,
    blocks: HashMap<BlockId, Vec<u64>>,
}

impl TxIndex {
    pub(crate) fn insert(&mut self, block: BlockId, txids: &[Txid]) {
        let mut digests: Vec<u64> = txids.iter().map(|txid| self.hasher.hash_one(txid)).collect();
        digests.sort_unstable();
        self.blocks.insert(block, digests);
    }

    /// Returns the recent blocks of `best` that have not been searched, newest first.
    pub(crate) fn missing(&self, best: &[BlockId]) -> Vec<BlockId> {
        recent(best).iter().rev().filter(|id| !self.blocks.contains_key(id)).copied().collect()
    }

    /// Forgets all but the recent blocks of `best`.
    pub(crate) fn retain(&mut self, best: &[BlockId]) {
        self.blocks.retain(|id, _| recent(best).contains(id));
    }

    pub(crate) fn find(&self, txid: Txid) -> Option<BlockId> {
        let digest = self.hasher.hash_one(txid);
        self.blocks
            .iter()
            .find(|(_, digests)| digests.binary_search(&digest).is_ok())
            .map(|(id, _)| *id)
    }
}

fn recent(best: &[BlockId]) -> &[BlockId] {
    &best[best.len().saturating_sub(SEARCH_DEPTH)..]
}
