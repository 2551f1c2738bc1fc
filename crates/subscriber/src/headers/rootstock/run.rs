//! What a file of Rootstock headers adds up to.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use hashbeat_verifier::{BlockId, MinerAddress, PowHash, UnixTime, VerifiedAuxHeader};
use serde::Serialize;

use crate::evidence::{MergedRate, sum_by_name};
use crate::headers::InputError;
use crate::stats::Count;
use crate::{Estimator, HashRate, PoolList, Probability};

/// Half a year of blocks and uncles, which takes about 300 MB of memory.
const MAX_HEADERS: usize = 1_000_000;

#[derive(Debug, Clone, Copy)]
struct Share {
    id: BlockId,
    parent: BlockId,
    number: u64,
    time: UnixTime,
    miner: MinerAddress,
    uncles: u8,
    work: Count,
}

/// Rootstock headers whose work is proven, each held once.
#[derive(Debug, Default)]
pub struct MergedRun {
    shares: Vec<Share>,
    hashes: HashSet<PowHash>,
    listed_uncles: HashSet<BlockId>,
}

/// The work in a run of Rootstock headers.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct MergedSummary {
    /// The distinct blocks and uncles.
    pub headers: u64,
    /// The hashes that they prove.
    pub work: f64,
    /// From the first block to the last.
    pub seconds: f64,
    /// What the headers after the first block prove, unless no time passes.
    pub hash_rate: Option<HashRate>,
    /// Its lower bound.
    pub low: Option<HashRate>,
    /// Its upper bound.
    pub high: Option<HashRate>,
    /// The level of each bound.
    pub alpha: Probability,
    /// The block numbers in the run that have no block.
    pub missing_blocks: u64,
    /// The uncles that its blocks count, and that it does not hold.
    pub missing_uncles: u64,
    /// The rate if each of those had the difficulty of the block that counts it. It is not proven.
    pub hash_rate_by_uncle_counts: Option<HashRate>,
    /// Largest first.
    pub pools: Vec<MergedRate>,
}

/// One stretch of a run.
#[derive(Debug, Clone, PartialEq)]
pub struct MergedWindow {
    /// When it ends.
    pub end: UnixTime,
    /// The rate of all pools.
    pub all: MergedRate,
    /// Largest first.
    pub pools: Vec<MergedRate>,
}

impl MergedRun {
    pub(super) fn push(
        &mut self,
        share: &VerifiedAuxHeader,
        uncles: &[BlockId],
    ) -> Result<(), InputError> {
        if !self.hashes.insert(share.hash()) {
            return Ok(());
        }
        self.listed_uncles.extend(uncles);
        self.shares.push(Share {
            id: share.id(),
            parent: share.parent(),
            number: share.number(),
            time: share.time(),
            miner: share.miner(),
            uncles: share.uncle_count(),
            work: Count::of(1, share.work().to_hashes()),
        });
        if self.shares.len() > MAX_HEADERS { Err(InputError::TooManyMerged) } else { Ok(()) }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shares.is_empty()
    }

    /// Returns the totals, and each pool's.
    pub fn summary(&self, pools: &PoolList, estimator: &Estimator) -> MergedSummary {
        let (main, alpha) = (self.main_chain(), estimator.level());
        let (start, end) = span(&main);
        let seconds = end.since(start).as_secs_f64();
        // The first block only starts the clock.
        let timed = self.shares.iter().filter(|share| share.time > start);
        let rate =
            MergedRate::new("all", timed.clone().map(|share| share.work).sum(), seconds, alpha);
        let listed: Count =
            main.iter().map(|block| Count::of(block.uncles.into(), block.work.work)).sum();
        let missing_uncles = listed.headers.saturating_sub((self.shares.len() - main.len()) as u64);
        let unproven = listed.work * missing_uncles as f64 / listed.headers.max(1) as f64;
        let numbers = main.first().zip(main.last()).map_or(0, |(a, b)| a.number - b.number);
        let by_miner = self.shares.iter().map(|share| (share.miner, share.work));
        let timed =
            sum_by_name(timed.map(|share| (pools.merge_miner_name(share.miner), share.work)));
        let with_timed_rate = |MergedRate { name, headers, work, .. }| {
            let timed = timed.get(&name).copied().unwrap_or_default();
            MergedRate { headers, work, ..MergedRate::new(&name, timed, seconds, alpha) }
        };
        let by_pool = MergedRate::by_pool(by_miner, pools, seconds, alpha);
        MergedSummary {
            headers: self.shares.len() as u64,
            work: self.shares.iter().map(|share| share.work.work).sum(),
            seconds,
            hash_rate: rate.hash_rate,
            low: rate.low,
            high: rate.high,
            alpha: Probability::saturating(alpha),
            missing_blocks: numbers - main.len().saturating_sub(1) as u64,
            missing_uncles,
            hash_rate_by_uncle_counts: (rate.hash_rate)
                .map(|_| HashRate::from_hashes_per_second((rate.work + unproven) / seconds)),
            pools: by_pool.into_iter().map(with_timed_rate).collect(),
        }
    }

    /// Returns the whole windows of this `length` that have a header, oldest first. The newest ends
    /// with the last block. A run that is shorter is one window.
    pub fn windows(
        &self,
        length: Duration,
        pools: &PoolList,
        estimator: &Estimator,
    ) -> Vec<MergedWindow> {
        let (start, end) = span(&self.main_chain());
        let length = length.min(end.since(start)).as_secs().max(1);
        let whole = end.since(start).as_secs() / length;
        let mut windows: BTreeMap<u64, Vec<&Share>> = BTreeMap::new();
        for share in self.shares.iter().filter(|share| share.time <= end) {
            windows.entry(end.since(share.time).as_secs() / length).or_default().push(share);
        }
        let (seconds, alpha) = (length as f64, estimator.level());
        let describe = |(age, shares): (&u64, &Vec<&Share>)| {
            let by_miner = shares.iter().map(|share| (share.miner, share.work));
            let all = shares.iter().map(|share| share.work).sum();
            MergedWindow {
                end: end - Duration::from_secs(age * length),
                all: MergedRate::new("all", all, seconds, alpha),
                pools: MergedRate::by_pool(by_miner, pools, seconds, alpha),
            }
        };
        windows.range(..whole).rev().map(describe).collect()
    }

    /// Returns the blocks that are not uncles, newest first.
    fn main_chain(&self) -> Vec<&Share> {
        let mut sorted: Vec<&Share> = self.shares.iter().collect();
        sorted.sort_by_key(|share| std::cmp::Reverse(share.number));
        let mut main: Vec<&Share> = Vec::new();
        for rivals in sorted.chunk_by(|a, b| a.number == b.number) {
            let child = main.last().filter(|child| child.number - 1 == rivals[0].number);
            let is_block = |share: &&&Share| match child {
                Some(child) => child.parent == share.id,
                None => !self.listed_uncles.contains(&share.id),
            };
            let block = rivals.iter().find(is_block).copied();
            main.extend(block);
        }
        main
    }
}

fn span(blocks: &[&Share]) -> (UnixTime, UnixTime) {
    let times = || blocks.iter().map(|block| block.time);
    (times().min().unwrap_or_default(), times().max().unwrap_or_default())
}
