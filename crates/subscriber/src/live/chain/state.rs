//! The headers, the recent transactions, and whether they can be trusted to be current.

use std::time::{Duration, Instant};

use hashbeat_verifier::{BlockId, ChainParams, Route, Txid, UnixTime};

use super::contents::{Sighting, TxAnswer};
use super::header_tree::{HeaderEntry, HeaderTree};
use super::health::{self, BackendHealth, Problem};
use super::tx_index::{BlockRef, SEARCH_DEPTH, TxIndex};
use crate::live::clock::Moment;
use crate::verdict::BURIED_DEPTH;

const DAY: Duration = Duration::from_secs(86_400);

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

#[derive(Debug)]
pub(crate) struct ChainState {
    pub(crate) tree: HeaderTree,
    pub(crate) transactions: TxIndex,
    /// The height up to which the best chain has been searched for every watch and invoice.
    pub(crate) scanned: Option<u64>,
    /// Since when the source has been in reach and shown its mempool, without a break.
    pub(crate) mempool_seen_since: Option<UnixTime>,
    /// Whether the source is Bitcoin's peers, which show no mempool and have no index.
    pub(crate) follows_peers: bool,
    pub(crate) backend: BackendHealth,
    /// When this process first had the tip, unless that is from the store.
    pub(crate) has_tip_since: Option<UnixTime>,
    /// When the source last began to list its tips.
    pub(crate) tips_read_at: Option<Instant>,
    /// Why the last search for payments failed, if it did.
    pub(crate) finder_problem: Option<Problem>,
    /// How many headers are kept.
    pub(crate) kept: u64,
    /// How many are fetched at first: a difficulty period before the oldest block with reports.
    pub(crate) least_kept: u64,
}

impl ChainState {
    pub(crate) fn new(params: ChainParams, retention_days: u32, index_key: u128) -> Self {
        let least_kept = params.period() + u64::from(Route::CatchUp.max_age()) + 1;
        let kept = params.blocks_in(DAY * retention_days).max(least_kept);
        Self {
            tree: HeaderTree::new(params),
            transactions: TxIndex::new(index_key),
            scanned: None,
            mempool_seen_since: None,
            follows_peers: false,
            has_tip_since: None,
            tips_read_at: None,
            backend: BackendHealth {
                result: Err(Problem::Starting),
                at: None,
                confirms_clock: false,
            },
            finder_problem: None,
            kept,
            least_kept,
        }
    }

    /// Moves to a new tip. If no kept header links it to the old one, as after a long absence,
    /// the blocks that were not yet buried are searched again.
    pub(crate) fn advance(
        &mut self,
        entries: Vec<HeaderEntry>,
        tip: BlockId,
        side_tips: Vec<BlockId>,
    ) {
        let (old_height, old_tip) = (self.height(), self.tree.best().last().copied());
        for entry in entries {
            self.tree.insert(entry);
        }
        self.tree.set_tips(tip, side_tips, self.kept);
        self.transactions.forget_below(TxIndex::lowest(self.height()));
        let Some(old_tip) = old_tip else {
            self.scanned = self.scanned.or(Some(self.height()));
            return;
        };
        let fork = self.tree.ancestry(old_tip).find(|entry| self.tree.is_best(entry.header.id()));
        let still_scanned =
            fork.map_or((old_height + 1).saturating_sub(BURIED_DEPTH), |fork| fork.height);
        self.scanned = self.scanned.map(|scanned| scanned.min(still_scanned));
    }

    /// Returns the best chain's block at a height, if its header is kept.
    pub(crate) fn block_at(&self, height: u64) -> Option<&HeaderEntry> {
        let index = height.checked_sub(self.tree.first_height())?;
        self.tree.get(*self.tree.best().get(usize::try_from(index).ok()?)?)
    }

    /// Tells whether every block has been searched for the watches and invoices.
    pub(crate) fn is_scanned(&self) -> bool {
        self.scanned.is_none_or(|scanned| scanned >= self.height())
    }

    /// Tells whether a payment could be in a block that has not been searched yet.
    pub(crate) fn is_searching(&self) -> bool {
        !self.is_scanned() || !self.blocks_to_index().is_empty()
    }

    /// Tells whether a block is from before the kept headers, and its height is still to be searched.
    pub(crate) fn is_unproven(&self, block: BlockRef) -> bool {
        block.height < self.tree.first_height() && self.scanned < Some(block.height)
    }

    /// Returns the height by which blocks are buried. That is the searched height, but no block is
    /// buried that a rival lacks while the rival is within reach of the tip.
    pub(crate) fn settled_height(&self) -> u64 {
        let scanned = self.scanned.unwrap_or(0);
        let is_near = |tip: &&BlockId| {
            self.tree.get(**tip).is_some_and(|it| it.height + BURIED_DEPTH > scanned)
        };
        let rivals = self.tree.side_tips().iter().filter(is_near);
        let roots = rivals.filter_map(|tip| self.tree.branch(*tip).last());
        roots.map(|root| root.height + BURIED_DEPTH - 2).fold(scanned, u64::min)
    }

    pub(crate) fn height(&self) -> u64 {
        self.tree.tip().map_or(0, |tip| tip.height)
    }

    /// Returns the recent blocks whose transactions are not known yet, newest first.
    pub(crate) fn blocks_to_index(&self) -> Vec<BlockRef> {
        let recent =
            self.tree.best().iter().rev().zip((0..=self.height()).rev()).take(SEARCH_DEPTH);
        let missing = recent.filter(|(id, _)| !self.transactions.has(**id));
        missing.map(|(id, height)| BlockRef { id: *id, height }).collect()
    }

    /// Returns the recent block of the best chain that holds a transaction.
    pub(crate) fn block_of(&self, txid: Txid) -> Option<BlockRef> {
        self.transactions.find(txid).find(|block| self.tree.is_best(block.id))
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
    pub(crate) fn sighting_of(
        &self,
        txid: Txid,
        answer: TxAnswer,
        source_tip: BlockId,
    ) -> Option<Sighting> {
        let tip = self.tree.tip().filter(|tip| tip.header.id() == source_tip)?;
        match answer {
            TxAnswer::Confirmed { block, confirmations } => {
                let by_depth = (tip.height + 1).saturating_sub(confirmations);
                let height = self.tree.get(block).map_or(by_depth, |entry| entry.height);
                Some(Sighting::Block(BlockRef { id: block, height }))
            }
            TxAnswer::Mempool(inputs) => Some(Sighting::Mempool(inputs)),
            _ if self.block_of(txid).is_some() || self.is_searching() => {
                self.block_of(txid).map(Sighting::Block)
            }
            TxAnswer::Replaced(by) => Some(Sighting::Conflict { txid: by, block: None }),
            TxAnswer::Absent => Some(Sighting::Absent),
        }
    }

    /// Tells why the chain or the clock cannot be trusted, if that is so.
    pub(crate) fn health(&self, now: Moment) -> Result<(), Problem> {
        self.backend.check(now.steady)?;
        self.finder_problem.clone().map_or(Ok(()), Err)?;
        self.check_clock(now.wall)
    }

    /// Returns the time, unless there is nothing to vouch for the clock. Only this may age anything.
    pub(crate) fn trusted_time(&self, now: Moment) -> Option<UnixTime> {
        self.backend.check(now.steady).and_then(|()| self.check_clock(now.wall)).ok()?;
        Some(now.wall)
    }

    /// Returns the time, or the tip's timestamp if the clock is at odds with the blocks.
    pub(crate) fn date(&self, now: UnixTime) -> UnixTime {
        let tip =
            self.tree.tip().filter(|_| self.is_clock_wrong(now) || self.check_clock(now).is_err());
        tip.map_or(now, |tip| tip.header.time())
    }

    /// Tells whether the blocks or the source's peers show the clock to be wrong. One that is far
    /// ahead only makes the tip look stale.
    pub(crate) fn is_clock_wrong(&self, now: UnixTime) -> bool {
        [self.backend.result.clone(), self.check_clock(now)]
            .iter()
            .any(|result| matches!(result, Err(Problem::Clock(_))))
    }

    /// Tells whether `now` can be believed as the arrival of a block with that `timestamp`. While
    /// the clock is near the tip's, no miner can make it otherwise by a false one.
    pub(crate) fn can_time(&self, timestamp: UnixTime, now: UnixTime) -> bool {
        let mut stamps = self.last_timestamps().chain([timestamp]);
        !matches!(self.backend.result, Err(Problem::Clock(_)))
            && stamps.any(|stamp| health::is_near(stamp, self.tree.params.spacing(), now))
    }

    /// Checks the clock against the last blocks.
    pub(crate) fn check_clock(&self, now: UnixTime) -> Result<(), Problem> {
        let tip = self.tree.tip().ok_or(Problem::Starting)?;
        let (vouched, spacing) = (self.backend.confirms_clock, self.tree.params.spacing());
        health::check_time(self.last_timestamps().collect(), tip.arrival, vouched, spacing, now)
    }

    fn last_timestamps(&self) -> impl Iterator<Item = UnixTime> {
        self.tree.newest().take(3).map(|entry| entry.header.time())
    }

    /// Tells whether the chain is fresh enough to judge reports by.
    pub(crate) fn is_current(&self, now: Instant) -> bool {
        matches!(self.backend.check(now), Ok(()) | Err(Problem::Isolated | Problem::Clock(_)))
    }
}
