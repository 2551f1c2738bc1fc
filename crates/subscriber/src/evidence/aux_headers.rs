//! Merge-mined shares, by the Bitcoin block that they build on and by their miner.

use std::collections::{BTreeMap, HashMap};

use hashbeat_verifier::{BlockId, MinerAddress, VerifiedAuxHeader};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Evidence;
use crate::stats::Count;
use crate::window::Merged;
use crate::{Error, Estimator, HashRate, PoolList};

/// The most that one share is credited, as a part of a block. Its miner chooses its difficulty, and
/// with a high one a little luck would look like a lot of work. Real ones are 1/40 or less.
const MOST_CREDIT: f64 = 1.0 / 16.0;
/// The most addresses that are told apart on one block. The shares of others still count.
const MAX_MINERS: usize = 64;
const MAX_POOLS: usize = 1000;

/// Where on Rootstock a share was found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Block,
    Uncle,
}

/// What the shares on one Bitcoin block add up to. Only this is kept once no more are fetched.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct MergedTotals {
    pub(crate) sum: Merged,
    miners: BTreeMap<MinerAddress, Count>,
}

#[derive(Debug, Default)]
pub(crate) struct BlockShares {
    pub(crate) totals: MergedTotals,
    /// By the fingerprint of the Bitcoin header.
    counted: HashMap<u64, Role>,
    pub(crate) is_closed: bool,
}

impl BlockShares {
    pub(crate) fn closed(totals: MergedTotals) -> Self {
        Self { totals, counted: HashMap::new(), is_closed: true }
    }
}

/// The hash rate that some merge-mined shares prove.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct MergedRate {
    /// The pool's name in the pool list, or else its Rootstock address. `all` for every pool.
    pub name: String,
    /// How many shares there are.
    pub headers: u64,
    /// The hashes that they prove.
    pub work: f64,
    /// The point estimate, unless no time passes.
    pub hash_rate: Option<HashRate>,
    /// The lower bound.
    pub low: Option<HashRate>,
    /// The upper bound.
    pub high: Option<HashRate>,
}

impl MergedRate {
    pub(crate) fn new(name: &str, shares: Count, seconds: f64, alpha: f64) -> Self {
        let work = shares.bounded(alpha, shares.unit());
        let rate = |work| (seconds > 0.0).then(|| HashRate::from_hashes_per_second(work / seconds));
        Self {
            name: name.into(),
            headers: shares.headers,
            work: shares.work,
            hash_rate: rate(work.value),
            low: rate(work.low),
            high: rate(work.high).filter(|_| shares.headers > 0),
        }
    }

    /// Returns the rate of each pool, largest first.
    pub(crate) fn by_pool(
        shares: impl Iterator<Item = (MinerAddress, Count)>,
        pools: &PoolList,
        seconds: f64,
        alpha: f64,
    ) -> Vec<Self> {
        let mut sums: BTreeMap<String, Count> = BTreeMap::new();
        for (miner, count) in shares {
            *sums.entry(pools.merge_miner_name(miner)).or_default() += count;
        }
        let mut sums = Vec::from_iter(sums);
        sums.sort_by(|(_, a), (_, b)| b.work.total_cmp(&a.work));
        let largest = sums.iter().take(MAX_POOLS);
        largest.map(|(name, sum)| Self::new(name, *sum, seconds, alpha)).collect()
    }
}

/// Returns the hashes that a share is credited with.
pub(crate) fn credit(share: &VerifiedAuxHeader) -> f64 {
    let block_work = share.bitcoin_header().target().work().to_hashes();
    share.work().to_hashes().min(MOST_CREDIT * block_work)
}

impl Evidence {
    /// Adds a share whose Bitcoin parent and `nBits` have been checked. It counts once.
    pub(crate) fn add_aux_header(&mut self, share: &VerifiedAuxHeader, role: Role) {
        let bitcoin = share.bitcoin_header();
        let on_block = self.merged.entry(bitcoin.parent()).or_default();
        if on_block.is_closed {
            return;
        }
        let (MergedTotals { sum, miners }, one) =
            (&mut on_block.totals, Count::of(1, credit(share)));
        let known = on_block.counted.entry(bitcoin.id().fingerprint()).or_insert_with(|| {
            sum.all += one;
            if miners.len() < MAX_MINERS || miners.contains_key(&share.miner()) {
                *miners.entry(share.miner()).or_default() += one;
            }
            Role::Uncle
        });
        if role == Role::Block && std::mem::replace(known, role) == Role::Uncle {
            sum.main += one;
        }
    }

    /// Notes that an uncle from about the time of a Bitcoin block cannot be had.
    pub(crate) fn add_unread_uncle(&mut self, parent: BlockId) {
        let on_block = self.merged.entry(parent).or_default();
        on_block.totals.sum.unread_uncles += u64::from(!on_block.is_closed);
    }

    /// Returns the shares on a Bitcoin block.
    pub(crate) fn merged_on(&self, parent: BlockId) -> Merged {
        self.merged.get(&parent).map(|shares| shares.totals.sum).unwrap_or_default()
    }

    /// Returns the rate that merge-mined shares prove in the `length` blocks up to index `last`,
    /// and each pool's.
    pub(crate) fn merged_rates(
        &self,
        last: usize,
        length: usize,
        estimator: &Estimator,
    ) -> Result<(MergedRate, Vec<MergedRate>), Error> {
        let last = last.min(self.tip());
        let window = self.window_ending(last, length)?;
        let (seconds, alpha) = (window.seconds(), estimator.level());
        let rounds = last.saturating_sub(length)..last;
        let stale = rounds.clone().filter_map(|round| self.blocks.stale.get(&round)).flatten();
        let parents = self.blocks.best[rounds].iter().chain(stale.map(|stale| &stale.block));
        let totals =
            || parents.clone().filter_map(|block| Some(&self.merged.get(&block.id)?.totals));
        let miners = totals().flat_map(|totals| totals.miners.clone());
        Ok((
            MergedRate::new("all", totals().map(|totals| totals.sum.all).sum(), seconds, alpha),
            MergedRate::by_pool(miners, &self.pools, seconds, alpha),
        ))
    }
}
