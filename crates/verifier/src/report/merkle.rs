//! The proof that a header's block starts with a given coinbase.

use crate::Header;
use crate::primitives::hash::sha256d;

/// A coinbase and its path to the Merkle root.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CoinbaseProof {
    /// The transaction, without witness.
    pub coinbase: Vec<u8>,
    /// Its sibling at each level, leaf level first, in wire order.
    pub branch: Vec<[u8; 32]>,
}

impl CoinbaseProof {
    /// The longest coinbase that a report may carry.
    pub const MAX_COINBASE: usize = 20_000;
    /// The deepest tree that a report may carry. No Bitcoin block needs more than 15 levels.
    pub const MAX_BRANCH: usize = 20;

    /// Tells whether the coinbase is the first transaction of `header`'s block.
    pub fn proves(&self, header: &Header) -> bool {
        // Sixty-four bytes could be two hashes from inside the tree, posing as a transaction.
        (65..=Self::MAX_COINBASE).contains(&self.coinbase.len())
            && self.branch.len() <= Self::MAX_BRANCH
            // After the version comes one input, which spends nothing.
            && self.coinbase[4] == 1
            && self.coinbase[5..37] == [0; 32]
            && self.coinbase[37..41] == [0xff; 4]
            && header.as_bytes().len() == 80
            && header.as_bytes()[36..68] == merkle_root(&self.coinbase, &self.branch)
    }
}

/// Folds a coinbase and its branch into the Merkle root, in wire order.
pub fn merkle_root(coinbase: &[u8], branch: &[[u8; 32]]) -> [u8; 32] {
    branch.iter().fold(sha256d(coinbase), |left, right| sha256d([left, *right].as_flattened()))
}
