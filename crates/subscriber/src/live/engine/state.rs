//! All that the subscriber holds in memory, and what keeps its parts in step.

use std::collections::BTreeMap;

use hashbeat_verifier::internal::Supervisor;
use hashbeat_verifier::node::Status;
use hashbeat_verifier::{BlockId, Route, UnixTime, VerifyError};

use crate::Evidence;
use crate::evidence::BlockReports;
use crate::evidence::block_shares::BlockShares;
use crate::live::alerts::{self, Board};
use crate::live::chain::{BlockContents, ChainState, ChainUpdate};
use crate::live::clock::Moment;
use crate::live::config::Config;
use crate::live::error::StoreError;
use crate::live::event::{Alert, AlertKind, QueueId};
use crate::live::merged::{Endpoints, Ledger};
use crate::live::payments::Payments;
use crate::live::reports::{Kept, ReportPool, ReportSync, Source, View};
use crate::live::store::{Change, MergedChange, Pending, Store};
use crate::window::Tally;

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) chain: ChainState,
    pub(crate) reports: ReportPool,
    pub(crate) merged: Ledger,
    /// Only the writer changes the watches and the alerts.
    pub(crate) payments: Payments,
    pub(crate) alerts: Board,
    /// Why the last transaction failed, if it did.
    pub(crate) store_error: Option<String>,
    pub(crate) pending_deliveries: u64,
    /// For each queue whose last delivery failed, where it goes and why it failed.
    pub(super) failing_deliveries: BTreeMap<QueueId, (String, String)>,
    pub(super) supervisor: Supervisor,
    pub(super) pending: Pending,
    pub(super) is_review_due: bool,
    saved_read_in_part_at: Option<u64>,
}

impl State {
    /// Reads the store, and verifies its reports again against the chain as it was left.
    pub(super) fn load(
        store: &Store,
        config: &Config,
        network: bitcoin::Network,
        now: Moment,
    ) -> Result<Self, StoreError> {
        let mut chain = ChainState::new(network, config.retention_days);
        if let Some(tip) = store.tip()? {
            chain.advance(store.headers()?, tip, Vec::new());
        }
        let mut evidence = Evidence::new(chain.tree.to_blocks(), config.pools.clone());
        let totals = store.totals()?.into_iter();
        evidence
            .reports
            .extend(totals.map(|(parent, totals)| (parent, BlockReports::closed(totals))));
        let has_sources = !config.gossip.peers.is_empty() || !config.feeds.is_empty();
        let had_reports = evidence
            .reports
            .values()
            .any(|old| old.totals().tallies.iter().any(Tally::is_evidence));
        let sync = ReportSync::new(config.feeds.len(), has_sources || had_reports, now.steady);
        let mut reports = ReportPool::new(config.gossip.network, evidence, sync, now.wall);
        for (_, id) in store.report_ids(0, isize::MAX as usize)? {
            if let Some(bytes) = store.report(id)? {
                reports.restore(&bytes, &chain.tree, now.wall);
            }
        }
        reports.sync.resume(store.last_heard()?, store.read_in_part_at()?, now.steady);
        reports.equivocators = store.equivocations()?.into_iter().map(|(key, _)| key).collect();
        let merged = load_merged(store, config, &chain, &mut reports.evidence, now)?;
        let mut state = Self {
            saved_read_in_part_at: reports.sync.history.read_in_part_at,
            chain,
            reports,
            merged,
            payments: Payments::new(config.policy, store.watches()?),
            alerts: Board::default(),
            store_error: None,
            pending_deliveries: store.pending_deliveries()?,
            failing_deliveries: BTreeMap::new(),
            supervisor: Supervisor::default(),
            pending: Pending::default(),
            is_review_due: true,
        };
        state.advance_merged();
        Ok(state)
    }

    pub(crate) fn view(&self, now: Moment) -> View<'_> {
        let Self { chain, reports, merged, supervisor, .. } = self;
        View { chain, reports, merged, supervisor, now }
    }

    pub(super) fn receive(
        &mut self,
        bytes: &[u8],
        route: Route,
        source: Option<Source>,
        now: UnixTime,
    ) -> Result<(), VerifyError> {
        let kept = self.reports.receive(bytes, route, source, &self.chain.tree, now)?;
        self.save_history_status();
        self.save_report(kept);
        Ok(())
    }

    /// Takes the gossip node's status.
    pub(super) fn hear(&mut self, gossip: Status, now: Moment) {
        let sync = &mut self.reports.sync;
        sync.update(gossip, self.chain.is_current(now.steady), now.steady);
        if sync.are_reachable() && !sync.is_catching_up() {
            sync.last_heard = now.wall;
        }
        self.save_history_status();
    }

    fn save_history_status(&mut self) {
        let now = self.reports.sync.history.read_in_part_at;
        if std::mem::replace(&mut self.saved_read_in_part_at, now) != now {
            self.pending.push(Change::ReadInPartAt(now));
        }
    }

    fn save_report(&mut self, Kept { id, height, bytes, equivocation }: Kept) {
        if let Some((key, first)) = equivocation {
            self.pending.push(Change::Equivocation { key, first, second: bytes.clone() });
        }
        self.pending.push(Change::Report { id, height, bytes });
    }

    /// Moves to a new tip, and gives up what is stored from before `oldest`.
    pub(super) fn advance(&mut self, update: ChainUpdate, oldest: UnixTime, now: Moment) {
        let ChainUpdate { entries, tip, side_tips, lag } = update;
        self.pending.extend(entries.iter().map(|entry| Change::Header(Box::new(entry.clone()))));
        let (first, before) = (self.chain.tree.first_height(), self.chain.height());
        self.chain.advance(entries, tip, side_tips);
        self.payments.note_advance(&self.chain, first, before);
        self.pending.extend([Change::Tip(tip), Change::LastHeard(self.reports.sync.last_heard)]);
        for kept in self.reports.advance(&self.chain.tree, now.wall) {
            self.save_report(kept);
        }
        for (parent, height, totals) in self.reports.close_old_blocks(&self.chain.tree) {
            self.pending.push(Change::Totals { parent, height, totals });
        }
        self.advance_merged();
        self.pending.push(Change::Prune {
            reports_below: ReportPool::oldest_parent(&self.chain.tree),
            history_below: self.chain.height().saturating_sub(self.chain.kept),
            before: oldest,
        });
        self.reports.make_up_for(lag, now.steady);
        self.is_review_due = true;
    }

    fn advance_merged(&mut self) {
        let (old, closed) = self.merged.advance(&self.chain.tree, &mut self.reports.evidence);
        let totals = closed.into_iter().map(|(parent, height, totals)| MergedChange::Totals {
            parent,
            height,
            totals,
        });
        let forget = (!old.is_empty()).then_some(MergedChange::Forget(old));
        self.pending.extend(totals.chain(forget).map(Change::Merged));
    }

    /// Takes a block's transactions, and names its pool by its coinbase.
    pub(super) fn index_block(&mut self, id: BlockId, contents: &BlockContents) {
        self.is_review_due = true;
        let Evidence { pools, blocks, .. } = &mut self.reports.evidence;
        let Some(entry) = self.chain.index_block(id, contents, pools) else { return };
        if let Some((name, _)) = entry.coinbase.as_ref().and_then(|coinbase| coinbase.pool.as_ref())
            && let Some(index) = blocks.position(id)
        {
            blocks.set_miner(index, name);
        }
        self.pending.push(Change::Header(Box::new(entry)));
    }

    /// Brings the alerts up to date, and returns those that are to be announced.
    pub(super) fn review_alerts(&mut self, is_relay: bool, now: Moment) -> Vec<Alert> {
        let deliveries = self.failing_deliveries.values().map(|(origin, cause)| {
            Alert::new(
                AlertKind::Delivery,
                origin,
                format!("Events cannot reach {origin}: {cause}."),
            )
        });
        let store = (self.store_error.as_ref()).map(|error| {
            Alert::new(AlertKind::Store, "", format!("Nothing can be saved: {error}."))
        });
        let others = alerts::conditions(self.view(now), &self.payments.policy, is_relay);
        self.alerts.update(deliveries.chain(store).chain(others), now.steady)
    }
}

/// Counts the stored merge-mined shares, unless the merchant no longer follows Rootstock.
fn load_merged(
    store: &Store,
    config: &Config,
    chain: &ChainState,
    evidence: &mut Evidence,
    now: Moment,
) -> Result<Ledger, StoreError> {
    let endpoints = Endpoints::new(config.rootstock.len(), &store.rootstock_tips()?);
    let mut ledger = Ledger::new(endpoints, config.policy.pre_window);
    if !config.rootstock.is_empty() {
        let totals = store.merged_totals()?.into_iter();
        evidence
            .merged
            .extend(totals.map(|(parent, totals)| (parent, BlockShares::closed(totals))));
        for record in store.merged_headers()? {
            _ = ledger.add(record, &chain.tree, evidence, now.wall);
        }
    }
    Ok(ledger)
}
