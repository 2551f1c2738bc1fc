//! All of the invoices, indexed so that a block or a review costs no more for the idle ones.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::time::Duration;

use bitcoin::{Script, ScriptBuf};
use hashbeat_verifier::UnixTime;

use super::record::{InvoiceRecord, total};
use super::request::InvoiceRequest;
use super::review::{self, InvoiceTransition};
use crate::live::chain::{BlockRef, ChainState, SEARCH_DEPTH};
use crate::live::invoice::{Invoice, InvoiceState};
use crate::live::payments::{Judge, ReleaseCheck};

/// The mempool is still read this long after the last invoice, since starting again is costly.
const MEMPOOL_LINGERS: Duration = Duration::from_secs(86_400);

#[derive(Debug, Default)]
pub(crate) struct Invoices {
    /// Whether a release is delivered by a webhook. If not, it counts as delivered at once.
    has_receiver: bool,
    /// Each as it is in the store.
    all: HashMap<String, InvoiceRecord>,
    /// Oldest first.
    by_script: HashMap<ScriptBuf, Vec<String>>,
    by_age: BTreeSet<(u64, String)>,
    /// Those that have an output, or await a backfill.
    active: BTreeSet<String>,
    /// Those that are not closed or announced as expired, by their expiry.
    expiring: BTreeSet<(u64, String)>,
    /// How many are not released, expired or cancelled.
    open: usize,
}

impl Invoices {
    pub(crate) fn new(has_receiver: bool, mut records: Vec<InvoiceRecord>) -> Self {
        let mut invoices = Self { has_receiver, ..Self::default() };
        records.sort_by_key(|record| record.created_ms);
        for record in records {
            invoices.insert(record);
        }
        invoices
    }

    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }

    pub(crate) fn insert(&mut self, record: InvoiceRecord) {
        let id = &record.id;
        if self.unindex(id).is_none() {
            self.by_script.entry(record.script.clone()).or_default().push(id.clone());
        }
        self.by_age.insert((record.created_ms, id.clone()));
        if !record.is_cancelled && (!record.outputs.is_empty() || record.needs_backfill) {
            self.active.insert(id.clone());
        }
        let is_over = record.told.state == InvoiceState::Expired
            || (record.is_closed && !record.outputs.is_empty());
        if let Some(expiry) = record.expires_ms.filter(|_| !is_over && !record.is_cancelled) {
            self.expiring.insert((expiry, id.clone()));
        }
        self.open += usize::from(is_open(&record));
        self.all.insert(id.clone(), record);
    }

    pub(crate) fn remove(&mut self, id: &str) {
        let Some(record) = self.unindex(id) else { return };
        let others = self.by_script.entry(record.script.clone()).or_default();
        others.retain(|other| other != id);
        if others.is_empty() {
            self.by_script.remove(&record.script);
        }
    }

    fn unindex(&mut self, id: &str) -> Option<InvoiceRecord> {
        let record = self.all.remove(id)?;
        self.by_age.remove(&(record.created_ms, id.to_owned()));
        self.active.remove(id);
        self.expiring.remove(&(record.expires_ms.unwrap_or(0), id.to_owned()));
        self.open -= usize::from(is_open(&record));
        Some(record)
    }

    pub(crate) fn get(&self, id: &str) -> Option<&InvoiceRecord> {
        self.all.get(id).filter(|record| !record.is_cancelled)
    }

    /// Returns those that are not cancelled, newest first.
    pub(crate) fn newest_first(&self) -> impl Iterator<Item = &InvoiceRecord> {
        self.by_age.iter().rev().filter_map(|(_, id)| self.get(id))
    }

    /// Returns the invoices of an address, oldest first.
    pub(super) fn paid_to(&self, script: &Script) -> impl Iterator<Item = &InvoiceRecord> {
        self.by_script.get(script).into_iter().flatten().map(|id| &self.all[id])
    }

    pub(super) fn active(&self) -> impl Iterator<Item = &InvoiceRecord> {
        self.active.iter().map(|id| &self.all[id])
    }

    pub(super) fn expired_by(&self, time: UnixTime) -> impl Iterator<Item = &InvoiceRecord> {
        self.expiring.range(..(time.to_millis(), String::new())).map(|(_, id)| &self.all[id])
    }

    /// Returns the addresses of the invoices that were made at `time` or later.
    pub(crate) fn scripts_since(&self, time: UnixTime) -> impl Iterator<Item = &Script> {
        self.by_age.range((time.to_millis(), String::new())..).map(|(_, id)| &*self.all[id].script)
    }

    /// Returns the invoice that a request repeats, with the request's limit if that is stricter.
    /// Without a label nothing tells a retry from a second order, so it is taken for one.
    pub(crate) fn repeated_by(&self, request: &InvoiceRequest) -> Option<InvoiceRecord> {
        let is_same = |record: &&InvoiceRecord| {
            !record.is_cancelled
                && record.label.is_some()
                && (&record.label, record.amount) == (&request.label, request.amount)
        };
        let mut record = self.paid_to(&request.address.script_pubkey()).find(is_same)?.clone();
        record.limit.add(request.risk_limit);
        Some(record)
    }

    /// Returns what must be kept of a cancelled invoice, if anything.
    pub(crate) fn cancelled(record: &InvoiceRecord) -> Option<InvoiceRecord> {
        record.was_released.then(|| InvoiceRecord { is_cancelled: true, ..record.clone() })
    }

    pub(crate) fn wants_mempool(&self, now: UnixTime) -> bool {
        let newest = self.by_age.last().map(|(created, _)| UnixTime::from_millis(*created));
        self.open > 0 || newest.is_some_and(|created| now.since(created) < MEMPOOL_LINGERS)
    }

    /// Returns the invoices that await a backfill, and the height that it must start at.
    pub(crate) fn to_backfill(&self) -> Option<(Vec<String>, u64)> {
        let waiting = || self.active().filter(|record| record.needs_backfill);
        let first = waiting().map(|record| record.first_height).min()?;
        Some((waiting().map(|record| record.id.clone()).collect(), first))
    }

    /// Tells whether the scan has passed blocks that count for a new invoice.
    pub(crate) fn has_missed_blocks(record: &InvoiceRecord, chain: &ChainState) -> bool {
        chain.has_source && chain.scanned.is_some_and(|scanned| scanned >= record.first_height)
    }

    /// Takes their blocks from the outputs at these heights, and returns their invoices.
    pub(crate) fn forget_blocks(&mut self, heights: &Range<u64>) -> Vec<InvoiceRecord> {
        let forget = |record: &mut InvoiceRecord| {
            let blocks = record.outputs.iter_mut().map(|output| &mut output.block);
            let forgotten =
                blocks.filter_map(|block| block.take_if(|block| heights.contains(&block.height)));
            (forgotten.count() > 0).then(|| record.clone())
        };
        self.all.values_mut().filter_map(forget).collect()
    }

    /// Returns each confirmed output's block, and its part of its invoice's worth.
    pub(crate) fn worths<'a>(
        &'a self,
        chain: &'a ChainState,
    ) -> impl Iterator<Item = (BlockRef, f64)> {
        self.active().flat_map(move |record| {
            record.outputs.iter().filter(|output| !output.is_late).filter_map(move |output| {
                let part = output.amount.to_sat() as f64 / record.amount.to_sat() as f64;
                Some((output.best_block(chain)?, record.worth * part.min(1.0)))
            })
        })
    }

    /// Returns the invoices made before `oldest` whose outputs no new invoice could count again.
    pub(crate) fn past_retention(&self, oldest: UnixTime, chain: &ChainState) -> Vec<String> {
        let is_recent = |block: BlockRef| chain.depth(block) <= SEARCH_DEPTH as u64;
        let is_done = |record: &&InvoiceRecord| {
            record.expires_ms.is_none_or(|expiry| expiry < oldest.to_millis())
                && !record.outputs.iter().any(|output| {
                    output.in_mempool || output.best_block(chain).is_some_and(is_recent)
                })
        };
        let old =
            self.by_age.range(..(oldest.to_millis(), String::new())).map(|(_, id)| &self.all[id]);
        old.filter(is_done).map(|record| record.id.clone()).collect()
    }

    /// Returns the answer as of now, which may be ahead of what has been announced.
    pub(crate) fn answer(judge: &Judge<'_>, record: &InvoiceRecord) -> Invoice {
        review::answer(judge, &mut record.clone())
    }

    /// Returns what it takes to bring every invoice up to date.
    pub(crate) fn review_all(&self, judge: &Judge<'_>) -> Vec<InvoiceTransition> {
        if judge.health.is_err() {
            return Vec::new();
        }
        let unpaid =
            self.expired_by(judge.view.now.wall).filter(|record| !self.active.contains(&record.id));
        let change = |record: &InvoiceRecord| {
            let transition = review::review(judge, self.has_receiver, record.clone());
            (transition.record != *record).then_some(transition)
        };
        self.active()
            .filter(|record| !is_settled(judge, record))
            .chain(unpaid)
            .filter_map(change)
            .collect()
    }

    /// Tells whether an invoice's announced release may still go out.
    pub(crate) fn check_release(&self, judge: &Judge<'_>, id: &str) -> ReleaseCheck<Invoice> {
        let Some(record) = self.get(id) else { return ReleaseCheck::Lapsed(None) };
        let answer = Self::answer(judge, record);
        let is_announced = answer.state == record.told.state || is_settled(judge, record);
        match answer.state {
            InvoiceState::Unknown => ReleaseCheck::Undecided,
            _ if !is_announced => ReleaseCheck::Undecided,
            InvoiceState::Release => ReleaseCheck::Holds,
            _ => ReleaseCheck::Lapsed(Some(answer.into())),
        }
    }

    /// Returns an invoice once its release has been delivered.
    pub(crate) fn delivered(&self, judge: &Judge<'_>, id: &str) -> Option<InvoiceRecord> {
        let mut record = self.get(id)?.clone();
        review::grant(judge, &mut record);
        Some(record)
    }
}

fn is_open(record: &InvoiceRecord) -> bool {
    !record.is_cancelled
        && !matches!(record.told.state, InvoiceState::Release | InvoiceState::Expired)
}

fn is_settled(judge: &Judge<'_>, record: &InvoiceRecord) -> bool {
    let buried = record.outputs.iter().filter(|output| {
        output.release.is_released
            && !output.is_late
            && output.block.is_some_and(|block| judge.is_buried(block))
    });
    record.told.state == InvoiceState::Release && total(buried) >= record.amount.to_sat()
}
