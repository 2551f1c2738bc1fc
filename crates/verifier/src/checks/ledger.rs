//! The checks across reports: slots, the nonce chain, and headers used twice.

use std::collections::{BTreeMap, HashMap, HashSet};

use crate::{
    Blame, BlockId, Header, Interval, Link, MessageId, Report, SignedReport, Stream, VerifyError,
};

/// What is remembered of the first report in a slot.
#[derive(Debug)]
struct SlotHolder {
    id: MessageId,
    sequence: u64,
    parent: BlockId,
    interval: Interval,
    /// The link, unless it is the first on its parent.
    later_link: Option<Link>,
    next_link: Link,
}

impl SlotHolder {
    fn new(signed: &SignedReport) -> Self {
        let report = signed.report();
        let is_first = report.link == Link::first(report.parent, report.stream);
        Self {
            id: signed.id(),
            sequence: report.sequence,
            parent: report.parent,
            interval: report.interval,
            later_link: (!is_first).then_some(report.link),
            next_link: report.next_link(),
        }
    }

    /// Checks that `next` may be the nearest later report of the stream that is known.
    fn check_followed_by(&self, next: &Self) -> Result<(), VerifyError> {
        let sequence = self.sequence;
        if next.sequence - sequence >= Report::RUN_GAP {
            // Each run has its own clock, so their numbers say nothing of their order in time.
            let is_shared = self.interval.overlaps(next.interval);
            return if is_shared { Err(VerifyError::RunsOverlap { sequence }) } else { Ok(()) };
        }
        let link = (next.parent == self.parent).then_some(self.next_link);
        if next.sequence == sequence + 1 && next.later_link != link {
            return Err(VerifyError::BrokenLink { sequence });
        }
        if next.interval.start < self.interval.end {
            return Err(VerifyError::Overlap { sequence });
        }
        Ok(())
    }
}

/// What was seen on one parent block.
#[derive(Debug, Default)]
struct SeenOnBlock {
    messages: HashSet<MessageId>,
    /// The fingerprints of the headers that build on it.
    headers: HashSet<u64>,
    /// How many of those are weak shares.
    shares: usize,
}

/// An index of the reports seen on recent blocks, which finds those that conflict.
///
/// It holds no balances. Reports may come in any order.
#[derive(Debug, Default)]
pub struct Ledger {
    slots: HashMap<Stream, BTreeMap<u64, Box<SlotHolder>>>,
    blocks: HashMap<BlockId, SeenOnBlock>,
}

impl Ledger {
    /// Checks a report against those before it, and remembers it whatever the result.
    ///
    /// # Errors
    /// If it is a duplicate, takes a used slot, breaks the nonce chain, overlaps its neighbour
    /// or holds a header that an earlier report holds.
    pub fn record(&mut self, signed: &SignedReport) -> Result<(), VerifyError> {
        self.record_with(signed, signed.report().headers())
    }

    /// Like [`Ledger::record`], but remembers only these of the report's `headers`.
    pub(super) fn record_with<'a>(
        &mut self,
        signed: &SignedReport,
        headers: impl Iterator<Item = &'a Header>,
    ) -> Result<(), VerifyError> {
        let report = signed.report();
        if !self.blocks.entry(report.parent).or_default().messages.insert(signed.id()) {
            return Err(VerifyError::Duplicate);
        }
        let mut reuse = Ok(());
        for header in headers {
            let seen = self.blocks.entry(header.parent()).or_default();
            if seen.headers.insert(header.hash().fingerprint()) {
                seen.shares += usize::from(report.network.is_weak(header));
            } else {
                reuse = Err(VerifyError::HeaderReused { header: header.id() });
            }
        }
        self.record_slot(signed).and(reuse)
    }

    fn record_slot(&mut self, signed: &SignedReport) -> Result<(), VerifyError> {
        let Report { stream, sequence, .. } = *signed.report();
        let slots = self.slots.entry(stream).or_default();
        if slots.contains_key(&sequence) {
            return Err(VerifyError::Equivocation { stream: stream.index, sequence });
        }
        let entry = SlotHolder::new(signed);
        let before = slots.range(..sequence).next_back();
        let after = slots.range(sequence..).next();
        let faults = [
            before.and_then(|(_, before)| before.check_followed_by(&entry).err()),
            after.and_then(|(_, after)| entry.check_followed_by(after).err()),
        ];
        slots.insert(sequence, Box::new(entry));
        let worst = faults.into_iter().flatten().min_by_key(|fault| fault.blame() != Blame::Signer);
        worst.map_or(Ok(()), Err)
    }

    /// Returns the report that first took the slot of `report`.
    pub(super) fn holder_of_slot(&self, report: &Report) -> Option<MessageId> {
        Some(self.slots.get(&report.stream)?.get(&report.sequence)?.id)
    }

    pub(super) fn has_header(&self, header: &Header) -> bool {
        let seen = self.blocks.get(&header.parent());
        seen.is_some_and(|seen| seen.headers.contains(&header.hash().fingerprint()))
    }

    pub(super) fn has_message(&self, parent: BlockId, id: MessageId) -> bool {
        self.blocks.get(&parent).is_some_and(|seen| seen.messages.contains(&id))
    }

    pub(super) fn reports_on(&self, parent: BlockId) -> usize {
        self.blocks.get(&parent).map_or(0, |seen| seen.messages.len())
    }

    pub(super) fn shares_on(&self, parent: BlockId) -> usize {
        self.blocks.get(&parent).map_or(0, |seen| seen.shares)
    }

    /// Forgets everything on the parents that `keep` turns down.
    pub fn retain(&mut self, keep: impl Fn(BlockId) -> bool) {
        self.blocks.retain(|parent, _| keep(*parent));
        self.slots.retain(|_, slots| {
            slots.retain(|_, entry| self.blocks.contains_key(&entry.parent));
            !slots.is_empty()
        });
    }
}
