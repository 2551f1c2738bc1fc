//! Checking reports, counting them, and noting the faults of their signers.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use hashbeat_verifier::{
    Admitted, BlockId, ChainView, Decoded, Gate, MessageId, Network, PoolKey, Report, Route,
    UnixTime, VerifyError,
};

use super::hidden_blocks::HiddenBlocks;
use super::history_status::Source;
use super::receipts::Receipts;
use super::sync_status::ReportSync;
use crate::evidence::{BlockReports, BlockTotals};
use crate::live::chain::{BlockRef, HeaderTree, Lag};
use crate::{Evidence, PoolList};

/// Gossip that resumes after this long has left reports out, which catch-up then fetches.
const GAP: Duration = Duration::from_secs(120);
const GAP_FILLED: Duration = Duration::from_secs(60);
const MAX_FAULTY_KEYS: usize = 100;
/// How many reports on unknown blocks the gate is sure to keep until their block comes.
const SURE_TO_WAIT: u64 = 256;

/// A report's bytes, and what they decode to.
pub(crate) type Incoming<'a> = (&'a [u8], Result<Decoded<'a>, VerifyError>);

/// A report that now counts, and is to be stored.
#[derive(Debug, Clone)]
pub(crate) struct Kept {
    pub(crate) id: MessageId,
    /// Its parent's height.
    pub(crate) height: u64,
    pub(crate) bytes: Vec<u8>,
    /// Its key and the report that took its slot first, if the two are the first proof against it.
    pub(crate) equivocation: Option<(PoolKey, MessageId)>,
}

#[derive(Debug)]
pub(crate) struct ReportPool {
    pub(crate) evidence: Evidence,
    pub(crate) sync: ReportSync,
    /// How many reports were accepted, and refused for each reason, since the start.
    pub(crate) outcomes: BTreeMap<&'static str, u64>,
    pub(crate) receipts: Receipts,
    pub(crate) equivocators: BTreeSet<PoolKey>,
    /// Keys whose reports claimed the same time twice, with the parent on which they last did.
    pub(crate) overlapping: BTreeMap<PoolKey, BlockId>,
    pub(crate) hidden: HiddenBlocks,
    /// Whether a wrong clock has had reports refused, which are yet to be asked for again.
    pub(crate) missed_by_clock: bool,
    /// Where the latest report ends, and when one last came after a gap.
    heard_until: UnixTime,
    resumed_at: UnixTime,
    gate: Gate,
    network: Network,
    topic: String,
    /// How many reports named an unknown block since the last new one.
    orphans: u64,
    /// The reports that peers may still offer, each with its parent's height.
    held: HashMap<MessageId, u64>,
}

impl ReportPool {
    pub(crate) fn new(
        network: Network,
        evidence: Evidence,
        sync: ReportSync,
        now: UnixTime,
    ) -> Self {
        Self {
            gate: Gate::new(network, evidence.pools.current_keys(now)),
            topic: network.topic(),
            network,
            hidden: HiddenBlocks::default(),
            orphans: 0,
            missed_by_clock: false,
            heard_until: UnixTime::default(),
            resumed_at: UnixTime::default(),
            evidence,
            sync,
            outcomes: BTreeMap::new(),
            receipts: Receipts::default(),
            equivocators: BTreeSet::new(),
            overlapping: BTreeMap::new(),
            held: HashMap::new(),
        }
    }

    /// Goes over to another pool list, and fetches again what its new keys may have had refused.
    pub(crate) fn set_pools(&mut self, pools: PoolList, now: UnixTime) {
        self.gate.set_listed(pools.current_keys(now));
        self.evidence.set_pools(pools);
        self.sync.read_again();
    }

    /// Verifies a stored report again, and counts it.
    pub(crate) fn restore(&mut self, bytes: &[u8], tree: &HeaderTree, now: UnixTime) {
        if let Ok(admitted) = self.gate.admit(bytes, Route::Store, tree, now) {
            self.count(&admitted, tree, now);
        }
    }

    pub(crate) fn receive(
        &mut self,
        (bytes, decoded): Incoming<'_>,
        route: Route,
        source: Option<Source>,
        tree: &HeaderTree,
        now: UnixTime,
    ) -> Result<Kept, VerifyError> {
        let result = decoded.and_then(|report| self.gate.admit_decoded(report, route, tree, now));
        match (&result, source.filter(|_| route == Route::CatchUp)) {
            (Ok(Admitted { report, .. }), Some(source)) if self.evidence.is_evidence(report) => {
                let height = tree.tip().map_or(0, |tip| tip.height);
                self.sync.history.fetched(source, report.signed().id(), height);
            }
            (Err(VerifyError::Duplicate), Some(source)) => {
                self.sync.history.offered(source, MessageId::new(&self.topic, bytes));
            }
            // The gate has checked its signature and its work, and keeps it until its parent comes.
            (Err(VerifyError::UnknownParent { .. }), _) => {
                self.orphans += 1;
                if let Ok(report) = Report::decode(bytes, self.network) {
                    self.note_hidden_blocks(&report, route, tree, now);
                }
            }
            _ => {}
        }
        match &result {
            Ok(admitted) => self.note_hidden_blocks(admitted.report.report(), route, tree, now),
            Err(error) => self.receipts.refuse(bytes, self.network, error, now),
        }
        let result = result.map(|admitted| self.keep(&admitted, tree, now));
        let outcome = result.as_ref().map_or_else(VerifyError::code, |_| "accepted");
        *self.outcomes.entry(outcome).or_default() += 1;
        result
    }

    fn note_hidden_blocks(
        &mut self,
        report: &Report,
        route: Route,
        tree: &HeaderTree,
        now: UnixTime,
    ) {
        if self.evidence.pools.vouches_for(report.stream.key, now) {
            self.hidden.note(report, route, tree, now);
        }
    }

    /// Returns for how many seconds no report has come, or for ever while a gap is being filled.
    pub(crate) fn unheard(&self, now: UnixTime) -> f64 {
        if (self.resumed_at..self.resumed_at + GAP_FILLED).contains(&now) {
            return f64::INFINITY;
        }
        now.since(self.heard_until).as_secs_f64()
    }

    pub(crate) fn has(&self, id: MessageId) -> bool {
        self.held.contains_key(&id)
    }

    /// Returns the height of the report's parent.
    fn count(&mut self, admitted: &Admitted, tree: &HeaderTree, now: UnixTime) -> u64 {
        let height = tree.get(admitted.report.report().parent).map_or(0, |parent| parent.height);
        self.evidence.add(&admitted.report);
        if self.evidence.is_evidence(&admitted.report) {
            self.sync.are_expected = true;
            let interval = admitted.report.report().interval;
            if interval.start.since(self.heard_until) > GAP && self.sync.gossip.peers > 0 {
                self.resumed_at = now;
            }
            // The times in a report are free, but nobody mines on a block once two more have come.
            let later = tree.best().get((height + 2).saturating_sub(tree.first_height()) as usize);
            let left_at =
                later.and_then(|id| tree.get(*id)).map(|it| it.arrival.unwrap_or(it.header.time()));
            self.heard_until =
                self.heard_until.max(interval.end.min(now).min(left_at.unwrap_or(now)));
        }
        self.held.insert(admitted.report.signed().id(), height);
        height
    }

    fn keep(&mut self, admitted: &Admitted, tree: &HeaderTree, now: UnixTime) -> Kept {
        let height = self.count(admitted, tree, now);
        let signed = admitted.report.signed();
        let key = signed.report().stream.key;
        let is_shared = self.receipts.accept(signed, now);
        if (is_shared || matches!(admitted.fault, Some(VerifyError::Overlap { .. })))
            && self.overlapping.len() < MAX_FAULTY_KEYS
        {
            self.overlapping.insert(key, signed.report().parent);
        }
        let is_first_proof = |_: &MessageId| {
            self.equivocators.len() < MAX_FAULTY_KEYS && self.equivocators.insert(key)
        };
        let equivocation = admitted.rival.filter(is_first_proof).map(|first| (key, first));
        Kept { id: signed.id(), height, bytes: signed.as_bytes().to_vec(), equivocation }
    }

    /// Has reports fetched again that may have been refused for want of the new blocks.
    pub(crate) fn make_up_for(&mut self, lag: Lag, now: Instant) {
        match (lag, std::mem::take(&mut self.orphans)) {
            (Lag::WasAway, _) | (Lag::IsLate, 1..) => self.sync.start_over(now),
            (_, orphans) if orphans > SURE_TO_WAIT => self.sync.read_again(),
            _ => {}
        }
    }

    /// Moves to the tree's new tip, and returns the reports that waited for its blocks.
    pub(crate) fn advance(&mut self, tree: &HeaderTree, now: UnixTime) -> Vec<Kept> {
        self.evidence.set_blocks(tree.to_blocks(), Route::CatchUp.max_age() as usize + 1);
        let oldest = Self::oldest_parent(tree);
        self.held.retain(|_, height| *height >= oldest);
        let is_recent = |age| age <= Route::Gossip.max_age();
        self.overlapping.retain(|_, parent| tree.age(*parent).is_some_and(is_recent));
        let admitted = self.gate.advance(tree, now);
        admitted.iter().map(|admitted| self.keep(admitted, tree, now)).collect()
    }

    /// Returns the height of the oldest block on which peers accept reports.
    pub(crate) fn oldest_parent(tree: &HeaderTree) -> u64 {
        tree.tip().map_or(0, |tip| tip.height).saturating_sub(Route::CatchUp.max_age().into())
    }

    /// Keeps only the totals of the reports on older blocks. Returns those that are new.
    pub(crate) fn close_old_blocks(&mut self, tree: &HeaderTree) -> Vec<(BlockRef, BlockTotals)> {
        let oldest = Self::oldest_parent(tree);
        let mut closed = Vec::new();
        self.evidence.reports.retain(|parent, reports| {
            let Some(entry) = tree.get(*parent) else { return false };
            if !reports.is_closed && entry.height < oldest {
                let totals = reports.totals().clone();
                *reports = BlockReports::closed(totals.clone());
                closed.push((BlockRef { id: *parent, height: entry.height }, totals));
            }
            true
        });
        closed
    }
}
