//! What the reports on one parent block add up to, with each header counted once.
//!
//! The totals depend on which reports are held. The order in which they came only settles who
//! gets a header that two equally trusted signers both claim.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::OnceLock;

use hashbeat_verifier::{Interval, Level, Link, PoolKey, Report, UnixTime};
use serde::{Deserialize, Serialize};

use crate::stats::Count;
use crate::stats::min_hash::Minima;
use crate::window::{Signer, Tally};

/// A weak share on this parent.
#[derive(Debug, Clone, Copy)]
pub(crate) struct WeakShare {
    /// Of its proof-of-work hash. All merge-mined shares of one job have the same id.
    pub(crate) fingerprint: u64,
    /// What the weak target is worth.
    pub(crate) work: f64,
    /// What the block target is worth.
    pub(crate) block_work: f64,
    /// The fingerprint of its id, if it is a block.
    pub(crate) block: Option<u64>,
}

/// A report's interval on this parent.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Slot {
    pub(crate) stream: u8,
    pub(crate) sequence: u64,
    pub(crate) interval: Interval,
    /// The lowest hash or the share target, as a fraction of the hash space.
    pub(crate) fraction: f64,
    /// The lowest header and its level, if there was a share.
    pub(crate) lowest: Option<(u64, Level)>,
    /// Its link, unless that is the first on the parent.
    pub(crate) later_link: Option<Link>,
    pub(crate) next_link: Link,
}

/// One report's part in the reports on one block. A report with stale shares has a part in several.
#[derive(Debug, Clone)]
pub(crate) struct Claim {
    pub(crate) signer: Signer,
    /// When the report's interval began, which is when its key must have been listed.
    pub(crate) start: UnixTime,
    pub(crate) shares: Box<[WeakShare]>,
    pub(crate) slot: Option<Slot>,
}

/// What the reports on one block add up to. Only this is kept once no more are accepted.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct BlockTotals {
    /// Sorted by signer.
    pub(crate) tallies: Vec<Tally>,
    /// The fingerprint of each share that is a block, and whose it is.
    blocks: Vec<(u64, Signer)>,
}

impl BlockTotals {
    pub(crate) fn signer_of(&self, fingerprint: u64) -> Option<Signer> {
        self.blocks.iter().find(|(held, _)| *held == fingerprint).map(|(_, signer)| *signer)
    }
}

#[derive(Debug, Default)]
pub(crate) struct BlockReports {
    claims: Vec<Claim>,
    totals: OnceLock<BlockTotals>,
    pub(crate) is_closed: bool,
}

impl BlockReports {
    pub(crate) fn closed(totals: BlockTotals) -> Self {
        Self { claims: Vec::new(), totals: totals.into(), is_closed: true }
    }

    pub(crate) fn add(&mut self, claim: Claim) {
        if !self.is_closed {
            self.claims.push(claim);
            self.totals.take();
        }
    }

    /// Settles again which signers are listed, given each key and its report's start.
    pub(crate) fn relist(&mut self, is_listed: impl Fn(PoolKey, UnixTime) -> bool) {
        for claim in &mut self.claims {
            claim.signer.listed = is_listed(claim.signer.key, claim.start);
            self.totals.take();
        }
    }

    pub(crate) fn totals(&self) -> &BlockTotals {
        self.totals.get_or_init(|| {
            let mut totals = BlockTotals::default();
            self.count_shares(&mut totals);
            self.count_minima(&mut totals);
            totals.tallies.shrink_to_fit();
            totals
        })
    }

    /// A share goes to a listed signer before an unlisted one, and then to the first to report it.
    fn count_shares(&self, totals: &mut BlockTotals) {
        let mut seen = HashSet::new();
        let by_trust = [true, false]
            .map(|listed| self.claims.iter().filter(move |claim| claim.signer.listed == listed));
        for claim in by_trust.into_iter().flatten() {
            let tally = Tally::of(&mut totals.tallies, claim.signer);
            for share in claim.shares.iter().filter(|share| seen.insert(share.fingerprint)) {
                tally.shares += Count::of(1, share.work);
                tally.expected_blocks += share.work / share.block_work;
                if let Some(id) = share.block {
                    tally.blocks += Count::of(1, share.block_work);
                    totals.blocks.push((id, claim.signer));
                }
            }
        }
    }

    /// A lowest header counts for one interval only: one that commits to it, or else the first.
    fn count_minima(&self, totals: &mut BlockTotals) {
        let slots = self.claims.iter().enumerate();
        let mut slots: Vec<Entry<'_>> = slots
            .filter_map(|(arrival, claim)| {
                Some(Entry { arrival, signer: claim.signer, slot: claim.slot.as_ref()? })
            })
            .collect();
        slots.sort_by_key(|entry| (entry.signer, entry.slot.stream, entry.slot.sequence));
        slots.dedup_by_key(|entry| (entry.signer, entry.slot));
        for Entry { signer, slot, .. } in &slots {
            let tally = Tally::of(&mut totals.tallies, *signer);
            tally.reports += 1;
            tally.latest_end_ms = tally.latest_end_ms.max(slot.interval.end.to_millis());
        }

        let streams = slots.chunk_by(|a, b| (a.signer, a.slot.stream) == (b.signer, b.slot.stream));
        let mut sound: Vec<(Entry<'_>, Option<Level>)> = streams.flat_map(sound_slots).collect();
        sound.sort_by_key(|(entry, level)| (Reverse((*level, entry.signer.listed)), entry.arrival));
        let mut seen = HashSet::new();
        for (Entry { signer, slot, .. }, level) in sound {
            let seconds = slot.interval.duration().as_secs_f64();
            let minima = match slot.lowest {
                None => Minima::above(slot.fraction, seconds),
                Some((header, _)) if seen.insert(header) => Minima::share(slot.fraction, seconds),
                Some(_) => continue,
            };
            let tally = Tally::of(&mut totals.tallies, signer);
            tally.add_minima(slot.stream, minima);
            tally.add_level(level);
        }
    }
}

#[derive(Debug, Clone, Copy)]
struct Entry<'a> {
    arrival: usize,
    signer: Signer,
    slot: &'a Slot,
}

/// Returns those of one stream's slots whose intervals can be believed, each with its true level.
///
/// A slot that was signed twice, overlaps another or breaks the chain is left out. A commitment
/// counts only while every link back to the first has been seen, or the link could be anything.
fn sound_slots<'a>(stream: &[Entry<'a>]) -> Vec<(Entry<'a>, Option<Level>)> {
    let mut sound: Vec<(Entry<'a>, Option<Level>)> = Vec::new();
    let mut is_anchored = false;
    // The numbers of two runs say nothing of their order in time.
    let mut runs: Vec<&[Entry<'a>]> =
        stream.chunk_by(|a, b| b.slot.sequence - a.slot.sequence < Report::RUN_GAP).collect();
    runs.sort_by_key(|run| run[0].slot.interval.start);
    for versions in
        runs.iter().flat_map(|run| run.chunk_by(|a, b| a.slot.sequence == b.slot.sequence))
    {
        let [entry] = versions else { continue };
        let slot = entry.slot;
        let previous = sound.last().map(|(previous, _)| previous.slot);
        let follows = previous.filter(|previous| previous.sequence + 1 == slot.sequence);
        if previous.is_some_and(|previous| slot.interval.start < previous.interval.end)
            || follows.is_some_and(|previous| slot.later_link != Some(previous.next_link))
        {
            continue;
        }
        // A restart skips sequence numbers, but no link.
        is_anchored = (is_anchored || previous.is_none())
            && slot.later_link == previous.map(|previous| previous.next_link);
        sound.push((
            *entry,
            slot.lowest.map(|(_, level)| if is_anchored { level } else { Level::Linked }),
        ));
    }
    sound
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_run_with_lower_numbers_costs_the_earlier_none_of_its_minima() {
        let slots = [(7, 60), (70_000, 0)].map(|(sequence, start)| {
            let [start, end] = [start, start + 60].map(UnixTime::from_secs);
            let (interval, next_link) = (Interval { start, end }, Link::from_bytes([1; 32]));
            let (lowest, later_link) = (None, None);
            Slot { stream: 0, sequence, interval, fraction: 0.5, lowest, later_link, next_link }
        });
        let signer = Signer { key: PoolKey::from_bytes([1; 32]), listed: true };
        let entries = slots.each_ref().map(|slot| Entry { arrival: 0, signer, slot });
        let sound = sound_slots(&entries).into_iter().map(|(entry, _)| entry.slot.sequence);
        assert_eq!(sound.collect::<Vec<_>>(), [70_000, 7]);
    }
}
