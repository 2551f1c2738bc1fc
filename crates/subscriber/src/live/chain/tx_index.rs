//! Which recent block holds a transaction, for nodes without `txindex`.

use std::collections::HashMap;

use bitcoin::Transaction;
use bitcoin::consensus::deserialize;
use bitcoin::hashes::siphash24;
use hashbeat_verifier::{BlockId, Txid};

/// How many blocks back a payment is looked for: a day, and half of what a pruned node keeps.
pub(crate) const SEARCH_DEPTH: usize = 144;

/// A block, and its height.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct BlockRef {
    pub(crate) id: BlockId,
    pub(crate) height: u64,
}

/// It keeps 8 bytes of each id. They are keyed with a secret, so nobody can craft a transaction
/// that passes for another.
pub(crate) struct TxIndex {
    key: u128,
    /// Those that have left the best chain stay a while.
    blocks: HashMap<BlockId, IndexedBlock>,
}

struct IndexedBlock {
    height: u64,
    /// Sorted.
    digests: Vec<u64>,
    coinbase: Option<Txid>,
}

impl std::fmt::Debug for TxIndex {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "TxIndex({} blocks)", self.blocks.len())
    }
}

impl TxIndex {
    pub(crate) fn new(key: u128) -> Self {
        Self { key, blocks: HashMap::new() }
    }

    pub(crate) fn digests(&self, txids: &[Txid]) -> Vec<u64> {
        let mut digests: Vec<u64> = txids.iter().map(|txid| self.digest(*txid)).collect();
        digests.sort_unstable();
        digests
    }

    fn digest(&self, txid: Txid) -> u64 {
        siphash24::Hash::hash_to_u64_with_keys(
            self.key as u64,
            (self.key >> 64) as u64,
            txid.as_bytes(),
        )
    }

    pub(crate) fn insert(&mut self, block: BlockRef, digests: Vec<u64>, coinbase: Option<&[u8]>) {
        let coinbase = coinbase.and_then(|bytes| deserialize::<Transaction>(bytes).ok());
        let coinbase = coinbase.map(|coinbase| coinbase.compute_txid().into());
        self.blocks.insert(block.id, IndexedBlock { height: block.height, digests, coinbase });
    }

    /// Tells whether a transaction is a block's coinbase, if that block has been read.
    pub(crate) fn is_coinbase(&self, block: BlockId, txid: Txid) -> Option<bool> {
        self.blocks.get(&block).map(|block| block.coinbase == Some(txid))
    }

    pub(crate) fn has(&self, block: BlockId) -> bool {
        self.blocks.contains_key(&block)
    }

    /// Returns the lowest height that is kept when the tip is at `height`.
    pub(crate) fn lowest(height: u64) -> u64 {
        (height + 1).saturating_sub(SEARCH_DEPTH as u64)
    }

    pub(super) fn forget_below(&mut self, lowest: u64) {
        self.blocks.retain(|_, block| block.height >= lowest);
    }

    /// Returns the blocks that hold a transaction, on the best chain or off it.
    pub(crate) fn find(&self, txid: Txid) -> impl Iterator<Item = BlockRef> {
        let digest = self.digest(txid);
        let holding = self
            .blocks
            .iter()
            .filter(move |(_, block)| block.digests.binary_search(&digest).is_ok());
        holding.map(|(id, block)| BlockRef { id: *id, height: block.height })
    }
}
