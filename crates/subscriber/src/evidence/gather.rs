//! Gathers the windows before and after a payment's block.

use std::collections::BTreeMap;
use std::ops::Range;

use hashbeat_verifier::{BlockId, UnixTime};

use super::Evidence;
use crate::risk::{Baseline, HISTORY, Past, PreWindow, RiskInputs, Timing};
use crate::{Error, Policy, Probability, Verdict};

/// With fewer blocks than this before the payment, the usual hash rate is a guess.
const LEAST_PRE_WINDOW: usize = 30;
/// How far before the payment a rival branch is looked for.
const RIVAL_REACH: usize = 100;
const HISTORIES_KEPT: usize = 128;

impl Evidence {
    /// Returns the verdict for a payment in `block` as of the moment it was `depth` deep.
    /// With no depth, as of the newest block.
    ///
    /// # Errors
    /// If the block is not on the best chain, or too few blocks come before or after it.
    pub fn verdict_at_depth(
        &self,
        block: BlockId,
        depth: Option<u32>,
        policy: &Policy,
    ) -> Result<Verdict, Error> {
        Verdict::of(&self.inputs_at_depth(block, depth, policy)?, policy.risk_limit)
    }

    /// Returns the verdict for a payment in `block` at the moment `now`. Time without a block
    /// counts against it.
    ///
    /// # Errors
    /// If the block is not on the best chain, or too few blocks come before it.
    pub fn verdict(
        &self,
        block: BlockId,
        now: UnixTime,
        policy: &Policy,
    ) -> Result<Verdict, Error> {
        Verdict::of(&self.inputs_now(block, now, policy)?, policy.risk_limit)
    }

    pub(crate) fn inputs_at_depth(
        &self,
        block: BlockId,
        depth: Option<u32>,
        policy: &Policy,
    ) -> Result<RiskInputs, Error> {
        let parent = self.parent_index(block)?;
        let deepest = (self.tip() - parent) as u32;
        let depth = depth.unwrap_or(deepest);
        if !(1..=deepest).contains(&depth) {
            return Err(Error::Depth { deepest });
        }
        let mut inputs = self.open_inputs(parent, policy)?;
        for _ in 0..depth {
            self.deepen(&mut inputs, parent);
        }
        Ok(inputs)
    }

    pub(crate) fn inputs_now(
        &self,
        block: BlockId,
        now: UnixTime,
        policy: &Policy,
    ) -> Result<RiskInputs, Error> {
        let mut inputs = self.inputs_at_depth(block, None, policy)?;
        let tip = self.blocks.best[self.tip()].id;
        inputs.post.add_tallies(self.tallies(tip));
        inputs.post.merged += self.merged_on(tip);
        self.add_side_branches(&mut inputs.post, self.tip());
        inputs.end_at(Timing::seconds(now));
        Ok(inputs)
    }

    /// Returns the first depth, up to `limit`, at which the block at `index` was released.
    pub(crate) fn release_depth(
        &self,
        index: usize,
        limit: u32,
        policy: &Policy,
    ) -> Result<Option<u32>, Error> {
        let parent = index.saturating_sub(1);
        let mut inputs = self.open_inputs(parent, policy)?;
        for depth in 1..=limit.min((self.tip() - parent) as u32) {
            self.deepen(&mut inputs, parent);
            if inputs.releases(policy.risk_limit)? {
                return Ok(Some(depth));
            }
        }
        Ok(None)
    }

    pub(super) fn parent_index(&self, block: BlockId) -> Result<usize, Error> {
        match self.blocks.place(block) {
            None => Err(Error::UnknownBlock(block)),
            Some((_, 1..)) => Err(Error::StaleBlock(block)),
            Some((0, _)) => Err(Error::ShortPreWindow { found: 0, needed: LEAST_PRE_WINDOW }),
            Some((index, _)) => Ok(index - 1),
        }
    }

    /// Returns the inputs for a payment in the block after `parent`, with an empty post-window.
    fn open_inputs(&self, parent: usize, policy: &Policy) -> Result<RiskInputs, Error> {
        let needed = policy.pre_window.clamp(2, LEAST_PRE_WINDOW);
        if parent < needed {
            return Err(Error::ShortPreWindow { found: parent, needed });
        }
        let first = parent.saturating_sub(policy.pre_window.max(needed));
        let before =
            (first.saturating_sub(PreWindow::NEIGHBOURS)..first).map(|index| self.timing(index));
        let mut pre = PreWindow::new(before.collect(), self.timing(first), parent - first);
        for index in first..parent {
            pre.push(&self.round(index));
            self.add_side_branches(&mut pre.window, index);
        }
        let past =
            if pre.window.has_reports() { self.past(parent, first) } else { Past::default() };
        let mut inputs =
            RiskInputs::new(Baseline::new(pre, &past, policy)?, self.rival_lead(parent));
        match self.largest_pool(parent) {
            Some((name, share)) => inputs.set_largest_pool(name, share),
            None if policy.assumes_largest_pool => return Err(Error::NoPoolList),
            None => {}
        }
        Ok(inputs)
    }

    /// Returns the name with the most of the 100 blocks up to `parent`, and its share of them.
    ///
    /// A live node has read the coinbases of only the last day at first, so it looks no further
    /// back. A tag is free to drop, so the blocks with no name count as one more pool.
    fn largest_pool(&self, parent: usize) -> Option<(&str, Probability)> {
        if self.blocks.miners.is_empty() {
            self.pools.names().next()?;
        }
        let is_live = !self.blocks.arrivals.is_empty();
        let last = if is_live { parent.max(self.tip().saturating_sub(44)) } else { parent };
        let indexes = last.saturating_sub(99).max(1)..last + 1;
        let mut counts: BTreeMap<&str, u32> = BTreeMap::new();
        for index in indexes.clone() {
            let block = self.round(index - 1).block;
            let by_coinbase = block.miner.map(|miner| &*self.blocks.miners[miner as usize]);
            let name = by_coinbase.or_else(|| self.pools.name_of(block.listed_signer()?.key));
            *counts.entry(name.unwrap_or("unknown")).or_default() += 1;
        }
        let (name, count) = counts.into_iter().max_by_key(|(_, count)| *count)?;
        Some((name, Probability::saturating(f64::from(count) / indexes.len() as f64)))
    }

    /// Returns how far past `parent` the longest branch reaches that lacks the next block.
    fn rival_lead(&self, parent: usize) -> u32 {
        let forks = parent.saturating_sub(RIVAL_REACH)..=parent;
        let branches = forks.filter_map(|fork| Some((fork, self.blocks.stale.get(&fork)?)));
        let reach = branches
            .flat_map(|(fork, stale)| stale.iter().map(move |one| fork + one.length as usize));
        reach.max().map_or(0, |reach| reach.saturating_sub(parent) as u32)
    }

    fn past(&self, parent: usize, pre_start: usize) -> Past {
        let first = parent.saturating_sub(HISTORY).min(pre_start);
        let closed = first..self.closed_before.clamp(first, pre_start);
        let mut past = Past::default();
        if !closed.is_empty() {
            let mut known = self.closed_history.lock();
            if known.len() >= HISTORIES_KEPT {
                known.clear();
            }
            past = known
                .entry(closed.clone())
                .or_insert_with(|| self.extended(past, closed.clone()))
                .clone();
        }
        self.extended(past, closed.end..pre_start)
    }

    fn extended(&self, mut past: Past, rounds: Range<usize>) -> Past {
        for index in rounds {
            past.push(self.timing(index), &self.round(index));
        }
        past
    }

    /// Adds the next round to the post-window.
    fn deepen(&self, inputs: &mut RiskInputs, parent: usize) {
        let index = parent + inputs.post.length as usize;
        inputs.push(&self.round(index));
        // A branch from the payment's parent is a rival. Later ones hold the payment.
        if index > parent {
            self.add_side_branches(&mut inputs.post, index);
        }
    }
}
