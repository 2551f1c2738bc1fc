//! Which block the pool is mining on.
//!
//! A block that was never seen is followed at once. Going back to an earlier one takes more,
//! because stale shares and slow connections name earlier blocks too.

use std::collections::VecDeque;
use std::time::Duration;

use hashbeat_verifier::{BlockId, UnixTime};

const KEPT: usize = 64;
/// How long miners may go on with an old block after the pool has made a job on a new one.
const STALE_TIME: Duration = Duration::from_secs(60);
/// A job or share on an earlier block adds 1 to its lead, and one on the current block takes 2.
const WINNING_LEAD: u8 = 8;
/// Kept small, so that a burst of stale shares is soon forgotten.
const MAX_LEAD: u8 = 16;
/// How long a lead must last, unless intervals are shorter.
const LEAD_TIME: Duration = Duration::from_secs(5);

#[derive(Debug)]
struct Parent {
    id: BlockId,
    /// How many miners had their latest job on it, with those that have since left.
    miners: u32,
}

/// An earlier block that has lately had more than two thirds of the jobs and shares.
#[derive(Debug)]
struct Challenger {
    id: BlockId,
    lead: u8,
    since: UnixTime,
}

#[derive(Debug)]
pub(super) struct Parents {
    /// In the order first seen.
    seen: VecDeque<Parent>,
    /// The block that the pool last said it was making a job on, and since when.
    declared: Option<(BlockId, UnixTime)>,
    challenger: Option<Challenger>,
    lead_time: Duration,
}

impl Parents {
    pub(super) fn new(interval: Duration) -> Self {
        let lead_time = LEAD_TIME.min(interval);
        Self { seen: VecDeque::new(), declared: None, challenger: None, lead_time }
    }

    pub(super) fn all(&self) -> Vec<BlockId> {
        self.seen.iter().map(|parent| parent.id).collect()
    }

    fn place_of(&self, id: BlockId) -> Option<usize> {
        self.seen.iter().rposition(|parent| parent.id == id)
    }

    /// Notes a block, and tells whether it is new.
    pub(super) fn learn(&mut self, id: BlockId) -> bool {
        let is_new = self.place_of(id).is_none();
        if is_new {
            self.seen.push_back(Parent { id, miners: 0 });
            self.seen.drain(..self.seen.len().saturating_sub(KEPT));
        }
        is_new
    }

    /// Notes that a miner was moved between blocks, and tells whether `to` now has more of them.
    pub(super) fn move_miner(&mut self, from: Option<BlockId>, to: BlockId) -> bool {
        let mut change = |id: Option<BlockId>, by: i32| {
            let Some(place) = id.and_then(|id| self.place_of(id)) else { return 0 };
            let miners = &mut self.seen[place].miners;
            *miners = miners.saturating_add_signed(by);
            *miners
        };
        change(from, -1) < change(Some(to), 1)
    }

    /// Notes the pool's own word that it makes a job on `id`.
    pub(super) fn declare(&mut self, id: BlockId, now: UnixTime) {
        if self.declared.is_none_or(|(declared, _)| declared != id) {
            self.declared = Some((id, now));
        }
    }

    /// Tells whether the pool has just said that it has moved on from `id`.
    pub(super) fn is_superseded(&self, id: BlockId, now: UnixTime) -> bool {
        self.declared.is_some_and(|(declared, since)| {
            (since..since + STALE_TIME).contains(&now)
                && self.place_of(id).is_some_and(|place| Some(place) < self.place_of(declared))
        })
    }

    /// Counts a job or share on `id`, and tells whether `id` should replace `current`.
    pub(super) fn vote(&mut self, id: BlockId, current: BlockId, now: UnixTime) -> bool {
        match &mut self.challenger {
            None if id == current => {}
            None => self.challenger = Some(Challenger { id, lead: 1, since: now }),
            Some(challenger) if challenger.id == id => {
                challenger.lead = MAX_LEAD.min(challenger.lead + 1);
                return challenger.lead >= WINNING_LEAD
                    && now.since(challenger.since) >= self.lead_time;
            }
            Some(challenger) if challenger.lead > 2 => challenger.lead -= 2,
            Some(_) => self.challenger = None,
        }
        false
    }

    /// Starts the count afresh, for a new current block.
    pub(super) fn forget_votes(&mut self) {
        self.challenger = None;
    }
}
