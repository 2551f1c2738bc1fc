//! Reading the mempool for payments to invoices, each transaction once.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use hashbeat_verifier::{Txid, UnixTime};

use crate::live::chain::Problem;
use crate::live::engine::Engine;

/// The transactions asked for in one request. Even the largest then fit in its answer.
const BATCH: usize = 100;
/// A mempool is listed once a second, or once for this many of its transactions.
const LISTED_A_SECOND: usize = 5000;
/// The mempool is still read this long after the last open invoice, since starting again is costly.
const LINGER: Duration = Duration::from_secs(86_400);

/// One look at the whole mempool.
#[derive(Debug)]
struct Pass {
    began: UnixTime,
    listed: HashSet<Txid>,
    unread: Vec<Txid>,
    /// Whether no transaction went between being listed and being read.
    is_whole: bool,
}

#[derive(Debug, Default)]
pub(super) struct MempoolReader {
    hasher: RandomState,
    /// The transactions that have been read, with a digest of each output's script.
    known: HashMap<Txid, Box<[u64]>>,
    pass: Option<Pass>,
    /// When the last pass that was finished began.
    last_began: UnixTime,
    due: Option<Instant>,
    wanted_until: Option<Instant>,
}

impl MempoolReader {
    /// Reads until the `deadline`, and returns whether more is left.
    pub(super) fn read(&mut self, engine: &Engine, deadline: Instant) -> Result<bool, Problem> {
        let Some(mut pass) =
            self.pass.take().map_or_else(|| self.begin(engine), |it| Ok(Some(it)))?
        else {
            return Ok(false);
        };
        while !pass.unread.is_empty() {
            if engine.now().steady >= deadline {
                self.pass = Some(pass);
                return Ok(true);
            }
            let batch = pass.unread.split_off(pass.unread.len().saturating_sub(BATCH));
            let found = engine.source.read_mempool(&batch)?;
            pass.is_whole &= found.len() == batch.len();
            if engine.scan_mempool(&found, pass.began).is_err() {
                return Ok(false);
            }
            for transaction in found {
                let scripts = transaction.outputs.iter().map(|output| &*output.script_pubkey);
                self.known
                    .insert(transaction.txid, scripts.map(|it| self.hasher.hash_one(it)).collect());
            }
        }
        // A transaction that went unread may be a payment whose replacement only the next pass sees.
        let last_began = std::mem::replace(&mut self.last_began, pass.began);
        let seen_until = if pass.is_whole { pass.began } else { last_began.min(pass.began) };
        engine.end_mempool(&pass.listed, engine.source.best_block()?, seen_until);
        Ok(false)
    }

    fn begin(&mut self, engine: &Engine) -> Result<Option<Pass>, Problem> {
        let now = engine.now();
        if self.due.is_some_and(|due| now.steady < due) {
            return Ok(None);
        }
        let (has_open, has_expired) =
            engine.read(|state, _| (state.book.has_invoices(), state.has_expired_invoices()));
        if has_open || (has_expired && self.wanted_until.is_none()) {
            self.wanted_until = Some(now.steady + LINGER);
        }
        let new: HashSet<u64> =
            engine.take_new_scripts().iter().map(|it| self.hasher.hash_one(&**it)).collect();
        self.known.retain(|_, scripts| !scripts.iter().any(|script| new.contains(script)));
        if self.wanted_until.is_none_or(|until| now.steady > until) {
            self.known = HashMap::new();
            return Ok(None);
        }
        let listed = engine.source.list_mempool()?;
        let seconds = listed.as_ref().map_or(0, Vec::len) / LISTED_A_SECOND;
        self.due = Some(now.steady + Duration::from_secs(seconds.max(1) as u64));
        let Some(listed) = listed.map(HashSet::<Txid>::from_iter) else {
            engine.miss_mempool();
            return Ok(None);
        };
        self.known.retain(|txid, _| listed.contains(txid));
        let mut unread: Vec<Txid> =
            listed.iter().filter(|txid| !self.known.contains_key(txid)).copied().collect();
        unread.sort_unstable();
        // A clock that is ahead must not make a payment late, or close an invoice.
        let began = engine.read(|state, _| state.chain.date(now.wall));
        Ok(Some(Pass { began, listed, unread, is_whole: true }))
    }
}
