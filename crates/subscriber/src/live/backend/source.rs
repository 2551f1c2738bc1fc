//! What the node needs of whatever tells it the chain.

use std::fmt::Debug;
use std::time::Duration;

use bitcoin::OutPoint;
use hashbeat_verifier::{BlockId, Header, Txid, UnixTime};

use crate::live::chain::{BlockContents, BlockRef, Detail, Problem, TxAnswer, TxSummary};

/// A source's best block.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SourceTip {
    pub(crate) block: BlockRef,
    /// How many more blocks it has headers for.
    pub(crate) behind: u64,
    /// The height of the oldest header that it has.
    pub(crate) first_height: u64,
}

/// A view of the chain. It vouches that its best chain is valid and has the most work.
///
/// Every call may block, so none is made under the engine's lock.
pub(crate) trait ChainSource: Debug + Send + Sync {
    /// Fails while it is not ready, as in its initial sync.
    fn tip(&self) -> Result<SourceTip, Problem>;

    /// Brings what it knows up to date, before a release. A source that is asked anew at every
    /// call has nothing to do.
    fn refresh(&self) {}

    /// Returns its best block, as cheaply as it can.
    fn best_block(&self) -> Result<BlockId, Problem>;

    /// Waits until its best block changes or the time is up, and returns that block. Gives `None`
    /// at once if it cannot wait, and must be polled.
    fn await_tip(&self, longest: Duration) -> Result<Option<BlockId>, Problem>;

    fn header(&self, id: BlockId) -> Result<Header, Problem>;

    /// Returns the tips of the side branches that are not known to be invalid. Fails if `best`
    /// has lost its place, since a rival that has just won would be missed.
    fn rival_tips(&self, best: BlockId) -> Result<Vec<BlockRef>, Problem>;

    /// Tells whether it is connected to the network, and agrees with that about the time.
    /// Returns the time by its own clock, if it has one.
    fn check_health(&self) -> Result<Option<UnixTime>, Problem>;

    /// Gives `None` for a block that it has pruned.
    fn block(&self, id: BlockId, detail: Detail) -> Result<Option<BlockContents>, Problem>;

    /// Lists its mempool, if it has one that it may show, and hears of the network's transactions.
    fn list_mempool(&self) -> Result<Option<Vec<Txid>>, Problem> {
        Ok(None)
    }

    /// Returns those of the listed transactions that it still has.
    fn read_mempool(&self, _txids: &[Txid]) -> Result<Vec<TxSummary>, Problem> {
        Ok(Vec::new())
    }

    /// Says where its mempool or its index has a transaction, and which was the best block
    /// afterwards. If it is nowhere, this looks whether another spends one of `inputs`.
    fn find(&self, _txid: Txid, _inputs: &[OutPoint]) -> Result<(TxAnswer, BlockId), Problem> {
        Ok((TxAnswer::Absent, self.best_block()?))
    }

    /// Tells whether its tips and health may be read every few seconds.
    fn has_cheap_tips(&self) -> bool {
        false
    }
}
