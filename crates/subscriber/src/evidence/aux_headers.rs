//! Merge-mined shares as evidence, and the hash rates that they prove.

use std::collections::BTreeMap;

use hashbeat_verifier::{BlockId, Header, MinerAddress, VerifiedAuxHeader};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Evidence;
use super::block_shares::Role;
use crate::stats::Count;
use crate::window::Merged;
use crate::{Error, Estimator, HashRate, PoolList};

const MAX_POOLS: usize = 1000;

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
        let named = shares.map(|(miner, count)| (pools.merge_miner_name(miner), count));
        let mut sums = Vec::from_iter(sum_by_name(named));
        sums.sort_by(|(_, a), (_, b)| b.work.total_cmp(&a.work));
        let largest = sums.iter().take(MAX_POOLS);
        largest.map(|(name, sum)| Self::new(name, *sum, seconds, alpha)).collect()
    }
}

pub(crate) fn sum_by_name(
    counts: impl Iterator<Item = (String, Count)>,
) -> BTreeMap<String, Count> {
    let mut sums: BTreeMap<String, Count> = BTreeMap::new();
    for (name, count) in counts {
        *sums.entry(name).or_default() += count;
    }
    sums
}

impl Evidence {
    /// Adds a share whose Bitcoin parent and `nBits` have been checked. It counts once.
    pub(crate) fn add_aux_header(
        &mut self,
        share: &VerifiedAuxHeader,
        bitcoin: &Header,
        role: Role,
    ) {
        self.merged.entry(bitcoin.parent()).or_default().add(share, bitcoin, role);
    }

    /// Notes that so many more uncles, or fewer, from about the time of a Bitcoin block cannot be had.
    pub(crate) fn add_unread_uncles(&mut self, parent: BlockId, change: i64) {
        let on_block = self.merged.entry(parent).or_default();
        if !on_block.is_closed {
            let unread = &mut on_block.totals.sum.unread_uncles;
            *unread = unread.saturating_add_signed(change);
        }
    }

    /// Returns the shares on a Bitcoin block.
    pub(crate) fn merged_on(&self, parent: BlockId) -> Merged {
        self.merged.get(&parent).map(|shares| shares.totals.sum).unwrap_or_default()
    }

    /// Returns the rate that merge-mined shares prove in the `length` blocks up to index `last`,
    /// and each pool's.
    ///
    /// # Errors
    /// If the window is empty.
    pub fn merged_rates(
        &self,
        last: usize,
        length: usize,
        estimator: &Estimator,
    ) -> Result<(MergedRate, Vec<MergedRate>), Error> {
        let last = last.min(self.tip());
        let window = self.window_ending(last, length)?;
        let (seconds, alpha) = (window.seconds(), estimator.level());
        let rounds = last.saturating_sub(length)..last;
        let stale = rounds.clone().flat_map(|round| self.blocks.stale_at(round));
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
