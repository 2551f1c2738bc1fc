//! Follows Bitcoin Core's chain by polling: its headers, its side branches and its health.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use hashbeat_verifier::{BlockId, Network, Route, UnixTime};
use serde::Deserialize;
use serde_json::json;

use super::book::LEAST_HEADERS;
use super::health::{self, NodeReport, Problem};
use super::look_up::Search;
use super::rpc::{ChainInfo, Rpc, RpcError};
use super::shared::Shared;
use super::tree::{self, Entry};

/// `getchaintips` walks the node's whole block index, so between blocks it is asked less often.
const SURVEY_EVERY: Duration = Duration::from_secs(3);
const MAX_SIDE_TIPS: usize = 64;

pub(super) struct Follower<'a> {
    shared: &'a Shared,
    rpc: &'a Rpc,
    /// A relay has no payments to search for.
    search: Option<Search<'a>>,
    surveyed: Option<(Instant, Result<(), Problem>)>,
    /// When the node was last known to be level with us. A block that comes soon after is new.
    level_at: Option<Instant>,
}

impl<'a> Follower<'a> {
    pub(super) fn new(shared: &'a Shared, rpc: &'a Rpc, is_relay: bool) -> Self {
        let search = (!is_relay).then(|| Search::new(shared, rpc));
        Self { shared, rpc, search, surveyed: None, level_at: None }
    }

    /// Polls once, and returns whether the node is answering.
    pub(super) fn poll(&mut self) -> bool {
        let survey = self.shared.surveys.wanted();
        if survey.is_some() {
            self.surveyed = None;
        }
        let mut result = self.follow_chain();
        self.set_report(result.clone());
        if let Some(survey) = survey {
            self.shared.surveys.finish(survey);
        }
        if result.is_ok()
            && let Some(Err(error)) = self.search.as_mut().map(Search::take_turn)
        {
            result = Err(error.into());
            self.set_report(result.clone());
        }
        !matches!(result, Err(Problem::Rpc(_)))
    }

    fn set_report(&self, result: Result<(), Problem>) {
        self.shared.lock().book.node = NodeReport { result, at: Some(Instant::now()) };
    }

    fn follow_chain(&mut self) -> Result<(), Problem> {
        let info = self.rpc.chain_info(self.shared.network)?;
        if info.initialblockdownload {
            return Err(Problem::Syncing { blocks: info.blocks, headers: info.headers });
        }
        let is_level = self.shared.lock().book.tree.best().last() == Some(&info.bestblockhash);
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
        let has_lagged = entries.iter().any(|entry| tree::is_late(&entry.header, now));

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
            state.advance(entries, info.bestblockhash, side_tips, has_lagged, now);
        }
        Ok(())
    }

    /// Fetches the headers that are missing between a block and our best chain, going back at
    /// `most` so far. Walking by parent hash cannot be confused by a reorganisation on the way.
    fn walk_back(
        &self,
        mut id: BlockId,
        height: u64,
        most: u64,
        arrival: Option<UnixTime>,
        entries: &mut Vec<Entry>,
    ) -> Result<(), RpcError> {
        let fetched: HashSet<BlockId> = entries.iter().map(|entry| entry.header.id()).collect();
        for height in (height.saturating_sub(most)..=height).rev() {
            let known_parent = {
                let tree = &self.shared.lock().book.tree;
                if fetched.contains(&id) || tree.is_best(id) {
                    break;
                }
                tree.get(id).map(|entry| entry.header.parent())
            };
            // A known block may be on a long branch that an earlier walk left unfinished.
            id = match known_parent {
                Some(parent) => parent,
                None => {
                    let header = self.rpc.header(id)?;
                    let parent = header.parent();
                    entries.push(Entry { header, height, arrival, coinbase: None });
                    parent
                }
            };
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
        if peers.connections == 0 && self.shared.network.name() == Network::BITCOIN.name() {
            return Err(Problem::Isolated);
        }
        health::check_offset(peers.timeoffset)
    }
}
