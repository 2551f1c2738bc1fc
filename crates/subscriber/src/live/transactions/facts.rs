//! What has been seen of one transaction, and the position that follows from it.

use std::time::Duration;

use bitcoin::OutPoint;
use hashbeat_verifier::{Txid, UnixTime};
use serde::{Deserialize, Serialize};

use crate::live::chain::{BlockRef, ChainState, Sighting, TxSummary};

/// Another transaction that spends one of the same outputs.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Conflict {
    /// Bitcoin Core may show that an input is spent without naming the spender.
    pub(crate) txid: Option<Txid>,
    pub(crate) block: Option<BlockRef>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Facts {
    /// Empty until the whole transaction has been seen.
    pub(crate) inputs: Vec<OutPoint>,
    /// The last block that held it, until another block is searched at that height.
    pub(crate) block: Option<BlockRef>,
    /// Whether any block has held it.
    pub(crate) was_confirmed: bool,
    pub(crate) in_mempool: bool,
    pub(crate) conflict: Option<Conflict>,
    /// Since when it has been in neither a block nor the mempool.
    pub(crate) missing_since: Option<UnixTime>,
    /// Whether the chain source has said anything of it yet.
    pub(crate) is_looked_up: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Position {
    Confirmed(BlockRef),
    /// It may be in a block that has not been searched yet.
    Searching,
    Replaced(Option<Txid>),
    /// Its block has left the best chain.
    Orphaned,
    Mempool,
    Absent,
}

impl Facts {
    /// Derives the position. `is_searching` is [`ChainState::is_searching`], which is costly.
    pub(crate) fn position(&self, chain: &ChainState, is_searching: bool) -> Position {
        match (self.best_block(chain), self.conflict) {
            (Some(block), _) if chain.is_unproven(block) => Position::Searching,
            (Some(block), _) => Position::Confirmed(block),
            _ if self.was_confirmed && is_searching => Position::Searching,
            (_, Some(conflict)) => Position::Replaced(conflict.txid),
            _ if self.was_confirmed => Position::Orphaned,
            _ if self.in_mempool => Position::Mempool,
            _ if is_searching || !self.is_looked_up => Position::Searching,
            _ => Position::Absent,
        }
    }

    pub(crate) fn best_block(&self, chain: &ChainState) -> Option<BlockRef> {
        self.block.filter(|block| chain.is_on_best_chain(*block))
    }

    /// Tells whether it is in the best chain or the mempool.
    pub(crate) fn is_live(&self, chain: &ChainState) -> bool {
        self.in_mempool || self.best_block(chain).is_some()
    }

    /// Returns the block of the best chain whose conflict keeps it from ever confirming.
    pub(crate) fn killed_in(&self, chain: &ChainState) -> Option<BlockRef> {
        self.conflict?.block.filter(|block| chain.is_on_best_chain(*block))
    }

    /// Tells whether a new block could change its position.
    pub(crate) fn is_awaited(&self, chain: &ChainState) -> bool {
        self.best_block(chain).or(self.killed_in(chain)).is_none_or(|it| chain.is_unproven(it))
    }

    /// Tells whether it is live, or has been missing for less than `patience`.
    pub(crate) fn was_live_within(&self, patience: Duration, now: UnixTime) -> bool {
        self.missing_since.is_none_or(|since| now.since(since) < patience)
    }

    /// Tells whether a conflict on one of its parents may have killed it, which looks like an
    /// eviction. A `replacement` that spends all of its inputs shows that they still exist.
    pub(crate) fn may_have_lost_an_input(&self, replacement: &TxSummary) -> bool {
        let is_spent = |own: &OutPoint| replacement.inputs.contains(own);
        !self.in_mempool
            && self.conflict.is_none()
            && self.block.is_none()
            && !self.inputs.iter().all(is_spent)
    }

    /// Takes a sighting. Only a block outweighs what the best chain shows.
    pub(crate) fn note(&mut self, sighting: Sighting, chain: &ChainState, now: UnixTime) {
        self.is_looked_up = true;
        let is_decided = self.best_block(chain).or(self.killed_in(chain)).is_some();
        match sighting {
            Sighting::Block(block) => {
                (self.block, self.was_confirmed, self.in_mempool) = (Some(block), true, false);
                (self.conflict, self.missing_since) = (None, None);
            }
            _ if is_decided => {}
            Sighting::Mempool(inputs) => {
                (self.inputs, self.in_mempool) = (inputs, true);
                (self.conflict, self.missing_since) = (None, None);
            }
            Sighting::Conflict { txid, block } => {
                let txid = txid.or(self.conflict.and_then(|known| known.txid));
                (self.in_mempool, self.conflict) = (false, Some(Conflict { txid, block }));
                self.missing_since.get_or_insert(now);
            }
            Sighting::Absent => {
                self.in_mempool = false;
                self.missing_since.get_or_insert(now);
            }
        }
    }

    /// Returns the facts without the blocks that `best` has displaced at its height, if there are
    /// any. Once those headers are dropped, the chain can no longer tell that they left it.
    pub(crate) fn displaced_by(&self, best: BlockRef, now: UnixTime) -> Option<Self> {
        let is_displaced = |block: &mut BlockRef| block.height == best.height && *block != best;
        let (mut block, mut conflict) = (self.block, self.conflict);
        let is_orphaned = block.take_if(is_displaced).is_some();
        let is_freed = conflict.as_mut().and_then(|it| it.block.take_if(is_displaced)).is_some();
        let missing_since = self.missing_since.or((is_orphaned && !self.in_mempool).then_some(now));
        (is_orphaned || is_freed).then(|| Self { block, conflict, missing_since, ..self.clone() })
    }
}
