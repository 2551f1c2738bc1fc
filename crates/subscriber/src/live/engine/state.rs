//! All that the subscriber holds in memory, and what keeps its parts in step.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use bitcoin::ScriptBuf;
use hashbeat_verifier::Supervisor;
use hashbeat_verifier::node::Status;
use hashbeat_verifier::{ChainParams, Route, UnixTime, VerifyError};

use crate::evidence::BlockReports;
use crate::evidence::block_shares::BlockShares;
use crate::live::alerts::{self, Board};
use crate::live::chain::{
    BlockContents, BlockRef, ChainState, ChainUpdate, Coinbase, Detail, HeaderEntry, TxIndex,
};
use crate::live::clock::Moment;
use crate::live::config::Config;
use crate::live::error::StoreError;
use crate::live::event::{Alert, AlertKind, OrderId};
use crate::live::invoice::InvoiceState;
use crate::live::merged::{Endpoints, Ledger};
use crate::live::orders::Book;
use crate::live::release::Judge;
use crate::live::reports::{HiddenBlocks, Incoming, ReportPool, ReportSync, Source, View};
use crate::live::store::{Census, Change, List, Pending, Store};
use crate::window::Tally;
use crate::{Evidence, Policy};

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) chain: ChainState,
    pub(crate) reports: ReportPool,
    pub(crate) merged: Ledger,
    pub(crate) policy: Policy,
    pub(crate) total_acceptable_loss: Option<f64>,
    /// Only the writer changes the book, the census and the alerts.
    pub(crate) book: Book,
    pub(crate) census: Census,
    /// Whether an invoice is on its way to the disk, and so not in the book yet.
    pub(super) is_adding_invoice: bool,
    /// The addresses that the transactions which were read from the mempool may pay.
    pub(super) new_scripts: HashSet<ScriptBuf>,
    /// When each invoice's `hashbeat wait` last asked, if that was just now.
    pub(super) waiters: HashMap<OrderId, Instant>,
    pub(crate) alerts: Board,
    /// Why the last transaction failed, if it did.
    pub(crate) store_error: Option<String>,
    pub(crate) pending_deliveries: u64,
    /// What the parts that talk to other servers find wrong, each under its own name.
    pub(super) edge_alerts: BTreeMap<String, Alert>,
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
        params: ChainParams,
        now: Moment,
    ) -> Result<Self, StoreError> {
        let mut chain = ChainState::new(params, config.retention_days, store.index_key()?);
        chain.scanned = store.scanned()?;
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
        let mut reports =
            ReportPool::new(config.gossip.network, evidence, sync, chain.date(now.wall));
        for (_, id) in store.report_ids(0, isize::MAX as usize)? {
            if let Some(bytes) = store.report(id)? {
                reports.restore(&bytes, &chain.tree, now.wall);
            }
        }
        reports.sync.resume(store.last_heard()?, store.read_in_part_at()?, now.steady);
        reports.hidden = store.setting(HiddenBlocks::SETTING)?;
        reports.equivocators = store.equivocations()?.into_iter().map(|(key, _)| key).collect();
        let merged = load_merged(store, config, &chain, &mut reports.evidence)?;
        let mut state = Self {
            saved_read_in_part_at: reports.sync.history.read_in_part_at,
            chain,
            reports,
            merged,
            policy: config.policy,
            total_acceptable_loss: config.total_acceptable_loss,
            book: Book::of(store.orders(&store.unarchived()?)?),
            census: store.census()?,
            is_adding_invoice: false,
            new_scripts: HashSet::new(),
            waiters: HashMap::new(),
            alerts: Board::default(),
            store_error: None,
            pending_deliveries: store.pending_deliveries()?,
            edge_alerts: BTreeMap::new(),
            supervisor: Supervisor::default(),
            pending: Pending::default(),
            is_review_due: true,
        };
        state.advance_merged();
        // The pool list may be another than when these blocks were read.
        for (block, digests, coinbase) in store.digests()? {
            state.take_digests(block, digests, coinbase.as_deref());
        }
        Ok(state)
    }

    /// Returns the judge of payments as of `now`.
    pub(crate) fn judge(&self, now: Moment) -> Judge<'_> {
        Judge::new(self.view(now), &self.policy, self.total_acceptable_loss, &self.book)
    }

    pub(crate) fn view(&self, now: Moment) -> View<'_> {
        let Self { chain, reports, merged, supervisor, .. } = self;
        View { chain, reports, merged, supervisor, now }
    }

    pub(super) fn receive(
        &mut self,
        report: Incoming<'_>,
        route: Route,
        source: Option<Source>,
        now: UnixTime,
    ) -> Result<(), VerifyError> {
        let received = self.reports.receive(report, route, source, &self.chain.tree, now);
        self.reports.missed_by_clock |= matches!(received, Err(VerifyError::FromTheFuture { .. }))
            && self.chain.is_clock_wrong(now);
        let kept = received?;
        self.save_history_status();
        self.pending.push(Change::Report(kept));
        Ok(())
    }

    /// Takes the gossip node's status.
    pub(super) fn hear(&mut self, gossip: Status, now: Moment) {
        if self.reports.missed_by_clock && self.chain.trusted_time(now).is_some() {
            self.reports.missed_by_clock = false;
            self.reports.sync.start_over(now.steady);
        }
        let sync = &mut self.reports.sync;
        sync.update(gossip, self.chain.is_current(now.steady), now.steady);
        if sync.are_reachable() && !sync.is_catching_up() {
            sync.last_heard = self.chain.date(now.wall);
        }
        self.save_history_status();
        if std::mem::take(&mut self.reports.hidden.is_unsaved) {
            let hidden = serde_json::json!(self.reports.hidden);
            self.pending.push(Change::Setting(HiddenBlocks::SETTING, hidden));
        }
    }

    fn save_history_status(&mut self) {
        let now = self.reports.sync.history.read_in_part_at;
        if std::mem::replace(&mut self.saved_read_in_part_at, now) != now {
            self.pending.push(Change::ReadInPartAt(now));
        }
    }

    /// Moves to a new tip, and gives up what is stored of blocks that are now too deep.
    pub(super) fn advance(&mut self, update: ChainUpdate, now: Moment) {
        let ChainUpdate { entries, tip, side_tips, lag } = update;
        self.pending.extend(entries.iter().map(|entry| Change::Header(Box::new(entry.clone()))));
        self.chain.advance(entries, tip, side_tips);
        self.pending.extend(self.chain.scanned.map(Change::Scanned));
        self.pending.extend([Change::Tip(tip), Change::LastHeard(self.reports.sync.last_heard)]);
        let kept = self.reports.advance(&self.chain.tree, now.wall);
        self.pending.extend(kept.into_iter().map(Change::Report));
        for (parent, totals) in self.reports.close_old_blocks(&self.chain.tree) {
            self.pending.push(Change::Totals(parent, totals));
        }
        self.advance_merged();
        self.pending.push(Change::Prune {
            reports_below: ReportPool::oldest_parent(&self.chain.tree),
            digests_below: TxIndex::lowest(self.chain.height()),
            history_below: self.chain.height().saturating_sub(self.chain.kept),
        });
        self.reports.make_up_for(lag, now.steady);
        self.is_review_due = true;
    }

    fn advance_merged(&mut self) {
        let (old, closed) = self.merged.advance(&self.chain.tree, &mut self.reports.evidence);
        let totals = closed.into_iter().map(|(block, totals)| Change::MergedTotals(block, totals));
        self.pending.extend(totals.chain(old.into_iter().map(Change::ForgetMerged)));
    }

    /// Takes a recent block's transactions, unless it has them.
    pub(super) fn index_block(&mut self, block: BlockRef, contents: &BlockContents) {
        if self.chain.transactions.has(block.id)
            || block.height < TxIndex::lowest(self.chain.height())
        {
            return;
        }
        let (digests, coinbase) =
            (self.chain.transactions.digests(&contents.txids), contents.coinbase.clone());
        if let Some(entry) = self.take_digests(block, digests.clone(), coinbase.as_deref()) {
            self.pending.push(Change::Header(Box::new(entry)));
        }
        self.pending.push(Change::Digests { block, digests, coinbase });
        self.is_review_due = true;
    }

    /// Names the block's pool by its coinbase, and returns its header with that name.
    pub(super) fn take_digests(
        &mut self,
        block: BlockRef,
        digests: Vec<u64>,
        coinbase: Option<&[u8]>,
    ) -> Option<HeaderEntry> {
        let Evidence { pools, blocks, .. } = &mut self.reports.evidence;
        self.chain.transactions.insert(block, digests, coinbase);
        let (coinbase, known) = (Coinbase::read(coinbase?, pools), self.chain.tree.get(block.id)?);
        if let Some(((name, _), index)) = coinbase.pool.as_ref().zip(blocks.position(block.id)) {
            blocks.set_miner(index, name);
        }
        let entry = HeaderEntry { coinbase: Some(coinbase), ..known.clone() };
        self.chain.tree.insert(entry.clone());
        Some(entry)
    }

    pub(crate) fn has_expired_invoices(&self) -> bool {
        self.census.count(List::Invoices, Some(InvoiceState::Expired)) > 0
    }

    /// Returns how much of a new block must be read for the orders, if any.
    pub(super) fn needed_detail(&self) -> Option<Detail> {
        if self.is_adding_invoice || self.book.has_invoices() || self.has_expired_invoices() {
            return Some(Detail::Whole);
        }
        self.book
            .tracker
            .iter()
            .any(|(_, facts)| facts.is_awaited(&self.chain))
            .then_some(Detail::Txids)
    }

    /// Returns the settled height, if it has fallen so far that an archived order must come back.
    pub(super) fn uncovered_height(&self) -> Option<u64> {
        Some(self.chain.settled_height()).filter(|height| *height < self.census.archived_at)
    }

    /// Notes that an invoice's `hashbeat wait` has asked, and forgets those that did not in `lasts`.
    pub(super) fn note_waiter(&mut self, id: &OrderId, now: Instant, lasts: Duration) {
        self.waiters.retain(|_, at| now - *at < lasts);
        self.waiters.insert(id.clone(), now);
    }

    /// Notes that a block has been searched, if it is the next of the best chain.
    pub(super) fn note_scanned(&mut self, block: BlockRef) {
        let is_next = self.chain.scanned.is_some_and(|scanned| scanned + 1 == block.height);
        if is_next && self.chain.is_on_best_chain(block) {
            self.chain.scanned = Some(block.height);
            self.pending.push(Change::Scanned(block.height));
            self.is_review_due = true;
        }
    }

    /// Brings the alerts up to date, and returns those that are to be announced.
    pub(super) fn review_alerts(&mut self, is_relay: bool, now: Moment) -> Vec<Alert> {
        let store = (self.store_error.as_ref()).map(|error| {
            Alert::new(AlertKind::Store, "", format!("Nothing can be saved: {error}."))
        });
        let others = alerts::conditions(self.view(now), &self.policy, is_relay);
        self.alerts
            .update(self.edge_alerts.values().cloned().chain(store).chain(others), now.steady)
    }
}

/// Counts the stored merge-mined shares, unless the merchant no longer follows Rootstock.
fn load_merged(
    store: &Store,
    config: &Config,
    chain: &ChainState,
    evidence: &mut Evidence,
) -> Result<Ledger, StoreError> {
    let endpoints = Endpoints::new(config.rootstock.len(), &store.rootstock_tips()?);
    let mut ledger = Ledger::new(endpoints, config.policy.pre_window);
    if !config.rootstock.is_empty() {
        let totals = store.merged_totals()?.into_iter();
        evidence
            .merged
            .extend(totals.map(|(parent, totals)| (parent, BlockShares::closed(totals))));
        for record in store.merged_headers()? {
            // Its time was checked when it came, and the clock may be wrong by now.
            let time = record.share.time();
            _ = ledger.add(record, None, &chain.tree, evidence, time);
        }
    }
    Ok(ledger)
}
