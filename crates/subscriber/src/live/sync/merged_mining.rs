//! Follows one Rootstock endpoint: its newest block, and then whatever is missing below that.
//!
//! A backfill, a restart, an outage and a reorganisation all leave a gap below the tip, and so are
//! all mended the same way.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use hashbeat_verifier::{AuxHeader, BlockId, backoff};
use serde_json::{Value, json};

use super::call_budget::CallBudget;
use crate::headers::rootstock::{RpcBlock, read_block};
use crate::live::backend::rootstock::{CallError, RootstockRpc};
use crate::live::engine::Engine;
use crate::live::merged::{Contact, Need};

/// The most items and the longest time in one turn, after which the node is told how things stand.
const TURN: usize = 64;
const LONGEST_TURN: Duration = Duration::from_secs(5);
/// How many of this endpoint's lists of uncles are remembered until the uncles are fetched.
const MAX_LISTS: usize = 1024;
/// The calls that filling gaps leaves for following the tip.
const RESERVE: f64 = 20.0;
/// The longest waits after a failed turn, and before asking again for an item that was not given.
const LONGEST_REST: Duration = Duration::from_secs(600);
const LONGEST_RETRY: Duration = Duration::from_secs(3600);

pub(crate) struct RootstockFollower<R> {
    rpc: R,
    index: usize,
    budget: CallBudget,
    contact: Contact,
    /// Whether the last turn ended with more to fetch, and whether it brought work that was missing.
    has_more: bool,
    has_brought_work: bool,
    /// The uncles that this endpoint lists for a block.
    lists: HashMap<BlockId, Vec<BlockId>>,
    /// When the tip was last asked for, and Bitcoin's tip then.
    polled: Option<(Instant, Option<BlockId>)>,
    /// When to try again after a failed turn, and how many have failed in a row.
    rest: Option<(Instant, usize)>,
    /// When to ask again for each item that was not given, and how often it was asked for.
    retries: HashMap<Need, (Instant, usize)>,
}

impl<R: RootstockRpc> RootstockFollower<R> {
    pub(crate) fn new(rpc: R, index: usize, calls_a_day: u32, now: Instant) -> Self {
        Self {
            contact: Contact { origin: rpc.origin(), ..Contact::default() },
            has_more: false,
            has_brought_work: false,
            lists: HashMap::new(),
            rpc,
            index,
            budget: CallBudget::new(calls_a_day, now),
            polled: None,
            rest: None,
            retries: HashMap::new(),
        }
    }

    /// Takes a turn if one is due, and tells whether another should follow at once.
    pub(crate) fn step(&mut self, engine: &Engine) -> bool {
        let now = engine.now().steady;
        let (is_current, bitcoin_tip) = engine.read(|state, _| {
            (state.chain.is_current(now), state.chain.tree.best().last().copied())
        });
        // Each Bitcoin block brings a verdict, which should have the latest shares.
        let is_poll_due = self
            .polled
            .is_none_or(|(at, tip)| now - at >= self.budget.poll_every() || tip != bitcoin_tip);
        let is_resting = self.rest.is_some_and(|(until, _)| now < until);
        if !is_current
            || is_resting
            || !(is_poll_due || self.has_more)
            || self.budget.left(now) < 1.0
        {
            return false;
        }
        let mut result = Ok(());
        if is_poll_due {
            self.polled = Some((now, bitcoin_tip));
            result = self.read_tip(engine);
        }
        self.has_brought_work = false;
        let result = result.and_then(|()| self.fill_gaps(engine));
        self.contact.is_filling_gap = result == Ok(true) && self.has_brought_work;
        self.has_more = result == Ok(true);
        self.rest = result.as_ref().err().map(|error| {
            let first = self.budget.poll_every();
            let failed = self.rest.map_or(0, |(_, failed)| failed);
            let wait = backoff(first, LONGEST_REST.min(64 * first), failed);
            let asked =
                if let CallError::Limited(Some(wait)) = error { *wait } else { Duration::ZERO };
            (now + wait.max(asked.min(LONGEST_RETRY)), failed + 1)
        });
        if let Err(error) = result {
            if self.rest.is_some_and(|(_, failed)| failed == 1) {
                tracing::warn!("cannot read Rootstock at {}: {error}", self.contact.origin);
            }
            self.contact.problem = Some(error.to_string());
        }
        engine.rootstock_polled(self.index, self.contact.clone());
        self.has_more
    }

    fn read_tip(&mut self, engine: &Engine) -> Result<(), CallError> {
        let answer = self.call("eth_getBlockByNumber", json!(["latest", false]))?;
        let tip = self.take(engine, &answer, true).map(|block| block.share.id());
        self.contact.tip = tip.ok().or(self.contact.tip);
        self.contact.problem =
            tip.err().map(|cause| format!("its newest block is refused: {cause}"));
        Ok(())
    }

    /// Returns whether the turn ended with more to fetch.
    fn fill_gaps(&mut self, engine: &Engine) -> Result<bool, CallError> {
        let Some(tip) = self.contact.tip else { return Ok(false) };
        let (mut turn, began) = (0..TURN, engine.now().steady);
        loop {
            let now = engine.now().steady;
            let needs = engine.read(|state, _| state.merged.missing(self.index, tip).0);
            let mut earlier = std::mem::take(&mut self.retries);
            self.retries.extend(needs.iter().filter_map(|need| earlier.remove_entry(need)));
            let is_due = |need: &Need| match need {
                Need::Uncles { are_unavailable: true, .. } if self.contact.lacks_uncle_calls => {
                    false
                }
                _ => self.retries.get(need).is_none_or(|(until, _)| now >= *until),
            };
            let due: Vec<Need> = needs.into_iter().filter(is_due).collect();
            if due.is_empty() {
                return Ok(false);
            }
            for need in due {
                if engine.signals.is_stopping() || self.budget.left(now) < RESERVE {
                    return Ok(false);
                }
                if turn.next().is_none() || engine.now().steady - began > LONGEST_TURN {
                    return Ok(true);
                }
                // This lapses if the need is met. If not, the next turn starts with the others.
                let asked = self.retries.get(&need).map_or(0, |(_, asked)| *asked);
                let wait = backoff(self.budget.poll_every(), LONGEST_RETRY, asked);
                self.retries.insert(need, (now + wait, asked + 1));
                match self.fetch(engine, need) {
                    Err(CallError::Rpc(_)) => engine.refuse_rootstock("rpc-error"),
                    other => other?,
                }
            }
        }
    }

    fn fetch(&mut self, engine: &Engine, need: Need) -> Result<(), CallError> {
        match need {
            Need::Block { number, id } => {
                let answer =
                    self.call("eth_getBlockByNumber", json!([format!("{number:#x}"), false]))?;
                // Its chain may have changed since it gave the next block.
                if let (Ok(given), Some(id)) = (self.take(engine, &answer, true), id)
                    && given.share.id() != id
                {
                    let answer = self.block_by_hash(id)?;
                    _ = self.take(engine, &answer, true);
                }
            }
            Need::Uncles { block, count, .. } => {
                let (mut given, mut are_unavailable) = (Vec::new(), false);
                for index in 0..count.min(AuxHeader::MAX_UNCLES) {
                    match self.uncle(engine, block, index) {
                        Ok(Value::Null) if self.contact.lacks_uncle_calls => are_unavailable = true,
                        Ok(answer) => {
                            given.extend(self.take(engine, &answer, false).map(|it| it.header))
                        }
                        Err(CallError::Rpc(_)) => engine.refuse_rootstock("rpc-error"),
                        Err(error) => return Err(error),
                    }
                }
                self.lists.remove(&block);
                engine.check_uncles(block, &given, are_unavailable);
            }
        }
        Ok(())
    }

    /// Asks for one of a block's uncles: by its index, or else by the hash that this endpoint lists.
    fn uncle(&mut self, engine: &Engine, block: BlockId, index: u8) -> Result<Value, CallError> {
        if !self.contact.lacks_uncle_calls {
            let params = json!([format!("0x{block}"), format!("{index:#x}")]);
            match self.call("eth_getUncleByBlockHashAndIndex", params) {
                // A gateway may refuse a call by its status alone.
                Err(CallError::NoSuchMethod(_) | CallError::Status(400 | 403..=405)) => {
                    self.contact.lacks_uncle_calls = true;
                }
                answer => return answer,
            }
        }
        if !self.lists.contains_key(&block) {
            let answer = self.block_by_hash(block)?;
            _ = self.take(engine, &answer, true);
        }
        match self.lists.get(&block).and_then(|list| list.get(usize::from(index))) {
            Some(id) => self.block_by_hash(*id),
            None => Ok(Value::Null),
        }
    }

    fn block_by_hash(&mut self, id: BlockId) -> Result<Value, CallError> {
        match self.call("eth_getBlockByHash", json!([format!("0x{id}"), false])) {
            Err(CallError::NoSuchMethod(_)) => Ok(Value::Null),
            answer => answer,
        }
    }

    /// Verifies an answer and hands it to the engine, or counts it with the cause of its refusal.
    fn take(
        &mut self,
        engine: &Engine,
        answer: &Value,
        is_main: bool,
    ) -> Result<RpcBlock, &'static str> {
        let taken = match read_block(answer) {
            _ if answer.is_null() => Err("null"),
            Err(problem) => {
                tracing::debug!("{problem}");
                Err("bad-proof")
            }
            Ok(block) => {
                engine.add_rootstock(self.index, &block, is_main).map(|is_work| (block, is_work))
            }
        };
        let (block, is_work) = taken.inspect_err(|cause| engine.refuse_rootstock(cause))?;
        self.has_brought_work |= is_work;
        if is_main && !block.uncles.is_empty() {
            if self.lists.len() == MAX_LISTS {
                self.lists.clear();
            }
            self.lists.insert(block.share.id(), block.uncles.clone());
        }
        Ok(block)
    }

    fn call(&mut self, method: &'static str, params: Value) -> Result<Value, CallError> {
        self.budget.spend();
        self.contact.calls += 1;
        self.rpc.call(method, params)
    }
}
