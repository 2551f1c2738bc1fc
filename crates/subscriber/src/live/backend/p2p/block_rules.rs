//! The proof that a block's transactions are the ones that its header commits to.

use std::collections::HashSet;

use bitcoin::{Block, Transaction, TxMerkleNode, merkle_tree};

use super::fault::BlockFault;

/// Returns the transactions, without any witnesses, which the Merkle root does not cover.
///
/// A 64-byte transaction can pose as an inner node of the tree, or the reverse (CVE-2017-12842).
/// All leaves of a whole block are at one depth, so the first would have to do so too, and a
/// coinbase cannot: that would take a hash with 27 bytes of zeros. So the leading coinbase is the
/// guard. Other 64-byte transactions are valid, and refusing them would let any miner halt us.
pub(super) fn proven_transactions(block: Block) -> Result<Vec<Transaction>, BlockFault> {
    let Block { header, txdata: mut transactions } = block;
    if !transactions.first().is_some_and(Transaction::is_coinbase) {
        return Err(BlockFault::NoCoinbase);
    }
    let txids: Vec<_> = transactions.iter().map(Transaction::compute_txid).collect();
    // Repeating the last transactions can leave the root as it is (CVE-2012-2459).
    if txids.iter().collect::<HashSet<_>>().len() < txids.len() {
        return Err(BlockFault::Repeat);
    }
    let root = merkle_tree::calculate_root(txids.into_iter());
    if root.map(|root| TxMerkleNode::from_raw_hash(root.into())) != Some(header.merkle_root) {
        return Err(BlockFault::MerkleRoot);
    }
    for input in transactions.iter_mut().flat_map(|transaction| &mut transaction.input) {
        input.witness.clear();
    }
    Ok(transactions)
}
