//! Blocks that listed keys' shares build on, and that this node has not seen.
//!
//! A pool that mines a secret branch must hand out jobs on it. A share on such a job is real work, so
//! it cannot be made up for nothing.

use std::collections::BTreeMap;
use std::time::Duration;

use hashbeat_verifier::{BlockId, ChainView, PoolKey, Report, Route, UnixTime};
use serde::{Deserialize, Serialize};

use crate::live::chain::HeaderTree;

/// A block that has not come this long after a share on it is not just on its way.
const SPREADS_IN: Duration = Duration::from_secs(60);
/// A hidden block counts for this many blocks' time after the last share on it.
const LASTS_BLOCKS: u32 = 6;
/// A share counts if its block would have this part of the tip's work, as after any retarget.
const LEAST_WORK: f64 = 0.25;
const MOST_KEPT: usize = 64;

/// The first and the last that was heard of one block.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Heard {
    key: PoolKey,
    first: UnixTime,
    last: UnixTime,
}

/// It is stored under the name [`HiddenBlocks::SETTING`].
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct HiddenBlocks {
    heard: BTreeMap<BlockId, Heard>,
    #[serde(skip)]
    pub(crate) is_unsaved: bool,
}

impl HiddenBlocks {
    pub(crate) const SETTING: &str = "hidden_blocks";

    /// Notes the shares on unknown blocks in a report that a listed key has signed.
    pub(super) fn note(&mut self, report: &Report, route: Route, tree: &HeaderTree, now: UnixTime) {
        // A report from a history has been known for longer than this node has had it.
        let first = if route == Route::Gossip { now } else { report.interval.end.min(now) };
        let Some(tip) = tree.tip() else { return };
        for share in report.headers().filter(|share| tree.age(share.parent()).is_none()) {
            let [work, usual] = [share, &tip.header].map(|it| it.target().work().to_hashes());
            // An old report that is sent again shows nothing new.
            let last = share.time().min(now);
            let is_work = report.network.is_weak(share) && work >= LEAST_WORK * usual;
            if !is_work || !lasts(last, tree, now) {
                continue;
            }
            self.heard.retain(|block, it| tree.age(*block).is_none() && lasts(it.last, tree, now));
            if self.heard.len() < MOST_KEPT || self.heard.contains_key(&share.parent()) {
                let new = Heard { key: report.stream.key, first, last };
                let heard = self.heard.entry(share.parent()).or_insert(new);
                (heard.first, heard.last) = (heard.first.min(first), heard.last.max(last));
                self.is_unsaved = true;
            }
        }
    }

    /// Returns each block that is hidden `now`, with the first key that showed it.
    pub(crate) fn at(
        &self,
        tree: &HeaderTree,
        now: UnixTime,
    ) -> impl Iterator<Item = (BlockId, PoolKey)> {
        let hidden = self.heard.iter().filter(move |(block, heard)| {
            let is_overdue = now.since(heard.first) >= SPREADS_IN;
            is_overdue && lasts(heard.last, tree, now) && tree.age(**block).is_none()
        });
        hidden.map(|(block, heard)| (*block, heard.key))
    }
}

fn lasts(last_share: UnixTime, tree: &HeaderTree, now: UnixTime) -> bool {
    now.since(last_share) < LASTS_BLOCKS * tree.params.spacing()
}
