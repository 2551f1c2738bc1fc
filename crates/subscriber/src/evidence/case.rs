//! Gathers the windows before and after a payment's block.

use std::ops::Range;

use hashbeat_verifier::{BlockId, UnixTime};

use super::{Evidence, seconds};
use crate::risk::{Baseline, HISTORY, Past};
use crate::verdict::Case;
use crate::window::Window;
use crate::{Error, Policy, Probability, Verdict};

/// With fewer blocks than this before the payment, the usual hash rate is a guess.
const LEAST_PRE_WINDOW: usize = 30;
/// A report takes up to an interval and a half to come: 90 s on Bitcoin, 15% of a block's time.
const IN_FLIGHT_SECONDS: f64 = 90.0;
const IN_FLIGHT_BLOCKS: f64 = 0.15;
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
        let parent = self.parent_index(block)?;
        let deepest = (self.tip() - parent) as u32;
        let depth = depth.unwrap_or(deepest);
        if !(1..=deepest).contains(&depth) {
            return Err(Error::Depth { deepest });
        }
        let mut case = self.open_case(parent, policy)?;
        for _ in 0..depth {
            self.deepen(&mut case, parent);
        }
        case.verdict(policy.risk_limit)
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
        self.case_with_gossip(block, now, policy)?.verdict(policy.risk_limit)
    }

    pub(crate) fn case_with_gossip(
        &self,
        block: BlockId,
        now: UnixTime,
        policy: &Policy,
    ) -> Result<Case, Error> {
        let mut case = self.case_now(self.parent_index(block)?, now, policy)?;
        let longest = IN_FLIGHT_SECONDS.min(IN_FLIGHT_BLOCKS / case.baseline.blocks_per_second());
        case.post.in_flight = case.post.in_flight.min(longest);
        Ok(case)
    }

    /// Returns the case from blocks alone, for when no report could arrive since `lost_at`.
    ///
    /// Hash power that had visibly left by then is added to the assumed attacker. Cutting a
    /// merchant off does not wipe out what it has seen.
    pub(crate) fn case_without_gossip(
        &self,
        block: BlockId,
        lost_at: UnixTime,
        now: UnixTime,
        policy: &Policy,
    ) -> Result<Case, Error> {
        let parent = self.parent_index(block)?;
        let mut case = self.case_now(parent, now, policy)?;
        // Silence from before the loss counts against the payment, and silence since does not.
        let silence =
            if case.post.tallies.is_empty() { case.post.seconds() } else { case.post.in_flight };
        case.post.in_flight = silence.min(now.since(lost_at).as_secs_f64() + IN_FLIGHT_SECONDS);
        let attacker = policy.attacker.get() + case.baseline.proven_loss(&case.post);
        let policy = Policy { attacker: Probability::saturating(attacker), ..*policy };
        let pre = self.pre_window(parent, &policy)?.without_reports();
        let baseline = Baseline::new(&pre, &Past::default(), &policy)?;
        Ok(Case { baseline, post: case.post.without_reports(), is_cut_off: true, ..case })
    }

    /// Returns the first depth, up to `limit`, at which the block at `index` was released.
    pub(crate) fn release_depth(
        &self,
        index: usize,
        limit: u32,
        policy: &Policy,
    ) -> Result<Option<u32>, Error> {
        let parent = index.saturating_sub(1);
        let mut case = self.open_case(parent, policy)?;
        for depth in 1..=limit.min((self.tip() - parent) as u32) {
            self.deepen(&mut case, parent);
            if case.assess(policy.basis)?.risk <= policy.risk_limit.get() {
                return Ok(Some(depth));
            }
        }
        Ok(None)
    }

    fn parent_index(&self, block: BlockId) -> Result<usize, Error> {
        match self.blocks.place(block) {
            None => Err(Error::UnknownBlock(block)),
            Some((_, 1..)) => Err(Error::StaleBlock(block)),
            Some((0, _)) => Err(Error::ShortPreWindow { found: 0, needed: LEAST_PRE_WINDOW }),
            Some((index, _)) => Ok(index - 1),
        }
    }

    fn pre_window(&self, parent: usize, policy: &Policy) -> Result<Window, Error> {
        let needed = policy.pre_window.clamp(2, LEAST_PRE_WINDOW);
        if parent < needed {
            return Err(Error::ShortPreWindow { found: parent, needed });
        }
        Ok(self.window(parent.saturating_sub(policy.pre_window.max(needed))..parent, |block| {
            block.time
        }))
    }

    /// Returns the case of a payment in the block after `parent`, with an empty post-window.
    fn open_case(&self, parent: usize, policy: &Policy) -> Result<Case, Error> {
        let pre = self.pre_window(parent, policy)?;
        let past = if pre.tallies.is_empty() { Past::default() } else { self.past(parent, &pre) };
        let mut post = Window::default();
        post.add_time(seconds(self.blocks.best[parent].time));
        let baseline = Baseline::new(&pre, &past, policy)?;
        Ok(Case {
            baseline,
            pre_window: pre.length,
            post,
            rival_lead: self.rival_lead(parent),
            is_cut_off: false,
        })
    }

    /// Returns how far past `parent` the longest branch reaches that lacks the next block.
    fn rival_lead(&self, parent: usize) -> u32 {
        let forks = parent.saturating_sub(RIVAL_REACH)..=parent;
        let branches = forks.filter_map(|fork| Some((fork, self.blocks.stale.get(&fork)?)));
        let reach = branches
            .flat_map(|(fork, stale)| stale.iter().map(move |one| fork + one.length as usize));
        reach.max().map_or(0, |reach| reach.saturating_sub(parent) as u32)
    }

    fn past(&self, parent: usize, pre: &Window) -> Past {
        let pre_start = parent - pre.length as usize;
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
        for pair in self.blocks.best[rounds.start..=rounds.end].windows(2) {
            self.add_reports(&mut past.reports, pair[0].id);
            let round = seconds(pair[1].time) - seconds(pair[0].time);
            if self.totals(pair[0].id).is_some() {
                past.seconds_with_reports += round;
            }
            past.seconds_without_silent = match self.holder(pair[0].id, &pair[1]) {
                Some(_) => (past.seconds_without_silent + round).max(0.0),
                None => 0.0,
            };
        }
        past
    }

    /// Adds the next round to the post-window.
    fn deepen(&self, case: &mut Case, parent: usize) {
        let round = parent + case.post.length as usize;
        self.add_round(&mut case.post, round, |block| block.time);
        // A branch from the payment's parent is a rival. Later ones hold the payment.
        if round > parent {
            self.add_side_branches(&mut case.post, round);
        }
    }

    /// Returns the case up to `now`, with all the time since the latest report as in flight.
    pub(crate) fn case_now(
        &self,
        parent: usize,
        now: UnixTime,
        policy: &Policy,
    ) -> Result<Case, Error> {
        let mut case = self.open_case(parent, policy)?;
        for _ in parent..=self.tip() {
            self.deepen(&mut case, parent);
        }
        case.post.add_time(seconds(now));
        case.post.is_open = true;
        let ends = self.blocks.best[parent..]
            .iter()
            .filter_map(|block| Some(self.totals(block.id)?.latest_end()));
        case.post.in_flight =
            ends.max().map_or(0.0, |end| now.since(end).as_secs_f64()).min(case.post.seconds());
        Ok(case)
    }
}
