//! The node's knowledge of blocks and reports, kept in step with the store.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hashbeat_verifier::{
    Admitted, BlockId, ChainView, Gate, MessageId, PoolKey, Route, Txid, UnixTime, VerifyError,
};

use super::Config;
use super::health::{self, NodeReport, Problem};
use super::sources::Sources;
use super::store::{Change, Store, StoreError};
use super::tree::{Coinbase, Entry, Tree};
use super::tx_index::TxIndex;
use super::unsaved::Unsaved;
use crate::evidence::page::Page;
use crate::verdict::Case;
use crate::{Error, Evidence, Policy, Verdict};

/// The fewest headers kept: a difficulty period before the oldest block that reports may be on.
pub(super) const LEAST_HEADERS: u64 = 2016 + Route::CatchUp.max_age() as u64 + 1;
const MAX_FAULTY_KEYS: usize = 100;

#[derive(Debug)]
pub(super) struct Book {
    pub(super) store: Store,
    pub(super) tree: Tree,
    pub(super) evidence: Evidence,
    pub(super) transactions: TxIndex,
    pub(super) node: NodeReport,
    pub(super) sources: Sources,
    /// When reports could last have come, with none missing.
    pub(super) last_heard: UnixTime,
    /// How many reports were accepted, and refused for each reason, since the start.
    pub(super) outcomes: BTreeMap<&'static str, u64>,
    pub(super) equivocators: BTreeSet<PoolKey>,
    /// Keys whose reports claimed the same time twice, with the parent on which they last did.
    pub(super) overlapping: BTreeMap<PoolKey, BlockId>,
    pub(super) store_error: Option<String>,
    pub(super) is_relay: bool,
    pub(super) retention: Duration,
    gate: Gate,
    kept_blocks: u64,
    unsaved: Unsaved,
}

impl Book {
    /// Opens the store, and verifies its reports again against the chain as it was left.
    pub(super) fn open(
        config: &Config,
        network: bitcoin::Network,
        now: UnixTime,
    ) -> Result<Self, StoreError> {
        let store = Store::open(&config.data_dir.join("hashbeat.sqlite"), config.gossip.network)?;
        let kept_blocks = (144 * u64::from(config.retention_days)).max(LEAST_HEADERS);
        let mut tree = Tree::new(network);
        for entry in store.headers()? {
            tree.insert(entry);
        }
        if let Some(tip) = store.tip()? {
            tree.set_tips(tip, Vec::new(), kept_blocks);
        }
        let mut evidence = Evidence::new(tree.to_blocks(), config.pools.clone());
        evidence
            .pages
            .extend(store.sums()?.into_iter().map(|(parent, sums)| (parent, Page::closed(sums))));
        let mut gate = Gate::new(config.gossip.network, config.pools.current_keys(now));
        for (_, id) in store.report_ids(0, isize::MAX as usize)? {
            if let Some(bytes) = store.report(id)?
                && let Ok(admitted) = gate.admit(&bytes, Route::Store, &tree, now)
            {
                evidence.add(&admitted.report);
            }
        }
        let has_sources = !config.gossip.peers.is_empty() || !config.feeds.is_empty();
        let expects_reports = has_sources || !evidence.pages.is_empty();
        Ok(Self {
            sources: Sources::new(config.feeds.len(), expects_reports, Instant::now()),
            last_heard: store.last_heard()?,
            equivocators: store.equivocations()?.into_iter().map(|(key, _)| key).collect(),
            store,
            tree,
            evidence,
            transactions: TxIndex::default(),
            node: NodeReport { result: Err(Problem::Starting), at: None },
            outcomes: BTreeMap::new(),
            overlapping: BTreeMap::new(),
            store_error: None,
            is_relay: config.relay_only,
            retention: Duration::from_secs(86_400 * u64::from(config.retention_days)),
            gate,
            kept_blocks,
            unsaved: Unsaved::default(),
        })
    }

    pub(super) fn receive(
        &mut self,
        bytes: &[u8],
        route: Route,
        now: UnixTime,
    ) -> Result<(), VerifyError> {
        let result =
            self.gate.admit(bytes, route, &self.tree, now).map(|admitted| self.keep(&admitted));
        let outcome = result.as_ref().map_or_else(VerifyError::code, |()| "accepted");
        *self.outcomes.entry(outcome).or_default() += 1;
        if self.unsaved.has_full_batch() && self.store_error.is_none() {
            _ = self.commit(&[], now);
        }
        result
    }

    fn keep(&mut self, admitted: &Admitted) {
        let signed = admitted.report.signed();
        let report = admitted.report.report();
        self.evidence.add(&admitted.report);
        self.sources.expect_reports();
        let key = report.stream.key;
        let bytes = signed.as_bytes().to_vec();
        if let Some(first) = admitted.rival.and_then(|rival| self.report(rival))
            && self.equivocators.len() < MAX_FAULTY_KEYS
            && self.equivocators.insert(key)
        {
            self.unsaved.push(Change::Equivocation { key, first, second: bytes.clone() });
        }
        if matches!(admitted.fault, Some(VerifyError::Overlap { .. }))
            && self.overlapping.len() < MAX_FAULTY_KEYS
        {
            self.overlapping.insert(key, report.parent);
        }
        let height = self.tree.get(report.parent).map_or(0, |parent| parent.height);
        self.unsaved.push(Change::Report { id: signed.id(), height, bytes });
    }

    pub(super) fn report(&self, id: MessageId) -> Option<Vec<u8>> {
        self.unsaved.report(id).map(<[u8]>::to_vec).or_else(|| self.store.report(id).ok()?)
    }

    /// Adds headers and moves to a new tip.
    pub(super) fn advance(
        &mut self,
        entries: Vec<Entry>,
        tip: BlockId,
        side_tips: Vec<BlockId>,
        now: UnixTime,
    ) {
        for entry in entries {
            self.put_header(entry);
        }
        self.tree.set_tips(tip, side_tips, self.kept_blocks);
        self.transactions.retain(self.tree.best());
        self.evidence.set_blocks(self.tree.to_blocks(), Route::CatchUp.max_age() as usize + 1);
        self.unsaved.push(Change::Tip(tip));
        self.unsaved.push(Change::LastHeard(self.last_heard));
        self.close_old_pages(now);
        let is_recent = |age| age <= Route::Gossip.max_age();
        self.overlapping.retain(|_, parent| self.tree.age(*parent).is_some_and(is_recent));
        for admitted in self.gate.advance(&self.tree, now) {
            self.keep(&admitted);
        }
    }

    /// Keeps only the sums of reports that peers no longer accept.
    fn close_old_pages(&mut self, now: UnixTime) {
        let max_age = Route::CatchUp.max_age();
        self.evidence.pages.retain(|parent, page| {
            let Some(entry) = self.tree.get(*parent) else { return false };
            if !page.is_closed() && self.tree.age(*parent) > Some(max_age) {
                let sums = page.sums().clone();
                *page = Page::closed(sums.clone());
                self.unsaved.push(Change::Sums { parent: *parent, height: entry.height, sums });
            }
            true
        });
        let height = self.tree.tip().map_or(0, |tip| tip.height);
        self.unsaved.push(Change::Prune {
            reports_below: height.saturating_sub(max_age.into()),
            history_below: height.saturating_sub(self.kept_blocks),
            before: now - self.retention,
        });
    }

    /// Takes a block's transactions, and names its pool by its coinbase.
    pub(super) fn search(&mut self, id: BlockId, txids: &[Txid], coinbase: Option<&[u8]>) {
        self.transactions.insert(id, txids);
        let Some((entry, coinbase)) = self.tree.get(id).zip(coinbase) else { return };
        let coinbase = Coinbase::read(coinbase, &self.evidence.pools);
        if let Some((name, _)) = &coinbase.pool
            && let Some(index) = self.evidence.blocks.position(id)
        {
            self.evidence.blocks.set_miner(index, name);
        }
        self.put_header(Entry { coinbase: Some(coinbase), ..entry.clone() });
    }

    fn put_header(&mut self, entry: Entry) {
        self.unsaved.push(Change::Header(Box::new(entry.clone())));
        self.tree.insert(entry);
    }

    /// Saves what is waiting, together with `changes`. If that fails, `changes` are not retried.
    pub(super) fn commit(&mut self, changes: &[Change], now: UnixTime) -> Result<(), StoreError> {
        if self.unsaved.changes().is_empty() && changes.is_empty() {
            return Ok(());
        }
        let result = self.store.apply(self.unsaved.changes().iter().chain(changes), now);
        if self.store_error.is_none()
            && let Err(error) = &result
        {
            tracing::error!("{error}; no watch can be added or announced until it works again");
        }
        self.store_error = result.as_ref().err().map(StoreError::to_string);
        if result.is_ok() || self.unsaved.is_past_saving() {
            self.unsaved = Unsaved::default();
        }
        result
    }

    /// Like [`Book::commit`], but `changes` wait with the rest if it fails.
    pub(super) fn commit_eventually(&mut self, changes: Vec<Change>, now: UnixTime) {
        for change in changes {
            self.unsaved.push(change);
        }
        _ = self.commit(&[], now);
    }

    /// Tells why no verdict can be given, if that is so.
    pub(super) fn health(&self, now: UnixTime) -> Result<(), Problem> {
        self.node.check(Instant::now())?;
        let tip = self.tree.tip().ok_or(Problem::Starting)?;
        let timestamps =
            self.tree.ancestry(tip.header.id()).take(3).map(|entry| entry.header.time());
        health::check_time(timestamps.collect(), tip.arrival, now)?;
        if self.sources.is_catching_up() { Err(Problem::CatchingUp) } else { Ok(()) }
    }

    /// Tells whether the chain is fresh enough to judge reports by.
    pub(super) fn is_current(&self) -> bool {
        let node = self.node.check(Instant::now());
        matches!(node, Ok(()) | Err(Problem::Isolated | Problem::Clock(_)))
    }

    /// Returns the case of a block now, from blocks alone if gossip is lost.
    pub(super) fn case(
        &self,
        block: BlockId,
        now: UnixTime,
        policy: &Policy,
    ) -> Result<Case, Error> {
        if self.sources.are_lost() {
            self.evidence.case_without_gossip(block, self.last_heard, now, policy)
        } else {
            self.evidence.case_with_gossip(block, now, policy)
        }
    }

    pub(super) fn verdict(
        &self,
        block: BlockId,
        now: UnixTime,
        policy: &Policy,
    ) -> Result<Verdict, Error> {
        self.case(block, now, policy)?.verdict(policy.risk_limit)
    }
}
