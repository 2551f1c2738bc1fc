//! Blocks and verified reports together, and the questions that can be asked of them.

mod aux_headers;
pub(crate) mod block_reports;
pub(crate) mod block_shares;
mod gather;
mod pools;
mod power;

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use hashbeat_verifier::{BlockId, Link, Lowest, VerifiedReport};
use parking_lot::Mutex;

pub use self::aux_headers::MergedRate;
pub(crate) use self::aux_headers::sum_by_name;
pub(crate) use self::block_reports::{BlockReports, BlockTotals};
use self::block_reports::{Claim, Slot, WeakShare};
use self::block_shares::BlockShares;
pub use self::gather::Release;
pub use self::pools::PoolEstimate;
pub(crate) use self::power::Power;
use crate::risk::{Past, Round, Timing};
use crate::window::{Found, Signer, Tally, Window};
use crate::{Block, Blocks, Error, Estimate, Estimator, PoolList};

/// How long before a parent's arrival an interval on it may begin: clocks differ, and so does
/// the time at which nodes hear of a block.
const ARRIVAL_SLACK: Duration = Duration::from_secs(180);
/// The same where only the parent's timestamp is known, which may be two hours ahead.
const TIMESTAMP_SLACK: Duration = Duration::from_secs(7200);

/// What is known about a chain's hash power. It has no clock and does no I/O.
#[derive(Debug)]
pub struct Evidence {
    pub(crate) blocks: Blocks,
    pub(crate) pools: PoolList,
    /// By the parent block that was mined on.
    pub(crate) reports: HashMap<BlockId, BlockReports>,
    /// Merge-mined shares, by the same.
    pub(crate) merged: HashMap<BlockId, BlockShares>,
    /// No report is accepted any more on the blocks before this index.
    closed_before: usize,
    /// What the history holds from each index up to there, so that a verdict need not sum it again.
    closed_history: Mutex<HashMap<Range<usize>, Past>>,
}

impl Evidence {
    /// Starts from blocks alone. `pools` names keys, and says whose lowest hashes are believed.
    pub fn new(blocks: Blocks, pools: PoolList) -> Self {
        Self {
            blocks,
            pools,
            reports: HashMap::new(),
            merged: HashMap::new(),
            closed_before: 0,
            closed_history: Mutex::default(),
        }
    }

    /// Moves to a new chain, on whose last `open` blocks reports may still come.
    pub(crate) fn set_blocks(&mut self, blocks: Blocks, open: usize) {
        self.closed_before = blocks.best.len().saturating_sub(open);
        self.closed_history.get_mut().clear();
        self.blocks = blocks;
    }

    /// Goes over to another pool list, also for the reports that it still holds whole.
    pub(crate) fn set_pools(&mut self, pools: PoolList) {
        for reports in self.reports.values_mut() {
            reports.relist(|key, start| pools.vouches_for(key, start));
        }
        self.closed_history.get_mut().clear();
        self.pools = pools;
    }

    /// Returns the blocks.
    pub fn blocks(&self) -> &Blocks {
        &self.blocks
    }

    /// Adds a report. A header that is in several reports counts once, and so does a report.
    ///
    /// All reports must be of one [`Network`](hashbeat_verifier::Network), weak factor included.
    pub fn add(&mut self, verified: &VerifiedReport) {
        let (report, signer) = (verified.report(), self.signer(verified));
        let mut parents: Vec<BlockId> = verified.shares().map(|share| share.parent()).collect();
        parents.push(report.parent);
        parents.sort_unstable();
        parents.dedup();
        for parent in parents {
            let shares =
                verified.shares().filter(|share| share.parent() == parent).map(|share| WeakShare {
                    fingerprint: share.hash().fingerprint(),
                    work: report.network.weak_target(share.target()).work().to_hashes(),
                    block_work: share.target().work().to_hashes(),
                    block: share.is_block().then(|| share.id().fingerprint()),
                });
            let slot = if parent == report.parent { self.slot(verified) } else { None };
            self.reports.entry(parent).or_default().add(Claim {
                signer,
                start: report.interval.start,
                shares: shares.collect(),
                slot,
            });
        }
    }

    fn signer(&self, verified: &VerifiedReport) -> Signer {
        let report = verified.report();
        let key = report.stream.key;
        Signer { key, listed: self.pools.vouches_for(key, report.interval.start) }
    }

    /// Tells whether it took a listed key or work to make a report. A block's header is public.
    pub(crate) fn is_evidence(&self, verified: &VerifiedReport) -> bool {
        verified.shares().any(|share| !share.is_block()) || self.signer(verified).listed
    }

    /// Returns the report's interval, unless it claims time from before its parent existed.
    fn slot(&self, verified: &VerifiedReport) -> Option<Slot> {
        let report = verified.report();
        if let Some(parent) =
            self.blocks.position(report.parent).map(|index| &self.blocks.best[index])
        {
            let slack =
                if parent.time == parent.timestamp { TIMESTAMP_SLACK } else { ARRIVAL_SLACK };
            if report.interval.start + slack < parent.time {
                return None;
            }
        }
        let (fraction, lowest) = match &report.lowest {
            Lowest::Above(target) => (target.to_fraction(), None),
            Lowest::Share(header, _) => (
                header.hash().to_fraction(),
                Some((header.hash().fingerprint(), verified.signed().level())),
            ),
        };
        Some(Slot {
            stream: report.stream.index,
            sequence: report.sequence,
            interval: report.interval,
            fraction,
            lowest,
            later_link: Some(report.link)
                .filter(|link| *link != Link::first(report.parent, report.stream)),
            next_link: report.next_link(),
        })
    }

    /// Returns the hash rate over the last `length` blocks, or over all if there are fewer.
    ///
    /// # Errors
    /// If the window is empty or no time passes in it.
    pub fn estimate(&self, length: usize, estimator: &Estimator) -> Result<Estimate, Error> {
        self.estimate_at(self.tip(), length, estimator)
    }

    /// Like [`Evidence::estimate`], for a window that ends at index `last`, or the tip if sooner.
    ///
    /// # Errors
    /// If the window is empty or no time passes in it.
    pub fn estimate_at(
        &self,
        last: usize,
        length: usize,
        estimator: &Estimator,
    ) -> Result<Estimate, Error> {
        let window = self.window_ending(last, length)?;
        Estimate::of(&window, estimator, &window.hiding_shares())
    }

    pub(crate) fn tip(&self) -> usize {
        self.blocks.best.len().saturating_sub(1)
    }

    /// Without shares the window is timed by timestamps, so that it agrees with Bitcoin Core.
    pub(crate) fn window_ending(&self, last: usize, length: usize) -> Result<Window, Error> {
        let last = last.min(self.tip());
        let rounds = last.saturating_sub(length)..last;
        if rounds.is_empty() {
            return Err(Error::EmptyWindow);
        }
        let has_reports = |block: &Block| {
            self.tallies(block.id).iter().any(Tally::is_evidence)
                || self.merged_on(block.id).all.headers > 0
        };
        let by_arrival = self.blocks.best[rounds.clone()].iter().any(has_reports);
        let time = |timing: Timing| if by_arrival { timing.likely() } else { timing.timestamp };
        let mut window = Window::default();
        window.add_time(time(self.timing(rounds.start)));
        for index in rounds {
            let round = self.round(index);
            window.add_time(time(round.timing));
            window.add_tallies(&round.reports);
            window.add_block(round.block);
            self.add_side_branches(&mut window, index, 0);
        }
        Ok(window)
    }

    fn timing(&self, index: usize) -> Timing {
        let arrival = self.blocks.arrivals.get(index).copied().flatten();
        Timing::new(self.blocks.best[index].timestamp, arrival)
    }

    /// Returns the mining on the block at `index`, which must not be the tip.
    fn round(&self, index: usize) -> Round<'_> {
        let (parent, next) = (self.blocks.best[index].id, &self.blocks.best[index + 1]);
        Round {
            reports: self.tallies(parent).into(),
            merged: self.merged_on(parent),
            block: found(next, self.reported_by(parent, next), false),
            timing: self.timing(index + 1),
        }
    }

    /// Adds the mining beside the round on the block at `index`: the shares on that block's stale
    /// siblings, and the next one's siblings. Only branches that fork from `least_fork` on count.
    fn add_side_branches(&self, window: &mut Window, index: usize, least_fork: usize) {
        let at = |index| self.blocks.stale_at(index).iter().filter(|it| it.fork >= least_fork);
        for stale in at(index) {
            window.add_tallies(self.tallies(stale.block.id));
            window.merged += self.merged_on(stale.block.id);
        }
        for stale in at(index + 1) {
            let reported_by = self.reported_by(stale.parent, &stale.block);
            window.add_block(found(&stale.block, reported_by, true));
        }
    }

    /// Returns what each signer reported on a block.
    pub(crate) fn tallies(&self, parent: BlockId) -> &[Tally] {
        self.totals(parent).map_or(&[], |totals| &totals.tallies)
    }

    pub(crate) fn totals(&self, parent: BlockId) -> Option<&BlockTotals> {
        self.reports.get(&parent).map(BlockReports::totals)
    }

    /// Returns whose report holds a block.
    pub(crate) fn reported_by(&self, parent: BlockId, block: &Block) -> Option<Signer> {
        self.totals(parent)?.signer_of(block.id.fingerprint())
    }
}

fn found(block: &Block, reported_by: Option<Signer>, is_stale: bool) -> Found {
    Found { work: block.work, luck: block.luck, reported_by, miner: block.miner, is_stale }
}
