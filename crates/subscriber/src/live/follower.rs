//! Follows Bitcoin Core by polling: headers, side branches, recent blocks and watched payments.

use std::time::{Duration, Instant};

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{OutPoint, Transaction, Txid};
use hashbeat_verifier::{BlockId, Network, Route, UnixTime};
use serde::Deserialize;
use serde_json::{Value, json};

use super::book::LEAST_HEADERS;
use super::health::{self, NodeReport, Problem};
use super::rpc::{ChainInfo, Rpc, RpcError};
use super::shared::Shared;
use super::tree::Entry;
use super::watch::{Placement, Sighting};

/// `getchaintips` walks the node's whole block index, so between blocks it is asked less often.
const SURVEY_EVERY: Duration = Duration::from_secs(3);
/// Searching blocks and looking payments up may each take this long before the tip is asked for again.
const TIME_SLICE: Duration = Duration::from_millis(250);
const LOOK_UP_EVERY: Duration = Duration::from_millis(500);
const MAX_SIDE_TIPS: usize = 64;
const INPUTS_KEPT: usize = 8;

pub(super) struct Follower<'a> {
    shared: &'a Shared,
    rpc: &'a Rpc,
    network: Network,
    searches_blocks: bool,
    surveyed: Option<(Instant, Result<(), Problem>)>,
    /// When the node was last known to be level with us, so that a block is new if it comes soon after.
    level_at: Option<Instant>,
    looked_up: Option<Instant>,
    next_watch: usize,
}

impl<'a> Follower<'a> {
    pub(super) fn new(
        shared: &'a Shared,
        rpc: &'a Rpc,
        network: Network,
        searches_blocks: bool,
    ) -> Self {
        Self {
            shared,
            rpc,
            network,
            searches_blocks,
            surveyed: None,
            level_at: None,
            looked_up: None,
            next_watch: 0,
        }
    }

    /// Polls once, and returns whether the node is answering.
    pub(super) fn poll(&mut self) -> bool {
        let result = self.follow_chain().and_then(|()| {
            self.set_report(Ok(()));
            Ok(self.follow_payments()?)
        });
        let is_answering = !matches!(result, Err(Problem::Rpc(_)));
        if result.is_err() {
            self.set_report(result);
        }
        is_answering
    }

    fn set_report(&self, result: Result<(), Problem>) {
        self.shared.lock().book.node = NodeReport { result, at: Some(Instant::now()) };
    }

    fn follow_chain(&mut self) -> Result<(), Problem> {
        let info = self.rpc.chain_info(self.network)?;
        if info.initialblockdownload {
            return Err(Problem::Syncing { blocks: info.blocks, headers: info.headers });
        }
        let is_level = self
            .shared
            .lock()
            .book
            .tree
            .tip()
            .is_some_and(|tip| tip.header.id() == info.bestblockhash);
        if !is_level || self.surveyed.as_ref().is_none_or(|(at, _)| at.elapsed() >= SURVEY_EVERY) {
            self.fetch_headers(&info, is_level)?;
            self.surveyed = Some((Instant::now(), self.check_peers()));
        }
        self.level_at = Some(Instant::now());
        if info.headers > info.blocks {
            return Err(Problem::Behind(info.headers - info.blocks));
        }
        self.surveyed.as_ref().map_or(Ok(()), |(_, result)| result.clone())
    }

    fn fetch_headers(&self, info: &ChainInfo, is_level: bool) -> Result<(), RpcError> {
        #[derive(Deserialize)]
        struct Tip {
            hash: BlockId,
            height: u64,
            status: String,
        }
        let now = UnixTime::now();
        let arrival = self.level_at.filter(|at| at.elapsed() < SURVEY_EVERY).map(|_| now);
        let mut entries = Vec::new();
        self.walk_back(info.bestblockhash, info.blocks, LEAST_HEADERS, arrival, &mut entries)?;

        let reach = u64::from(Route::CatchUp.max_age());
        let tips: Vec<Tip> = self.rpc.call("getchaintips", json!([]))?;
        let is_rival = |tip: &Tip| {
            !["active", "invalid"].contains(&&*tip.status)
                && tip.height.saturating_add(reach) >= info.blocks
        };
        let mut side_tips = Vec::new();
        for tip in tips.into_iter().filter(is_rival).take(MAX_SIDE_TIPS) {
            self.walk_back(tip.hash, tip.height, reach, None, &mut entries)?;
            side_tips.push(tip.hash);
        }
        let mut state = self.shared.lock();
        if !is_level || state.book.tree.side_tips() != side_tips {
            state.advance(entries, info.bestblockhash, side_tips, now);
        }
        Ok(())
    }

    /// Fetches a block's header and its ancestors', until one is known. Walking by parent hash
    /// cannot be confused by a reorganisation on the way.
    fn walk_back(
        &self,
        mut id: BlockId,
        height: u64,
        most: u64,
        arrival: Option<UnixTime>,
        entries: &mut Vec<Entry>,
    ) -> Result<(), RpcError> {
        let fetched: Vec<BlockId> = entries.iter().map(|entry| entry.header.id()).collect();
        for height in (height.saturating_sub(most)..=height).rev() {
            if fetched.contains(&id) || self.shared.lock().book.tree.get(id).is_some() {
                break;
            }
            let header = self.rpc.header(id)?;
            id = header.parent();
            entries.push(Entry { header, height, arrival, coinbase: None });
        }
        Ok(())
    }

    fn check_peers(&self) -> Result<(), Problem> {
        #[derive(Deserialize)]
        struct Peers {
            connections: u64,
            timeoffset: i64,
        }
        let peers: Peers = self.rpc.call("getnetworkinfo", json!([]))?;
        // A private test chain has no peers by design.
        if peers.connections == 0 && self.network.name() == Network::BITCOIN.name() {
            return Err(Problem::Isolated);
        }
        health::check_offset(peers.timeoffset)
    }

    fn follow_payments(&mut self) -> Result<(), RpcError> {
        if !self.searches_blocks {
            return Ok(());
        }
        let missing = {
            let state = self.shared.lock();
            state.book.transactions.missing(state.book.tree.best())
        };
        let started = Instant::now();
        for id in missing.iter().take_while(|_| started.elapsed() < TIME_SLICE) {
            self.search(*id)?;
        }
        if missing.is_empty() && self.looked_up.is_none_or(|at| at.elapsed() >= LOOK_UP_EVERY) {
            self.look_up_watches()?;
            self.looked_up = Some(Instant::now());
        }
        Ok(())
    }

    /// A block that a pruned node has dropped counts as empty.
    fn search(&self, id: BlockId) -> Result<(), RpcError> {
        #[derive(Default, Deserialize)]
        struct Block {
            tx: Vec<Txid>,
        }
        let block: Block = self.rpc.find("getblock", json!([id, 1]))?.unwrap_or_default();
        let coinbase = block
            .tx
            .first()
            .map(|txid| self.rpc.find::<String>("getrawtransaction", json!([txid, false, id])));
        let coinbase = coinbase
            .transpose()?
            .flatten()
            .and_then(|text| deserialize_hex::<Transaction>(&text).ok());
        let mut state = self.shared.lock();
        state.book.search(id, &block.tx, coinbase.as_ref());
        state.is_review_due = true;
        Ok(())
    }

    /// Looks up as many of the unconfirmed payments as there is time for, taking turns.
    fn look_up_watches(&mut self) -> Result<(), RpcError> {
        let unconfirmed: Vec<(Txid, Vec<OutPoint>)> = {
            let state = self.shared.lock();
            let watches = state.payments.watches.values().filter(|watch| watch.block.is_none());
            let height = state.book.tree.tip().map_or(0, |tip| tip.height);
            watches.map(|watch| (watch.txid, watch.inputs_to_check(height))).collect()
        };
        let started = Instant::now();
        let turns = unconfirmed
            .iter()
            .cycle()
            .skip(self.next_watch % unconfirmed.len().max(1))
            .take(unconfirmed.len());
        for (txid, inputs) in turns.take_while(|_| started.elapsed() < TIME_SLICE) {
            self.next_watch = self.next_watch.wrapping_add(1);
            if let Some(sighting) = look_up(self.shared, self.rpc, *txid, inputs)? {
                let state = &mut *self.shared.lock();
                state.payments.sight(&mut state.book, *txid, sighting, UnixTime::now());
            }
        }
        Ok(())
    }
}

/// Asks the node where a transaction is. Gives `None` if the node has a block that we have not
/// searched, since the transaction may be in it.
pub(super) fn look_up(
    shared: &Shared,
    rpc: &Rpc,
    txid: Txid,
    inputs: &[OutPoint],
) -> Result<Option<Sighting>, RpcError> {
    #[derive(Deserialize)]
    struct Found {
        hex: String,
        blockhash: Option<BlockId>,
        #[serde(default)]
        confirmations: u64,
    }
    let found: Option<Found> = rpc.find("getrawtransaction", json!([txid, true]))?;
    let mut is_spent = false;
    if found.as_ref().is_none_or(|found| found.blockhash.is_some() && found.confirmations == 0) {
        for input in inputs {
            is_spent |=
                rpc.call::<Value>("gettxout", json!([input.txid, input.vout, true]))?.is_null();
        }
    }
    let node_tip: BlockId = rpc.call("getbestblockhash", json!([]))?;
    let state = shared.lock();
    let book = &state.book;
    let Some(tip) = book.tree.tip().filter(|tip| tip.header.id() == node_tip) else {
        return Ok(None);
    };
    Ok(match found {
        Some(Found { blockhash: Some(id), confirmations: confirmations @ 1.., .. }) => {
            let height = book
                .tree
                .get(id)
                .map_or((tip.height + 1).saturating_sub(confirmations), |entry| entry.height);
            Some(Sighting::Block(Placement { id, height }))
        }
        Some(Found { blockhash: None, hex, .. }) => {
            let transaction: Transaction =
                deserialize_hex(&hex).or(Err(RpcError::Garbled("getrawtransaction")))?;
            Some(Sighting::Mempool(
                transaction
                    .input
                    .iter()
                    .take(INPUTS_KEPT)
                    .map(|input| input.previous_output)
                    .collect(),
                tip.height,
            ))
        }
        _ if book.transactions.find(txid).is_some()
            || !book.transactions.missing(book.tree.best()).is_empty() =>
        {
            None
        }
        _ => Some(if is_spent { Sighting::Conflicted } else { Sighting::Missing }),
    })
}
