//! Hash rates of single pools, and of groups.

use std::collections::{BTreeSet, HashMap};

use hashbeat_verifier::PoolKey;
use hashbeat_verifier::names::nearest;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Evidence;
use crate::window::{Found, Signer, Window};
use crate::{Error, Estimate, Estimator, Inconsistency};

/// The name for blocks that nothing ties to a pool.
const UNKNOWN: &str = "unknown";
/// The most pools in one list. Unlisted keys beyond it still count in the network's rate.
const MAX_POOLS: usize = 1000;

/// One pool's hash rate.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct PoolEstimate {
    /// Its name in the pool list or labels, its key if it is not listed, or `unknown`.
    pub name: String,
    /// The keys that reported for it in the window.
    #[schema(value_type = Vec<String>)]
    pub keys: Vec<PoolKey>,
    /// Its hash rate.
    #[serde(flatten)]
    pub estimate: Estimate,
    /// What the consistency check found wrong with its reports, if anything.
    pub inconsistency: Option<Inconsistency>,
}

impl Evidence {
    /// Returns each pool's hash rate in the `length` blocks up to index `last`, largest first.
    ///
    /// # Errors
    /// If the window is empty or no time passes in it.
    pub fn pools_at(
        &self,
        last: usize,
        length: usize,
        estimator: &Estimator,
    ) -> Result<Vec<PoolEstimate>, Error> {
        let window = self.window_ending(last, length)?;
        let hiding = window.hiding_shares();
        let mut largest: Vec<_> =
            window.tallies.iter().filter(|tally| tally.is_evidence()).collect();
        largest.sort_by(|a, b| b.shares.work.total_cmp(&a.shares.work));
        let signers = largest.iter().take(MAX_POOLS).map(|tally| self.signer_name(tally.signer));
        let mut is_own = unexplained(&window);
        let blocks = window.found.iter().filter(|block| is_own(block));
        let mut names: Vec<String> =
            signers.chain(blocks.map(|block| self.miner_name(block))).collect();
        names.sort_by_cached_key(|name| name.to_ascii_lowercase());
        names.dedup_by(|a, b| a.eq_ignore_ascii_case(b));
        let estimate = |name: String| {
            let part = self.part_of(&window, std::slice::from_ref(&name));
            let keys: BTreeSet<PoolKey> =
                part.tallies.iter().map(|tally| tally.signer.key).collect();
            let (listed, unlisted): (Vec<_>, Vec<_>) =
                part.tallies.iter().partition(|tally| tally.signer.listed);
            let inconsistency = listed.iter().find_map(|tally| tally.luck().check());
            let mut estimate = Estimate::of(&part, estimator, &hiding)?;
            estimate.blocks_found += unlisted.iter().map(|tally| tally.blocks.headers).sum::<u64>();
            Ok(PoolEstimate { name, keys: keys.into_iter().collect(), estimate, inconsistency })
        };
        let mut pools = names.into_iter().map(estimate).collect::<Result<Vec<_>, Error>>()?;
        let rate = |pool: &PoolEstimate| pool.estimate.hash_rate.to_hashes_per_second();
        pools.sort_by(|a, b| rate(b).total_cmp(&rate(a)));
        Ok(pools)
    }

    /// Returns the named pools' joint hash rate in the `length` blocks up to index `last`.
    ///
    /// Case is ignored. The name `unknown` stands for the blocks that nothing ties to a pool.
    ///
    /// # Errors
    /// If a name is no pool's, the window is empty, or no time passes in it.
    pub fn group_at(
        &self,
        names: &[String],
        last: usize,
        length: usize,
        estimator: &Estimator,
    ) -> Result<Estimate, Error> {
        let window = self.window_ending(last, length)?;
        let signers: Vec<String> =
            window.tallies.iter().map(|tally| self.signer_name(tally.signer)).collect();
        let known = || {
            let seen = self.blocks.miners.iter().chain(&signers).map(String::as_str);
            seen.chain(self.pools.names()).chain([UNKNOWN])
        };
        for name in names {
            if !known().any(|known| known.eq_ignore_ascii_case(name)) {
                let nearest = nearest(name, known()).map(str::to_owned);
                return Err(Error::UnknownPool { name: name.clone(), nearest });
            }
        }
        Estimate::of(&self.part_of(&window, names), estimator, &window.hiding_shares())
    }

    fn part_of(&self, window: &Window, names: &[String]) -> Window {
        let is_chosen =
            |name: String| names.iter().any(|chosen| chosen.eq_ignore_ascii_case(&name));
        let mut is_own = unexplained(window);
        window.select(
            |signer| is_chosen(self.signer_name(signer)),
            |block| is_own(block) && is_chosen(self.miner_name(block)),
        )
    }

    pub(crate) fn signer_name(&self, signer: Signer) -> String {
        let listed = self.pools.name_of(signer.key).filter(|_| signer.listed);
        listed.map_or_else(|| signer.key.to_string(), str::to_owned)
    }

    /// The work of a block that a listed key reported is in that key's shares, so it goes with them.
    fn miner_name(&self, block: &Found) -> String {
        let by_coinbase =
            || block.miner.and_then(|miner| self.blocks.miners.get(miner as usize).cloned());
        block
            .listed_signer()
            .map(|signer| self.signer_name(signer))
            .or_else(by_coinbase)
            .unwrap_or(UNKNOWN.into())
    }
}

/// How many times the blocks that its shares promise a lucky key is believed to have found.
const LUCK: f64 = 2.0;

/// Returns a filter for a window's blocks, in order. It passes over those that the shares of
/// unlisted keys account for, or the same miners would count twice: nameless blocks, and those that
/// such a key reported, as a pool's new key does until it is listed.
fn unexplained(window: &Window) -> impl FnMut(&Found) -> bool + use<> {
    let unlisted = window.tallies.iter().filter(|tally| !tally.signer.listed);
    let mut explained: f64 = unlisted.clone().map(|tally| tally.proven_shares().work).sum();
    // Anybody can sign a known block, so a key explains named blocks only by its own shares.
    let mut by_key: HashMap<PoolKey, f64> = (unlisted.filter(|tally| tally.blocks.headers > 0))
        .map(|tally| (tally.signer.key, LUCK * tally.proven_shares().work))
        .collect();
    move |block| {
        let own = block.reported_by.and_then(|signer| by_key.get_mut(&signer.key));
        let is_explained = block.is_silent()
            && match (block.miner, own) {
                (None, _) => explained > block.work / 2.0,
                (Some(_), Some(own)) => {
                    std::mem::replace(own, *own - block.work) > block.work / 2.0
                }
                (Some(_), None) => false,
            };
        if is_explained {
            explained -= block.work;
        }
        !is_explained
    }
}
