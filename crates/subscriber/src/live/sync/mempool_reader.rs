//! Reading the mempool for payments to invoices, each transaction once.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use hashbeat_verifier::{Txid, UnixTime};

use crate::live::backend::ChainSource;
use crate::live::chain::Problem;
use crate::live::engine::Engine;

/// The transactions asked for in one request. Even the largest then fit in its answer.
const BATCH: usize = 100;
/// A mempool is listed once a second, or once for this many of its transactions.
const LISTED_A_SECOND: usize = 5000;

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
    /// When the last whole pass began. Invoices from before then have been looked for.
    last_began: UnixTime,
    due: Option<Instant>,
}

impl MempoolReader {
    /// Reads until the `deadline`, and returns whether more is left.
    pub(super) fn read(
        &mut self,
        engine: &Engine,
        source: &dyn ChainSource,
        deadline: Instant,
    ) -> Result<bool, Problem> {
        let Some(mut pass) =
            self.pass.take().map_or_else(|| self.begin(engine, source), |pass| Ok(Some(pass)))?
        else {
            return Ok(false);
        };
        while !pass.unread.is_empty() {
            if engine.now().steady >= deadline {
                self.pass = Some(pass);
                return Ok(true);
            }
            let batch = pass.unread.split_off(pass.unread.len().saturating_sub(BATCH));
            let found = source.mempool_transactions(&batch)?;
            pass.is_whole &= found.len() == batch.len();
            let found: Vec<(Txid, _)> =
                found.into_iter().map(|one| (one.compute_txid().into(), one)).collect();
            let seen = engine.scan_mempool(|scan, state| {
                // A block may have come since the list, and a node with an index gives those too.
                for (txid, transaction) in
                    found.iter().filter(|(txid, _)| state.chain.block_of(*txid).is_none())
                {
                    scan.see(*txid, transaction, None, pass.began);
                }
            });
            if seen.is_err() {
                return Ok(false);
            }
            for (txid, transaction) in found {
                let scripts = transaction
                    .output
                    .iter()
                    .map(|output| self.hasher.hash_one(&*output.script_pubkey));
                self.known.insert(txid, scripts.collect());
            }
        }
        self.last_began = pass.began;
        // A payment may have left the mempool for a block that has not been searched yet.
        let best = source.best_block()?;
        _ = engine.scan_mempool(|scan, state| {
            let is_level =
                state.chain.is_scanned() && state.chain.tree.best().last() == Some(&best);
            if pass.is_whole && is_level && state.view(engine.now()).health().is_ok() {
                scan.end_mempool(|txid| pass.listed.contains(&txid), pass.began);
            }
        });
        Ok(false)
    }

    fn begin(
        &mut self,
        engine: &Engine,
        source: &dyn ChainSource,
    ) -> Result<Option<Pass>, Problem> {
        let now = engine.now();
        if self.due.is_some_and(|due| now.steady < due) {
            return Ok(None);
        }
        // An invoice takes a moment to be stored, so those of the last minute are looked for again.
        let since = self.last_began - Duration::from_secs(60);
        let new_scripts = engine.read(|state, _| {
            let scripts =
                state.invoices.scripts_since(since).map(|script| self.hasher.hash_one(script));
            state.invoices.wants_mempool(now.wall).then(|| scripts.collect::<HashSet<u64>>())
        });
        let listed = new_scripts.as_ref().map_or(Ok(None), |_| source.mempool())?;
        let (Some(new_scripts), Some(listed)) = (new_scripts, listed) else {
            self.known = HashMap::new();
            return Ok(None);
        };
        self.due =
            Some(now.steady + Duration::from_secs((listed.len() / LISTED_A_SECOND).max(1) as u64));
        let listed: HashSet<Txid> = listed.into_iter().collect();
        self.known.retain(|txid, scripts| {
            listed.contains(txid) && !scripts.iter().any(|script| new_scripts.contains(script))
        });
        let mut unread: Vec<Txid> =
            listed.iter().filter(|txid| !self.known.contains_key(txid)).copied().collect();
        unread.sort_unstable();
        // A clock that is ahead must not make a payment late, or close an invoice.
        let began = engine.read(|state, _| state.chain.date(now.wall));
        Ok(Some(Pass { began, listed, unread, is_whole: true }))
    }
}
