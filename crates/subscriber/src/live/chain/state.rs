//! The headers, the recent transactions, and whether they can be trusted to be current.

use std::time::Instant;

use bitcoin::OutPoint;
use hashbeat_verifier::{BlockId, Route, Txid};
use serde::{Deserialize, Serialize};

use super::header_tree::{Coinbase, HeaderEntry, HeaderTree};
use super::health::{self, BackendHealth, Problem};
use super::tx_index::TxIndex;
use crate::PoolList;
use crate::live::clock::Moment;

/// The fewest headers kept: a difficulty period before the oldest block that reports may be on.
pub(crate) const LEAST_HEADERS: u64 = 2016 + Route::CatchUp.max_age() as u64 + 1;

/// A block, and its height.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct BlockRef {
    pub(crate) id: BlockId,
    pub(crate) height: u64,
}

/// New headers, and the tips that they lead to.
#[derive(Debug)]
pub(crate) struct ChainUpdate {
    pub(crate) entries: Vec<HeaderEntry>,
    pub(crate) tip: BlockId,
    pub(crate) side_tips: Vec<BlockId>,
    pub(crate) lag: Lag,
}

/// Whether the node was behind the network before an update.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lag {
    None,
    /// A block came long after its timestamp, which may just be false.
    IsLate,
    /// Old blocks came while the chain source was not being followed.
    WasAway,
}

/// What is needed of a block beside its header.
#[derive(Debug, Default)]
pub(crate) struct BlockContents {
    pub(crate) txids: Vec<Txid>,
    /// Its serialised coinbase transaction.
    pub(crate) coinbase: Option<Vec<u8>>,
}

/// What a chain source says of a transaction.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum TxAnswer {
    /// In a block of its best chain.
    Confirmed { block: BlockId, confirmations: u64 },
    /// In its mempool, spending these outputs.
    Mempool(Vec<OutPoint>),
    /// Nowhere that it can look. `is_spent` if an output that it was asked about is gone.
    Absent { is_spent: bool },
}

/// Where a transaction is, once a [`TxAnswer`] has been compared with the chain.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum TxStatus {
    Block(BlockRef),
    /// With some of the outputs that it spends, and the tip's height.
    Mempool(Vec<OutPoint>, u64),
    Missing,
    Conflicted,
}

#[derive(Debug)]
pub(crate) struct ChainState {
    pub(crate) tree: HeaderTree,
    pub(crate) transactions: TxIndex,
    pub(crate) backend: BackendHealth,
    /// Why the last search for payments failed, if it did.
    pub(crate) finder_problem: Option<Problem>,
    /// What the chain's source cannot see, as a sentence for each verdict's assumptions.
    pub(crate) blind_spot: Option<&'static str>,
    /// How many headers are kept.
    pub(crate) kept: u64,
}

impl ChainState {
    pub(crate) fn new(network: bitcoin::Network, retention_days: u32) -> Self {
        Self {
            tree: HeaderTree::new(network),
            transactions: TxIndex::default(),
            backend: BackendHealth {
                result: Err(Problem::Starting),
                at: None,
                confirms_clock: false,
            },
            finder_problem: None,
            blind_spot: None,
            kept: (144 * u64::from(retention_days)).max(LEAST_HEADERS),
        }
    }

    pub(crate) fn advance(
        &mut self,
        entries: Vec<HeaderEntry>,
        tip: BlockId,
        side_tips: Vec<BlockId>,
    ) {
        for entry in entries {
            self.tree.insert(entry);
        }
        self.tree.set_tips(tip, side_tips, self.kept);
        self.transactions.retain(self.tree.best());
    }

    /// Takes a block's transactions. Returns its header if the coinbase adds to that.
    pub(crate) fn index_block(
        &mut self,
        id: BlockId,
        contents: &BlockContents,
        pools: &PoolList,
    ) -> Option<HeaderEntry> {
        self.transactions.insert(id, &contents.txids);
        let coinbase = Some(Coinbase::read(contents.coinbase.as_ref()?, pools));
        let entry = HeaderEntry { coinbase, ..self.tree.get(id)?.clone() };
        self.tree.insert(entry.clone());
        Some(entry)
    }

    pub(crate) fn height(&self) -> u64 {
        self.tree.tip().map_or(0, |tip| tip.height)
    }

    /// Returns the recent blocks whose transactions are not known yet, newest first.
    pub(crate) fn blocks_to_index(&self) -> Vec<BlockId> {
        self.transactions.missing(self.tree.best())
    }

    /// Returns the recent block of the best chain that holds a transaction.
    pub(crate) fn block_of(&self, txid: Txid) -> Option<BlockRef> {
        let id = self.transactions.find(txid).filter(|id| self.tree.is_best(*id))?;
        Some(BlockRef { id, height: self.tree.get(id)?.height })
    }

    /// A block from before the kept headers was buried when they left it behind, or the chain
    /// source's index has placed it.
    pub(crate) fn is_on_best_chain(&self, block: BlockRef) -> bool {
        self.tree.is_best(block.id) || block.height < self.tree.first_height()
    }

    pub(crate) fn depth(&self, block: BlockRef) -> u64 {
        self.tree.tip().map_or(0, |tip| (tip.height + 1).saturating_sub(block.height))
    }

    /// Compares what the source said, while `source_tip` was its best block, with this chain.
    /// Gives `None` if it has a block that was not searched, since the transaction may be in it.
    pub(crate) fn status_of(
        &self,
        txid: Txid,
        answer: TxAnswer,
        source_tip: BlockId,
    ) -> Option<TxStatus> {
        let tip = self.tree.tip().filter(|tip| tip.header.id() == source_tip)?;
        match answer {
            TxAnswer::Confirmed { block, confirmations } => {
                let by_depth = (tip.height + 1).saturating_sub(confirmations);
                let height = self.tree.get(block).map_or(by_depth, |entry| entry.height);
                Some(TxStatus::Block(BlockRef { id: block, height }))
            }
            TxAnswer::Mempool(inputs) => Some(TxStatus::Mempool(inputs, tip.height)),
            TxAnswer::Absent { .. }
                if self.transactions.find(txid).is_some() || !self.blocks_to_index().is_empty() =>
            {
                None
            }
            TxAnswer::Absent { is_spent: true } => Some(TxStatus::Conflicted),
            TxAnswer::Absent { is_spent: false } => Some(TxStatus::Missing),
        }
    }

    /// Tells why the chain or the clock cannot be trusted, if that is so.
    pub(crate) fn health(&self, now: Moment) -> Result<(), Problem> {
        self.backend.check(now.steady)?;
        self.finder_problem.clone().map_or(Ok(()), Err)?;
        let tip = self.tree.tip().ok_or(Problem::Starting)?;
        let timestamps =
            self.tree.ancestry(tip.header.id()).take(3).map(|entry| entry.header.time());
        let vouched = self.backend.confirms_clock;
        health::check_time(timestamps.collect(), tip.arrival, vouched, now.wall)
    }

    /// Tells whether the chain is fresh enough to judge reports by.
    pub(crate) fn is_current(&self, now: Instant) -> bool {
        matches!(self.backend.check(now), Ok(()) | Err(Problem::Isolated | Problem::Clock(_)))
    }
}
