//! The chain with most work, and its recent rivals, in bounded memory.
//!
//! A branch that leaves the chain before the recent headers is checked and weighed, and kept from
//! their first height on. If it proves heavier, the chain is wound back and fetched again.

use std::collections::{HashMap, HashSet, VecDeque};

use bitcoin::Work;
use hashbeat_verifier::{BlockId, UnixTime};

use super::fault::Fault;
use super::header_rules::{Checked, RawHeader, parent_of};
use super::params::NetworkParams;

/// How many headers of the best chain are in memory. The node asks for up to 2,217.
pub(super) const RECENT: usize = 4096;
/// No header is added to the rival branches once they hold this many. One old branch can take half.
pub(super) const MAX_SIDE: usize = 2 * RECENT;
/// Of the older headers, one in this many stays in memory.
const LANDMARK_EVERY: u32 = 2048;

/// How far a walk along one peer's chain has come.
#[derive(Debug, Clone, Copy)]
pub(super) struct Walk {
    pub(super) last: Checked,
    /// The greatest height at which it is known to have been on the best chain.
    pub(super) shared: u32,
}

/// What the file lacks: the best chain from a height on.
#[derive(Debug, Default)]
pub(super) struct Unsaved {
    pub(super) from: u32,
    pub(super) headers: Vec<RawHeader>,
}

#[derive(Debug)]
pub(super) struct HeaderChain {
    pub(super) params: NetworkParams,
    /// The end of the best chain, oldest first. It is never empty.
    recent: VecDeque<Checked>,
    /// Genesis, and every [`LANDMARK_EVERY`]th header of the best chain.
    landmarks: Vec<Checked>,
    side: HashMap<BlockId, Checked>,
    /// The work that the chain had when it was last wound back, or else the network's minimum.
    least_work: Work,
    unsaved: Unsaved,
    are_rivals_unsaved: bool,
    /// Grows whenever a header is added.
    pub(super) revision: u64,
}

impl HeaderChain {
    pub(super) fn new(params: NetworkParams) -> Self {
        let genesis = Checked::genesis(&params.consensus);
        Self {
            least_work: params.minimum_work,
            params,
            recent: VecDeque::from([genesis]),
            landmarks: vec![genesis],
            side: HashMap::new(),
            unsaved: Unsaved { from: 0, headers: vec![genesis.bytes] },
            are_rivals_unsaved: false,
            revision: 0,
        }
    }

    pub(super) fn tip(&self) -> &Checked {
        self.recent.back().expect("the recent headers are never empty")
    }

    pub(super) fn first_height(&self) -> u32 {
        self.recent[0].height
    }

    pub(super) fn has_enough_work(&self) -> bool {
        self.tip().chain_work >= self.least_work
    }

    fn at(&self, height: u32) -> Option<&Checked> {
        self.recent.get(height.checked_sub(self.first_height())? as usize)
    }

    /// Tells whether a header is among the recent ones of the best chain.
    pub(super) fn is_best(&self, header: &Checked) -> bool {
        self.at(header.height).is_some_and(|best| best.id == header.id)
    }

    pub(super) fn is_kept(&self, header: &Checked) -> bool {
        self.is_best(header) || self.side.contains_key(&header.id)
    }

    pub(super) fn get(&self, id: BlockId) -> Option<&Checked> {
        self.side.get(&id).or_else(|| self.recent.iter().rev().find(|header| header.id == id))
    }

    /// Returns a kept header and then its ancestors, as far as they are off the best chain.
    fn branch(&self, tip: BlockId) -> impl Iterator<Item = &Checked> {
        std::iter::successors(self.side.get(&tip), |header| self.side.get(&header.parent()))
    }

    /// Tells whether `block` is `tip` or one of its ancestors.
    pub(super) fn leads_to(&self, block: &Checked, tip: &Checked) -> bool {
        if !self.is_best(block) {
            return self.branch(tip.id).any(|header| header.id == block.id);
        }
        match self.branch(tip.id).last() {
            Some(root) => block.height < root.height,
            None => self.is_best(tip) && block.height <= tip.height,
        }
    }

    /// Returns the tips of the side branches, those with most work first.
    pub(super) fn rivals(&self) -> Vec<Checked> {
        let parents: HashSet<BlockId> = self.side.values().map(Checked::parent).collect();
        let tips = self.side.values().filter(|header| !parents.contains(&header.id));
        let mut tips: Vec<Checked> = tips.copied().collect();
        tips.sort_by_key(|tip| (std::cmp::Reverse(tip.chain_work), tip.id));
        tips
    }

    /// Returns ever older headers of the best chain, among which a peer finds where to go on from.
    /// It begins below the tip, so that a peer that has the tip must say so.
    pub(super) fn locator(&self) -> Vec<Checked> {
        let steps = || std::iter::successors(Some(1_usize), |step| step.checked_mul(4));
        let recent = steps().map_while(|back| self.recent.iter().nth_back(back));
        let old = &self.landmarks[..self.first_height().div_ceil(LANDMARK_EVERY) as usize];
        let old = steps().map_while(|back| old.iter().nth_back(back - 1));
        let mut locator: Vec<Checked> = recent
            .chain([&self.recent[0]])
            .chain(old)
            .chain([&self.landmarks[0]])
            .copied()
            .collect();
        locator.dedup_by_key(|header| header.id);
        locator
    }

    /// Checks the headers that follow `walk`, and moves it along. Those before a fault count.
    pub(super) fn follow(
        &mut self,
        walk: &mut Walk,
        headers: &[RawHeader],
        now: UnixTime,
    ) -> Result<(), Fault> {
        let result = headers.iter().try_for_each(|bytes| self.step(walk, bytes, now));
        let first = self.first_height();
        self.side.retain(|_, header| header.height >= first);
        result
    }

    fn step(&mut self, walk: &mut Walk, bytes: &RawHeader, now: UnixTime) -> Result<(), Fault> {
        let params = &self.params;
        let header = (walk.last.child(bytes, &params.consensus, now))
            .map_err(|fault| Fault::Header(walk.last.height + 1, fault))?;
        if header.height > params.minimum_work_by && header.chain_work < params.minimum_work {
            return Err(Fault::LowWork);
        }
        if walk.last.id == self.tip().id {
            self.push(header);
        } else if !self.is_kept(&header) {
            let is_joined = self.is_kept(&walk.last) || header.height == self.first_height();
            if is_joined && self.side.len() < MAX_SIDE {
                self.add_rival(header);
            } else if header.height > self.tip().height + RECENT as u32
                && header.chain_work <= self.tip().chain_work
                && self.has_enough_work()
            {
                return Err(Fault::LowWork);
            }
        }
        let landmark = self.landmarks.get((header.height / LANDMARK_EVERY) as usize);
        if self.is_best(&header) || landmark.is_some_and(|landmark| landmark.id == header.id) {
            walk.shared = header.height;
        }
        walk.last = header;
        Ok(())
    }

    fn push(&mut self, header: Checked) {
        if self.recent.len() == RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back(header);
        if header.height.is_multiple_of(LANDMARK_EVERY) {
            self.landmarks.push(header);
        }
        self.unsaved.headers.push(header.bytes);
        self.revision += 1;
    }

    /// Of two branches with equal work, the first to come stays the best.
    fn add_rival(&mut self, header: Checked) {
        self.side.insert(header.id, header);
        self.are_rivals_unsaved = true;
        self.revision += 1;
        if header.chain_work <= self.tip().chain_work {
            return;
        }
        let branch: Vec<Checked> = self.branch(header.id).copied().collect();
        let fork = branch.last().and_then(|root| self.get(root.parent()));
        let Some(fork) = fork.map(|fork| fork.height) else { return };
        let undone = self.recent.split_off((fork + 1 - self.first_height()) as usize);
        self.side.extend(undone.into_iter().map(|header| (header.id, header)));
        self.forget_after(fork);
        for header in branch.into_iter().rev() {
            self.side.remove(&header.id);
            self.push(header);
        }
    }

    fn forget_after(&mut self, height: u32) {
        self.landmarks.truncate((height / LANDMARK_EVERY) as usize + 1);
        self.unsaved.from = self.unsaved.from.min(height + 1);
        self.unsaved.headers.truncate((height + 1 - self.unsaved.from) as usize);
    }

    /// Goes back to well before `height`, so that a heavier branch from there can be fetched.
    /// Until the chain has its old work again, it has not enough.
    pub(super) fn wind_back(&mut self, height: u32) {
        self.least_work = self.least_work.max(self.tip().chain_work);
        let height = height.min(self.tip().height).saturating_sub(RECENT as u32);
        let landmark = self.landmarks[(height / LANDMARK_EVERY) as usize];
        self.recent = VecDeque::from([landmark]);
        self.side.clear();
        self.forget_after(landmark.height);
        self.revision += 1;
    }

    /// Takes stored headers, each after its parent. It passes over those that do not fit.
    /// A clock that has been set back since is no reason to drop any.
    pub(super) fn restore(&mut self, headers: &[RawHeader]) {
        for bytes in headers {
            if let Some(&last) = self.get(parent_of(bytes)) {
                _ = self.step(
                    &mut Walk { last, shared: 0 },
                    bytes,
                    UnixTime::from_millis(u64::MAX),
                );
            }
        }
    }

    pub(super) fn take_unsaved(&mut self) -> Option<Unsaved> {
        let next = Unsaved { from: self.tip().height + 1, headers: Vec::new() };
        (!self.unsaved.headers.is_empty()).then(|| std::mem::replace(&mut self.unsaved, next))
    }

    /// Returns all side headers, each after its parent, if one has come since the last call.
    pub(super) fn take_unsaved_rivals(&mut self) -> Option<Vec<RawHeader>> {
        std::mem::take(&mut self.are_rivals_unsaved).then(|| {
            let mut side: Vec<&Checked> = self.side.values().collect();
            side.sort_by_key(|header| header.height);
            side.into_iter().map(|header| header.bytes).collect()
        })
    }
}
