//! The Rootstock headers of the recent Bitcoin blocks: which count, and which are missing.
//!
//! A header's *place* is the height of the Bitcoin tip when it was mined.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use hashbeat_verifier::{BlockId, ChainView, UnixTime, VerifiedAuxHeader};
use serde::{Deserialize, Serialize};

use super::drop_test::Sighting;
use super::endpoints::{Contact, Endpoints};
use crate::Evidence;
use crate::evidence::block_shares::{BlockShares, MergedTotals, Role, credit};
use crate::live::chain::HeaderTree;
use crate::stats::Count;

/// Headers are fetched for a payment that is up to this deep, with its pre-window.
const DEEPEST_PAYMENT: u64 = 24;
/// They are kept for this many Bitcoin blocks more. After that only their totals are.
const KEPT_BEYOND: u64 = 12;
/// Six times what the longest pre-window has. An endpoint that makes headers up is held to far
/// fewer by its budget of calls.
const MAX_HEADERS: usize = 500_000;
/// No Bitcoin block may be stamped further ahead either.
const MAX_AHEAD: Duration = Duration::from_secs(7200);
/// Nearly every block reaches a node within this time of its timestamp.
const USUAL_DELAY: Duration = Duration::from_secs(90);
/// How long a new gap may last before it holds payments.
const GRACE: Duration = Duration::from_secs(120);
/// The search for what is missing goes this many blocks into a gap.
const GAP_REACH: u64 = 16;

/// An uncle that a block lists.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub(crate) id: BlockId,
    /// Whether an endpoint without the uncle calls was asked for it in vain.
    pub(crate) is_forgone: bool,
}

/// A header, with its uncles if it was given as a block of the main chain.
#[derive(Debug, Clone)]
pub(crate) struct Record {
    pub(crate) share: VerifiedAuxHeader,
    pub(crate) uncles: Option<Vec<Listed>>,
}

/// Something to ask an endpoint for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Need {
    /// The hash is known if the next block is.
    Block {
        number: u64,
        id: Option<BlockId>,
    },
    Uncle {
        block: BlockId,
        index: usize,
        id: BlockId,
        is_forgone: bool,
    },
}

/// Each cause for which an endpoint's answer is refused.
pub(crate) const REFUSALS: [&str; 6] =
    ["null", "rpc-error", "bad-proof", "uncles-not-listed", "from-the-future", "no-room"];
/// The name of each [`Standing`], in order.
pub(crate) const STANDINGS: [&str; 3] = ["unknown-parent", "wrong-target", "counted"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Standing {
    UnknownParent,
    WrongTarget,
    Counted,
}

#[derive(Debug)]
struct Entry {
    record: Record,
    standing: Standing,
    place: u64,
}

#[derive(Debug)]
pub(crate) struct Ledger {
    pub(crate) endpoints: Endpoints,
    /// How many answers were refused for each reason, since the start.
    pub(crate) refusals: BTreeMap<&'static str, u64>,
    entries: HashMap<BlockId, Entry>,
    /// The latest block at each number, from which a search goes on below a gap.
    numbered: HashMap<u64, BlockId>,
    /// For each endpoint's tip, the highest place at which something is missing below it.
    holes: HashMap<BlockId, Option<u64>>,
    /// The highest of those that counted when a tip last moved, and when that was.
    last_hole: Option<(Option<u64>, UnixTime)>,
    reach: u64,
    /// Nothing is sought at this place or below.
    floor: u64,
}

impl Ledger {
    pub(crate) fn new(endpoints: Endpoints, pre_window: usize) -> Self {
        Self {
            endpoints,
            refusals: BTreeMap::new(),
            entries: HashMap::new(),
            numbered: HashMap::new(),
            holes: HashMap::new(),
            last_hole: None,
            reach: pre_window as u64 + DEEPEST_PAYMENT,
            floor: 0,
        }
    }

    /// Takes a header, and tells whether it is news. It counts once its Bitcoin parent is known.
    pub(crate) fn add(
        &mut self,
        record: Record,
        tree: &HeaderTree,
        evidence: &mut Evidence,
        now: UnixTime,
    ) -> Result<bool, &'static str> {
        let (id, is_block) = (record.share.id(), record.uncles.is_some());
        if self.entries.get(&id).is_some_and(|known| known.record.uncles.is_some() || !is_block) {
            return Ok(false);
        }
        if record.share.time() > now + MAX_AHEAD {
            return Err("from-the-future");
        }
        if self.entries.len() >= MAX_HEADERS {
            return Err("no-room");
        }
        if is_block {
            self.numbered.insert(record.share.number(), id);
        }
        let mut entry = Entry { record, standing: Standing::UnknownParent, place: 0 };
        entry.settle(tree, evidence);
        self.entries.insert(id, entry);
        Ok(true)
    }

    /// Goes on without one of a block's uncles. Returns the block's list, if that has changed.
    pub(crate) fn forgo(
        &mut self,
        block: BlockId,
        index: usize,
        evidence: &mut Evidence,
    ) -> Option<Vec<Listed>> {
        let Entry { record, standing, .. } = self.entries.get_mut(&block)?;
        let uncles = record.uncles.as_mut()?;
        uncles.get_mut(index).filter(|uncle| !uncle.is_forgone)?.is_forgone = true;
        if *standing == Standing::Counted {
            evidence.add_unread_uncle(record.share.bitcoin_header().parent());
        }
        Some(uncles.clone())
    }

    /// Takes the outcome of a turn at an endpoint, and tells whether its tip has moved.
    pub(crate) fn note(&mut self, index: usize, contact: Contact, now: UnixTime) -> bool {
        // The tip of a node that is still syncing moves, and shows nothing of the present.
        let tip = contact.tip.and_then(|tip| self.entries.get(&tip));
        let as_of = tip.map_or(now, |tip| now.min(tip.record.share.time() + USUAL_DELAY));
        let has_moved = self.endpoints.note(index, contact, as_of);
        self.find_holes();
        let is_current = !self.endpoints.are_starting() && self.endpoints.lost_for(now).is_none();
        if has_moved && is_current && self.in_grace(now).is_none() {
            self.last_hole = Some((self.hole(now), now));
        }
        has_moved
    }

    /// Moves to the tree's new tip. Returns the headers that are now too old to keep, and the
    /// totals that are now final, each with its Bitcoin block and height.
    pub(crate) fn advance(
        &mut self,
        tree: &HeaderTree,
        evidence: &mut Evidence,
    ) -> (Vec<BlockId>, Vec<(BlockId, u64, MergedTotals)>) {
        self.floor = tree.tip().map_or(0, |tip| tip.height).saturating_sub(self.reach);
        let oldest = self.floor.saturating_sub(KEPT_BEYOND);
        for entry in self.entries.values_mut() {
            if entry.standing == Standing::UnknownParent {
                entry.settle(tree, evidence);
            }
        }
        let old =
            self.entries.extract_if(|_, entry| entry.place < oldest).map(|(id, _)| id).collect();
        self.numbered.retain(|_, id| self.entries.contains_key(id));
        let mut closed = Vec::new();
        evidence.merged.retain(|parent, shares| {
            let Some(entry) = tree.get(*parent) else { return false };
            if !shares.is_closed && entry.height < oldest {
                closed.push((*parent, entry.height, shares.totals.clone()));
                *shares = BlockShares::closed(std::mem::take(&mut shares.totals));
            }
            true
        });
        self.find_holes();
        (old, closed)
    }

    /// Returns what is missing below a tip, newest first, each with its place.
    pub(crate) fn needs(&self, tip: BlockId) -> Vec<(Need, u64)> {
        let mut needs = Vec::new();
        let Some(top) = self.entries.get(&tip) else { return needs };
        let (mut id, mut place, mut gap) = (Some(tip), top.place, 0);
        // The first block of all has no proof of work.
        for number in (1..=top.record.share.number()).rev() {
            let known = id.or_else(|| self.numbered.get(&number).copied());
            let block = known.and_then(|id| self.entries.get(&id)).and_then(|entry| {
                let Record { share, uncles } = &entry.record;
                (share.number() == number).then_some((share, uncles.as_ref()?, entry.place))
            });
            if let Some((share, uncles, own_place)) = block {
                (id, place, gap) = (Some(share.parent()), own_place, 0);
                let listed = uncles.iter().enumerate().filter(|_| place >= self.floor);
                for (index, &Listed { id, is_forgone }) in listed {
                    if !self.entries.contains_key(&id) {
                        needs.push((
                            Need::Uncle { block: share.id(), index, id, is_forgone },
                            place,
                        ));
                    }
                }
            } else {
                needs.push((Need::Block { number, id: id.take() }, place));
                gap += 1;
            }
            if place < self.floor || gap == GAP_REACH {
                break;
            }
        }
        needs
    }

    /// Tells whether something is missing from after the Bitcoin block at `height`.
    pub(crate) fn is_read_in_part(&self, height: u64, now: UnixTime) -> bool {
        let hole = self.in_grace(now).unwrap_or_else(|| self.hole(now));
        self.endpoints.are_starting() || hole.is_some_and(|place| place > height)
    }

    /// Returns the latest seconds in which a lack of shares proves nothing.
    pub(crate) fn unheard(&self, now: UnixTime) -> f64 {
        let is_whole = !self.is_read_in_part(0, now);
        self.endpoints.silence(now).filter(|_| is_whole).unwrap_or(f64::INFINITY)
    }

    /// Tells whether a gap is being filled just now. Verdicts wait for that, so that a restart does
    /// not take a release back.
    pub(crate) fn is_catching_up(&self, now: UnixTime) -> bool {
        let has_more = self.endpoints.contacts().any(|contact| contact.has_more);
        self.endpoints.are_starting() || (has_more && self.is_read_in_part(0, now))
    }

    /// Returns the highest place at which something is missing. One whole endpoint is enough.
    fn hole(&self, now: UnixTime) -> Option<u64> {
        let tips = self.endpoints.tips(now).into_iter();
        tips.map(|tip| self.holes.get(&tip).copied().flatten()).min().flatten()
    }

    /// Returns the hole that there was before, while a newer one may just be one failed call. The
    /// node then knows no less than if it had not polled yet.
    fn in_grace(&self, now: UnixTime) -> Option<Option<u64>> {
        let (before, at) = self.last_hole?;
        ((at..at + GRACE).contains(&now) && self.hole(now) > before).then_some(before)
    }

    /// Returns the work of all the headers that are held, whatever they build on.
    pub(crate) fn held(&self) -> Count {
        let work = |entry: &Entry| Count::of(1, entry.record.share.work().to_hashes());
        self.entries.values().map(work).sum()
    }

    /// Returns how many of them count, and how many do not for each reason.
    pub(crate) fn standings(&self) -> BTreeMap<&'static str, u64> {
        let mut counts = BTreeMap::new();
        for entry in self.entries.values() {
            *counts.entry(STANDINGS[entry.standing as usize]).or_default() += 1;
        }
        counts
    }

    /// Returns the shares that count, from the places that are kept whole.
    pub(crate) fn sightings(&self) -> Vec<Sighting> {
        let counts =
            |entry: &&Entry| entry.standing == Standing::Counted && entry.place >= self.floor;
        let shares = self.entries.values().filter(counts).map(|entry| &entry.record.share);
        shares
            .map(|share| Sighting { time: share.time(), miner: share.miner(), work: credit(share) })
            .collect()
    }

    fn find_holes(&mut self) {
        let is_hole =
            |(need, _): &(Need, u64)| !matches!(need, Need::Uncle { is_forgone: true, .. });
        let highest =
            |tip| self.needs(tip).into_iter().filter(is_hole).map(|(_, place)| place).max();
        let tips = self.endpoints.to_saved().into_iter().filter_map(|(tip, _)| tip);
        self.holes = tips.map(|tip| (tip, highest(tip))).collect();
    }
}

impl Entry {
    /// Places it, and counts it if it builds on a known block with the right target.
    fn settle(&mut self, tree: &HeaderTree, evidence: &mut Evidence) {
        let Record { share, uncles } = &self.record;
        let bitcoin = share.bitcoin_header();
        // The later of the two, so that a share on an old block does not end the search early.
        let earlier = evidence.blocks.best.partition_point(|block| block.timestamp < share.time());
        self.place = (tree.first_height() + earlier as u64).saturating_sub(1);
        let Some(parent) = tree.get(bitcoin.parent()) else { return };
        self.place = self.place.max(parent.height);
        if !tree.allows_target(bitcoin) {
            self.standing = Standing::WrongTarget;
            return;
        }
        self.standing = Standing::Counted;
        evidence.add_aux_header(share, if uncles.is_some() { Role::Block } else { Role::Uncle });
        for _ in uncles.iter().flatten().filter(|uncle| uncle.is_forgone) {
            evidence.add_unread_uncle(bitcoin.parent());
        }
    }
}
