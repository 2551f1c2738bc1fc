//! Whose hash power is building on a block. It is for showing, and no verdict reads it.

use std::collections::BTreeMap;
use std::ops::Range;

use hashbeat_verifier::BlockId;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Evidence, sum_by_name};
use crate::channel::Channel;
use crate::stats::Count;
use crate::verdict::Case;
use crate::window::Window;
use crate::{Error, Estimator};

/// The smaller pools are summed under no name.
const NAMED_POOLS: usize = 8;

/// The shares that show hash power.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum ShareSource {
    Reports,
    Rootstock,
}

/// One pool's part of the usual hash power, in three parts. All pools' parts add up to 1.
#[derive(Debug, Clone, Default, PartialEq, Serialize, ToSchema)]
pub(crate) struct PoolPower {
    /// Outside text. Null for all the other pools together.
    pub(crate) name: Option<String>,
    /// What its shares show to be building on the block.
    pub(crate) seen: f64,
    /// What no share speaks for or against.
    pub(crate) unseen: f64,
    /// What its shares showed before the block, and beyond doubt no longer do.
    pub(crate) missing: f64,
}

impl PoolPower {
    fn usual(&self) -> f64 {
        self.seen + self.unseen + self.missing
    }
}

/// The usual hash power, by pool.
#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub(crate) struct Power {
    /// The source that showed more before the block, if any did. The two are never added.
    pub(crate) source: Option<ShareSource>,
    /// Largest first.
    pub(crate) pools: Vec<PoolPower>,
}

impl Evidence {
    /// Splits the usual hash power by what each pool's shares show of it since `block`'s parent.
    pub(crate) fn power(&self, block: BlockId, case: &Case) -> Result<Power, Error> {
        let (parent, baseline) = (self.parent_index(block)?, &case.baseline);
        let length = baseline.pre.window.length as usize;
        let [reported, merged] = baseline.read_rate.0;
        let source = match merged > reported {
            true => Some(ShareSource::Rootstock),
            false => (reported > 0.0).then_some(ShareSource::Reports),
        };
        let mut pools = source.map_or_else(Vec::new, |source| self.shown(source, parent, case));

        // What the shares leave goes to the pools whose blocks they do not account for.
        let usual = baseline.rate.value.max(f64::MIN_POSITIVE);
        let shown: f64 = pools.iter().map(PoolPower::usual).sum();
        let mut rest = Vec::new();
        for pool in self.pools_at(parent, length, &Estimator::default())? {
            let own = pools.iter().position(|one| one.name.as_ref() == Some(&pool.name));
            let part = pool.estimate.hash_rate.to_hashes_per_second() / usual;
            let excess = part - own.map_or(0.0, |index| pools[index].usual());
            rest.push((own, pool.name, excess.max(0.0)));
        }
        let excess: f64 = rest.iter().map(|(.., excess)| excess).sum();
        for (own, name, part) in rest.into_iter().filter(|(.., part)| *part > 0.0) {
            let unseen = (1.0 - shown).max(0.0) * part / excess;
            match own {
                Some(index) => pools[index].unseen += unseen,
                None => pools.push(PoolPower { name: Some(name), unseen, ..PoolPower::default() }),
            }
        }
        Ok(Power { source, pools: largest(pools) })
    }

    /// Returns the pools that had shares from `source` before the block after `parent`.
    fn shown(&self, source: ShareSource, parent: usize, case: &Case) -> Vec<PoolPower> {
        let (baseline, post) = (&case.baseline, case.post());
        let pre = &baseline.pre.window;
        let (channel, before, after) = match source {
            ShareSource::Reports => {
                (Channel::Reports, self.reported_by_pool(pre), self.reported_by_pool(post))
            }
            ShareSource::Rootstock => (
                Channel::Merged,
                self.merged_by_pool(parent.saturating_sub(pre.length as usize)..parent),
                self.merged_by_pool(parent..self.tip() + 1),
            ),
        };
        // The pools share the level, so that none looks missing by chance.
        let alpha = baseline.estimator.level() / before.len().max(1) as f64;
        let covered =
            (post.seconds() - baseline.longest_delay(channel)).max(f64::MIN_POSITIVE.sqrt());
        let split = |(name, earlier): (String, Count)| {
            let shares = after.get(&name).copied().unwrap_or_default();
            let seen = shares.work / post.covered_seconds(channel);
            let usual = seen.max(earlier.work / pre.seconds());
            let most = seen.max(shares.high(alpha, earlier.unit()) / covered);
            let missing = (usual - most).max(0.0);
            let [seen, unseen, missing] =
                [seen, usual - seen - missing, missing].map(|rate| rate / baseline.rate.value);
            PoolPower { name: Some(name), seen, unseen, missing }
        };
        before.into_iter().filter(|(_, earlier)| earlier.work > 0.0).map(split).collect()
    }

    fn reported_by_pool(&self, window: &Window) -> BTreeMap<String, Count> {
        let tallies = window.tallies.iter();
        sum_by_name(tallies.map(|tally| (self.signer_name(tally.signer), tally.proven_shares())))
    }

    fn merged_by_pool(&self, parents: Range<usize>) -> BTreeMap<String, Count> {
        let totals = self.blocks.best[parents].iter().filter_map(|one| self.merged.get(&one.id));
        let miners = totals.flat_map(|shares| shares.totals.miners.clone());
        sum_by_name(miners.map(|(miner, count)| (self.pools.merge_miner_name(miner), count)))
    }
}

/// Keeps the largest by name, sums the others, and scales all so that they add up to 1.
fn largest(mut pools: Vec<PoolPower>) -> Vec<PoolPower> {
    pools.retain(|pool| pool.usual() > 0.0);
    pools.sort_by(|a, b| b.usual().total_cmp(&a.usual()));
    let others = pools.split_off(pools.len().min(NAMED_POOLS));
    pools.extend(others.into_iter().reduce(|sum, pool| PoolPower {
        name: None,
        seen: sum.seen + pool.seen,
        unseen: sum.unseen + pool.unseen,
        missing: sum.missing + pool.missing,
    }));
    let total: f64 = pools.iter().map(PoolPower::usual).sum();
    for PoolPower { seen, unseen, missing, .. } in &mut pools {
        [seen, unseen, missing].into_iter().for_each(|part| *part /= total);
    }
    pools
}
