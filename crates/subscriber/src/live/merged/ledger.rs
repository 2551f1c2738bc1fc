//! The Rootstock headers of the recent Bitcoin blocks: which count, and which are missing.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use hashbeat_verifier::{AuxHeader, BlockId, UnixTime};

use super::endpoints::{Contact, Endpoints, Missing};
use super::fall::Sighting;
use super::record::{HeldHeader, Record, STANDINGS, Standing, Uncles};
use crate::Evidence;
use crate::evidence::block_shares::{BlockShares, MergedTotals};
use crate::live::chain::{BlockRef, HeaderTree};
use crate::risk::Timing;
use crate::stats::Count;
use crate::verdict::{Gap, Reception};

/// Headers are fetched for a payment that is up to this deep, with its pre-window.
const DEEPEST_PAYMENT: u64 = 24;
/// They are kept for this many Bitcoin blocks more. After that only their totals are.
const KEPT_BEYOND: u64 = 12;
/// Six times what the longest pre-window has. Each endpoint may fill an equal part of it.
const MAX_HEADERS: usize = 500_000;
/// No Bitcoin block may be stamped further ahead either.
const MAX_AHEAD: Duration = Duration::from_secs(7200);
/// Nearly every block reaches a node within this time of its timestamp.
const USUAL_DELAY: Duration = Duration::from_secs(90);
/// The search for what is missing goes this many blocks into a gap, and the search for an
/// endpoint's newest work this far below its tip.
const SEARCH_REACH: usize = 16;
/// An uncle is at most seven generations old, and a job's timestamp may be five minutes off.
const UNCLE_AGE_SECONDS: f64 = 600.0;
/// A share shows that its endpoint is live if it has this part of the usual share's work.
const LIVE_OF_USUAL: f64 = 1.0 / 4.0;

/// Something to ask an endpoint for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Need {
    /// The hash is known if the next block is.
    Block {
        number: u64,
        id: Option<BlockId>,
    },
    Uncles {
        block: BlockId,
        count: u8,
        are_unavailable: bool,
    },
}

/// Each cause for which an endpoint's answer is refused.
pub(crate) const REFUSALS: [&str; 6] =
    ["null", "rpc-error", "bad-proof", "uncles-not-listed", "from-the-future", "no-room"];

#[derive(Debug)]
pub(crate) struct Ledger {
    pub(crate) endpoints: Endpoints,
    /// How many answers were refused for each reason, since the start.
    pub(crate) refusals: BTreeMap<&'static str, u64>,
    entries: HashMap<BlockId, HeldHeader>,
    /// The latest block that each endpoint gave at each number. Its search goes on there below a
    /// gap, so that another's blocks cannot lead it astray. The store's serve until it is asked.
    numbered: HashMap<(Option<usize>, u64), BlockId>,
    /// How many of the headers each endpoint gave.
    given: Vec<usize>,
    reach: u64,
    /// Nothing is sought from before the Bitcoin block at this height.
    floor: u64,
    /// The hashes of the newest Bitcoin block.
    block_work: f64,
}

impl Ledger {
    pub(crate) fn new(endpoints: Endpoints, pre_window: usize) -> Self {
        Self {
            given: vec![0; endpoints.0.len()],
            endpoints,
            refusals: BTreeMap::new(),
            entries: HashMap::new(),
            numbered: HashMap::new(),
            reach: pre_window as u64 + DEEPEST_PAYMENT,
            floor: 0,
            block_work: 0.0,
        }
    }

    /// Takes a header from an endpoint or the store, and tells whether it is new. It counts once
    /// its Bitcoin parent is known.
    pub(crate) fn add(
        &mut self,
        record: Record,
        giver: Option<usize>,
        tree: &HeaderTree,
        evidence: &mut Evidence,
        now: UnixTime,
    ) -> Result<bool, &'static str> {
        let (id, number, is_block) =
            (record.share.id(), record.share.number(), record.uncles.is_some());
        let known = self.entries.get(&id);
        let is_new = known.is_none_or(|known| is_block && known.record.uncles.is_none());
        if is_new {
            if record.share.time() > now + MAX_AHEAD {
                return Err("from-the-future");
            }
            if giver.is_some_and(|giver| self.given[giver] >= MAX_HEADERS / self.given.len()) {
                return Err("no-room");
            }
            let arrival = known.map_or(now, |known| known.arrival);
            let standing = Standing::UnknownParent;
            let mut entry = HeldHeader { record, standing, place: 0, arrival, giver };
            entry.settle(tree, evidence);
            self.entries.insert(id, entry);
        }
        giver.inspect(|giver| self.given[*giver] += usize::from(is_new));
        self.numbered.extend(is_block.then_some(((giver, number), id)));
        Ok(is_new)
    }

    pub(crate) fn has(&self, id: BlockId) -> bool {
        self.entries.contains_key(&id)
    }

    /// Tells whether a header is a share of the recent Bitcoin blocks that took real work.
    pub(crate) fn is_recent_work(&self, id: BlockId) -> bool {
        let entry = self.entries.get(&id).filter(|entry| entry.place >= self.floor);
        entry.is_some_and(|it| it.credit().is_some_and(|(_, block_work)| it.is_costly(block_work)))
    }

    /// Takes the headers that an endpoint gave as a block's uncles, and whether it has no way to give
    /// others. Returns the new state of those uncles, if it has changed.
    pub(crate) fn check_uncles(
        &mut self,
        block: BlockId,
        given: &[AuxHeader],
        are_unavailable: bool,
        evidence: &mut Evidence,
    ) -> Option<Uncles> {
        let entry = self.entries.get_mut(&block)?;
        let before = entry.record.uncles.filter(|uncles| *uncles != Uncles::Proven)?;
        let uncles = match entry.record.share.has_uncles(given) {
            true => Uncles::Proven,
            false if are_unavailable && before == Uncles::Unread => Uncles::Unavailable,
            false => {
                if given.len() == usize::from(entry.record.share.uncle_count()) {
                    *self.refusals.entry("uncles-not-listed").or_default() += 1;
                }
                return None;
            }
        };
        entry.count_unavailable(-1, evidence);
        entry.record.uncles = Some(uncles);
        entry.count_unavailable(1, evidence);
        Some(uncles)
    }

    /// Takes the outcome of a turn at an endpoint, and tells whether there is news to save.
    pub(crate) fn note(&mut self, index: usize, contact: Contact, now: UnixTime) -> bool {
        let before = self.endpoints.to_saved();
        let heard = contact.tip.and_then(|tip| self.newest_work(tip)).unwrap_or_default();
        self.endpoints.note(index, contact, heard, now);
        self.find_gaps();
        self.endpoints.to_saved() != before
    }

    /// Returns when the newest real work at or below a tip was found. Blocks that cost nothing, and
    /// the old ones of a node that is still syncing, show nothing of the present.
    fn newest_work(&self, tip: BlockId) -> Option<UnixTime> {
        let credits = self.entries.values().filter_map(HeldHeader::credit);
        let usual = credits.map(|(work, _)| Count::of(1, work)).sum::<Count>().unit();
        let parent = |entry: &&HeldHeader| self.entries.get(&entry.record.share.parent());
        let chain = std::iter::successors(self.entries.get(&tip), parent).take(SEARCH_REACH);
        let costly = chain.filter(|entry| {
            self.is_recent_work(entry.record.share.id())
                && entry.credit().is_some_and(|(work, _)| work >= LIVE_OF_USUAL * usual)
        });
        costly.map(|entry| entry.arrival.min(entry.record.share.time() + USUAL_DELAY)).max()
    }

    /// Moves to the tree's new tip. Returns the headers that are now too old to keep, and the
    /// totals that are now final, each with its Bitcoin block.
    pub(crate) fn advance(
        &mut self,
        tree: &HeaderTree,
        evidence: &mut Evidence,
    ) -> (Vec<BlockId>, Vec<(BlockRef, MergedTotals)>) {
        self.floor = tree.tip().map_or(0, |tip| tip.height).saturating_sub(self.reach);
        self.block_work = tree.tip().map_or(0.0, |tip| tip.header.target().work().to_hashes());
        let oldest = self.floor.saturating_sub(KEPT_BEYOND);
        for entry in self.entries.values_mut() {
            if entry.standing == Standing::UnknownParent {
                entry.settle(tree, evidence);
            }
        }
        let mut old = Vec::new();
        for (id, entry) in self.entries.extract_if(|_, entry| entry.place < oldest) {
            entry.giver.inspect(|giver| self.given[*giver] -= 1);
            old.push(id);
        }
        self.numbered.retain(|_, id| self.entries.contains_key(id));
        let mut closed = Vec::new();
        evidence.merged.retain(|parent, shares| {
            let Some(entry) = tree.get(*parent) else { return false };
            if !shares.is_closed && entry.height < oldest {
                closed
                    .push((BlockRef { id: *parent, height: entry.height }, shares.totals.clone()));
                *shares = BlockShares::closed(std::mem::take(&mut shares.totals));
            }
            true
        });
        self.find_gaps();
        (old, closed)
    }

    /// Returns what is missing below an endpoint's tip, newest first: what to ask for, and the most
    /// that it could hold.
    pub(crate) fn missing(&self, endpoint: usize, tip: BlockId) -> (Vec<Need>, Missing) {
        let (mut needs, mut missing) = (Vec::new(), Missing::default());
        let Some(top) = self.entries.get(&tip) else { return (needs, missing) };
        let gap = |from: f64, to: f64, shares: u64| Gap {
            from: from - UNCLE_AGE_SECONDS,
            to,
            shares: shares as f64,
        };
        let with_uncles = |blocks: u64| blocks.saturating_mul(1 + u64::from(AuxHeader::MAX_UNCLES));
        // The number and the time of the lowest block that was found so far.
        let mut above = (top.record.share.number().saturating_add(1), f64::INFINITY);
        let mut id = Some(tip);
        // The first block of all has no proof of work.
        for number in (1..above.0).rev() {
            let given_by = |giver| self.numbered.get(&(giver, number)).copied();
            let own = id.or_else(|| given_by(Some(endpoint)));
            let known = own.or_else(|| given_by(None));
            // No hash vouches for a block below a gap, so only its work can.
            let is_credible =
                |entry: &&HeldHeader| id.is_some() || entry.is_costly(self.block_work);
            let entry = known.and_then(|id| self.entries.get(&id)).filter(is_credible);
            let entry = entry.filter(|entry| entry.record.share.number() == number);
            let Some(HeldHeader { record: Record { share, uncles: Some(uncles) }, place, .. }) =
                entry
            else {
                needs.push(Need::Block { number, id: id.take() });
                if above.0 - number == SEARCH_REACH as u64 {
                    break;
                }
                continue;
            };
            needs.extend(own.is_none().then_some(Need::Block { number, id: None }));
            let (time, skipped) = (Timing::seconds(share.time()), above.0 - number - 1);
            missing.gaps.extend((skipped > 0).then(|| gap(time, above.1, with_uncles(skipped))));
            if *place < self.floor {
                return (needs, missing);
            }
            if *uncles != Uncles::Proven {
                let (count, are_unavailable) =
                    (share.uncle_count(), *uncles == Uncles::Unavailable);
                needs.push(Need::Uncles { block: share.id(), count, are_unavailable });
                let list =
                    if are_unavailable { &mut missing.unavailable } else { &mut missing.gaps };
                list.push(gap(time, time, count.max(1).into()));
            }
            (id, above) = (Some(share.parent()), (number, time));
        }
        missing.gaps.extend(
            (above.0 > 1).then(|| gap(f64::NEG_INFINITY, above.1, with_uncles(above.0 - 1))),
        );
        (needs, missing)
    }

    fn find_gaps(&mut self) {
        for index in 0..self.endpoints.0.len() {
            let tip = self.endpoints.0[index].tip;
            self.endpoints.0[index].missing =
                tip.map(|tip| self.missing(index, tip).1).unwrap_or_default();
        }
    }

    /// Says how well merged shares reach the node.
    pub(crate) fn reception(&self, now: UnixTime) -> Reception {
        let Missing { gaps, unavailable } = self.endpoints.missing(now);
        Reception {
            silence: self.endpoints.silence(now).unwrap_or(0.0),
            lost_for: self.endpoints.lost_for(now),
            gaps,
            unavailable,
        }
    }

    /// Tells whether a gap is being filled just now. Verdicts wait for that, so that a restart does
    /// not take a release back.
    pub(crate) fn is_catching_up(&self, now: UnixTime) -> bool {
        self.endpoints.are_starting(now) || self.endpoints.are_filling_gaps()
    }

    /// Returns the work of all the headers that are held, whatever they build on.
    pub(crate) fn held(&self) -> Count {
        let work = |entry: &HeldHeader| Count::of(1, entry.record.share.work().to_hashes());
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

    /// Returns the shares in which a fall can be looked for. Work that was not read shows none: if
    /// some uncles are unavailable all are left out, and with a gap in the last hour there are none.
    pub(crate) fn sightings(&self, now: UnixTime) -> Vec<Sighting> {
        let hour_ago = Timing::seconds(now) - 3600.0;
        let Missing { gaps, unavailable } = self.endpoints.missing(now);
        let lacking: f64 = gaps.iter().filter(|gap| gap.to > hour_ago).map(|gap| gap.shares).sum();
        let kept = || self.entries.values().filter(|entry| entry.place >= self.floor);
        let is_comparable = |entry: &&HeldHeader| {
            lacking <= f64::from(AuxHeader::MAX_UNCLES)
                && (unavailable.is_empty() || entry.record.uncles.is_some())
        };
        let sighting = |entry: &HeldHeader| {
            let share = &entry.record.share;
            Some(Sighting { time: share.time(), miner: share.miner(), work: entry.credit()?.0 })
        };
        kept().filter(is_comparable).filter_map(sighting).collect()
    }
}
