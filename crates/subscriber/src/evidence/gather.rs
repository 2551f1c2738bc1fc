//! Gathers the windows before and after a payment's block.

use std::collections::BTreeMap;
use std::ops::Range;

use hashbeat_verifier::{BlockId, UnixTime};

use super::Evidence;
use crate::risk::{Baseline, HISTORY, Past, PreWindow, Timing, Windows};
use crate::verdict::{Case, Observations, RACE_SECONDS};
use crate::{Error, Policy, Probability, Rule, Verdict};

/// With fewer blocks than this before the payment, the usual hash rate is a guess.
const LEAST_PRE_WINDOW: usize = 30;
/// How many blocks give a test network's long-run hash rate.
const LONG_RUN: usize = 2016;
const HISTORIES_KEPT: usize = 128;

/// When one payment was released.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Release {
    /// Its confirmations then.
    pub depth: u32,
    /// The time since its parent block.
    pub seconds: f64,
}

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
        let windows = self.windows_at_depth(block, depth, policy)?;
        Verdict::of(&Case::new(&windows, &Observations::default(), policy)?, policy.risk_limit)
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
        let observations = Observations { now: Some(Timing::seconds(now)), ..Default::default() };
        let case = Case::new(&self.windows(block, policy)?, &observations, policy)?;
        Verdict::of(&case, policy.risk_limit)
    }

    /// Returns the evidence on a block as of the moment that it was `depth` deep.
    pub(crate) fn windows_at_depth(
        &self,
        block: BlockId,
        depth: Option<u32>,
        policy: &Policy,
    ) -> Result<Windows, Error> {
        let parent = self.parent_index(block)?;
        let deepest = (self.tip() - parent) as u32;
        let depth = depth.unwrap_or(deepest);
        if !(1..=deepest).contains(&depth) {
            return Err(Error::Depth { deepest });
        }
        let mut windows = self.open_windows(parent, policy)?;
        for _ in 0..depth {
            self.deepen(&mut windows, parent);
        }
        windows.forks = self.blocks.forks(parent + depth as usize);
        Ok(windows)
    }

    /// Returns all the evidence on a block, with the shares on the tip.
    pub(crate) fn windows(&self, block: BlockId, policy: &Policy) -> Result<Windows, Error> {
        let mut windows = self.windows_at_depth(block, None, policy)?;
        let tip = self.blocks.best[self.tip()].id;
        windows.post.add_tallies(self.tallies(tip));
        windows.post.merged += self.merged_on(tip);
        self.add_side_branches(&mut windows.post, self.tip(), self.parent_index(block)? + 1);
        Ok(windows)
    }

    /// Returns when a payment in the block at `index` was released, if that was by the depth `limit`.
    /// With a `value`, in block rewards, the cost test may release it.
    pub(crate) fn release(
        &self,
        index: usize,
        limit: u32,
        policy: &Policy,
        value: Option<f64>,
    ) -> Result<Option<Release>, Error> {
        let policy = &Policy { tests_cost: policy.tests_cost && value.is_some(), ..*policy };
        let parent = index.saturating_sub(1);
        let mut windows = self.open_windows(parent, policy)?;
        for depth in 1..=limit.min((self.tip() - parent) as u32) {
            self.deepen(&mut windows, parent);
            windows.forks = self.blocks.forks(parent + depth as usize);
            let case = Case::new(&windows, &Observations::default(), policy)?;
            let is_by_risk = case.releases(policy.risk_limit)?;
            if is_by_risk || value.is_some_and(|value| case.cost.releases(value)) {
                let race = if depth == 1 && !is_by_risk { RACE_SECONDS } else { 0.0 };
                let seconds = self.seconds_to_depth(index, depth) + race;
                let second_block = self.seconds_to_depth(index, 2);
                let is_cut_short = race > 0.0 && index < self.tip() && second_block < seconds;
                let (depth, seconds) =
                    if is_cut_short { (2, second_block) } else { (depth, seconds) };
                return Ok(Some(Release { depth, seconds }));
            }
        }
        Ok(None)
    }

    /// Returns the time from the parent of the block at `index` until that block was `depth` deep, or
    /// as deep as it gets. No block came before its ancestors, whatever its timestamp.
    ///
    /// # Panics
    /// If `index` is 0, or past the best chain.
    pub fn seconds_to_depth(&self, index: usize, depth: u32) -> f64 {
        let start = self.timing(index - 1).likely();
        let blocks = (index..=self.tip()).take(depth as usize);
        blocks.map(|index| self.timing(index).likely() - start).fold(0.0, f64::max)
    }

    pub(super) fn parent_index(&self, block: BlockId) -> Result<usize, Error> {
        match self.blocks.place(block) {
            None => Err(Error::UnknownBlock(block)),
            Some((_, 1..)) => Err(Error::StaleBlock(block)),
            Some((0, _)) => Err(Error::ShortPreWindow { found: 0, needed: LEAST_PRE_WINDOW }),
            Some((index, _)) => Ok(index - 1),
        }
    }

    /// Returns the windows for a payment in the block after `parent`, with an empty post-window.
    fn open_windows(&self, parent: usize, policy: &Policy) -> Result<Windows, Error> {
        let needed = policy.pre_window.clamp(2, LEAST_PRE_WINDOW);
        if parent < needed {
            return Err(Error::ShortPreWindow { found: parent, needed });
        }
        let first = parent.saturating_sub(policy.pre_window.max(needed));
        let before =
            (first.saturating_sub(PreWindow::NEIGHBOURS)..first).map(|index| self.timing(index));
        let mut pre = PreWindow::new(
            before.collect(),
            self.timing(first),
            parent - first,
            self.blocks.chain().spacing(),
        );
        for index in first..parent {
            self.add_side_branches(&mut pre.window, index, 0);
            pre.push(&self.round(index));
        }
        let past =
            if pre.window.has_reports() { self.past(parent, first) } else { Past::default() };
        let largest_pool = self.largest_pool(parent).map(|(name, share)| (name.to_owned(), share));
        if largest_pool.is_none() && policy.assumes_largest_pool {
            return Err(Error::NoPoolList);
        }
        let baseline = Baseline::new(pre, &past, &policy.estimator)?;
        let mut windows = Windows::new(baseline, self.blocks.rival_lead(parent), largest_pool);
        if self.blocks.is_test_network && policy.rule == Rule::Value {
            windows.long_run_rate = self.rate_before(first);
        }
        Ok(windows)
    }

    /// Returns the hashes a second of the long run that ends at an index, as far as it is known.
    fn rate_before(&self, last: usize) -> f64 {
        // A genesis block may be years older than the next.
        let first = last.saturating_sub(LONG_RUN).max(1).min(last);
        let work: f64 = self.blocks.best[first + 1..=last].iter().map(|block| block.work).sum();
        let seconds = self.timing(last).likely() - self.timing(first).likely();
        if last - first >= LEAST_PRE_WINDOW && seconds > 0.0 { work / seconds } else { 0.0 }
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
    fn deepen(&self, windows: &mut Windows, parent: usize) {
        let index = parent + windows.post.length as usize;
        // A branch from the payment's parent or before is a rival. Later ones hold the payment.
        self.add_side_branches(&mut windows.post, index, parent + 1);
        windows.push(&self.round(index));
    }
}
