//! A chain in memory, which a demo or a test fills by hand.

use std::collections::{BTreeSet, HashMap};

use bitcoin::{OutPoint, Transaction};
use hashbeat_verifier::{BlockId, Header, Txid};
use parking_lot::{Condvar, Mutex};

/// Blocks and a mempool that stand in for a Bitcoin node. Several subscribers may follow one.
///
/// It validates nothing, so no real payment may rest on it.
#[derive(Debug, Default)]
pub struct FakeChain(
    pub(crate) Mutex<Blocks>,
    /// Wakes those who wait for a new tip.
    pub(crate) Condvar,
);

#[derive(Debug, Default)]
pub(crate) struct Blocks {
    /// Each block's header, height and transactions.
    pub(crate) known: HashMap<BlockId, (Header, u64, Vec<Txid>)>,
    pub(crate) transactions: HashMap<Txid, Transaction>,
    /// The last block of each valid branch, oldest first.
    pub(crate) tips: Vec<BlockId>,
    /// The height of a block whose parent is not known.
    pub(crate) first_height: u64,
    pub(crate) pruned_below: u64,
    pub(crate) mempool: BTreeSet<Txid>,
    pub(crate) hides_mempool: bool,
    pub(crate) is_down: bool,
    /// Whether it only remembers its tips between refreshes, as the source of peers does.
    pub(crate) has_cheap_tips: bool,
    /// How often it was refreshed, the tips were listed, and a block was read.
    pub(crate) refreshes: u32,
    pub(crate) tip_scans: u32,
    pub(crate) block_reads: u32,
}

impl FakeChain {
    /// Adds a block after its parent, unless it is known. The first block has height 0.
    ///
    /// The longest branch is the best chain, and of two the first. A new best block takes its
    /// transactions, and those that conflict with them, out of the mempool. A txid that is neither
    /// [prepared](Self::prepare) nor [sent](Self::send) stands for a transaction that pays nobody.
    /// To give the block a coinbase, prepare one and put its txid first.
    pub fn add(&self, header: Header, txids: Vec<Txid>) {
        let (blocks, id, parent) = (&mut *self.0.lock(), header.id(), header.parent());
        if blocks.known.contains_key(&id) {
            return;
        }
        let height = blocks.known.get(&parent).map_or(blocks.first_height, |parent| parent.1 + 1);
        blocks.known.insert(id, (header, height, txids.clone()));
        blocks.tips.retain(|tip| *tip != parent);
        blocks.tips.push(id);
        if blocks.best() == Some(id) {
            txids.into_iter().for_each(|txid| blocks.evict_for(txid));
            self.1.notify_all();
        }
    }

    /// Drops a block and all that build on it. Their transactions do not return to the mempool.
    pub fn invalidate(&self, id: BlockId) {
        let blocks = &mut *self.0.lock();
        let Some(parent) = blocks.known.get(&id).map(|(header, ..)| header.parent()) else {
            return;
        };
        let tips = blocks.tips.iter().copied();
        blocks.tips = tips.filter(|tip| !blocks.builds_on(*tip, id)).collect();
        if blocks.known.contains_key(&parent)
            && !blocks.tips.iter().any(|tip| blocks.builds_on(*tip, parent))
        {
            blocks.tips.insert(0, parent);
        }
        self.1.notify_all();
    }

    /// Makes a transaction known, so that a block can hold it, without sending it.
    pub fn prepare(&self, transaction: Transaction) -> Txid {
        let txid = transaction.compute_txid().into();
        self.0.lock().transactions.insert(txid, transaction);
        txid
    }

    /// Puts a transaction in the mempool, in place of any that conflict with it.
    pub fn send(&self, transaction: Transaction) -> Txid {
        let txid = self.prepare(transaction);
        let blocks = &mut *self.0.lock();
        blocks.evict_for(txid);
        blocks.mempool.insert(txid);
        txid
    }

    /// Lists the mempool.
    pub fn unconfirmed(&self) -> Vec<Txid> {
        self.0.lock().mempool.iter().copied().collect()
    }
}

impl Blocks {
    pub(crate) fn best(&self) -> Option<BlockId> {
        self.tips.iter().rev().max_by_key(|tip| self.known[*tip].1).copied()
    }

    /// Tells whether `block` is `tip` or one of its ancestors.
    fn builds_on(&self, tip: BlockId, block: BlockId) -> bool {
        let parent = |id: &BlockId| Some(self.known.get(id)?.0.parent());
        std::iter::successors(Some(tip), parent).any(|id| id == block)
    }

    fn inputs(&self, txid: Txid) -> impl Iterator<Item = OutPoint> {
        let inputs = self.transactions.get(&txid).into_iter().flat_map(|found| &found.input);
        inputs.map(|input| input.previous_output).filter(|spent| !spent.is_null())
    }

    /// Returns the transactions in the mempool that spend one of `inputs`.
    pub(crate) fn spenders(&self, inputs: &[OutPoint]) -> Vec<Txid> {
        let spends = |txid: &Txid| self.inputs(*txid).any(|input| inputs.contains(&input));
        self.mempool.iter().copied().filter(spends).collect()
    }

    /// Drops a transaction from the mempool, with all that conflict with it.
    fn evict_for(&mut self, txid: Txid) {
        for gone in self.spenders(&Vec::from_iter(self.inputs(txid))).into_iter().chain([txid]) {
            self.mempool.remove(&gone);
        }
    }
}
