//! Reading the blocks that have not been searched for payments yet.

use std::time::{Duration, Instant};

use hashbeat_verifier::UnixTime;

use crate::live::chain::{BlockContents, BlockRef, Detail, HeaderEntry, Problem, SEARCH_DEPTH};
use crate::live::engine::{Engine, State};
use crate::live::error::RpcError;
use crate::live::event::OrderId;
use crate::live::progress::Progress;

const LOG_PROGRESS_EVERY: Duration = Duration::from_secs(5);

/// A block, and its timestamp.
type Dated = (BlockRef, UnixTime);

fn dated(entry: &HeaderEntry) -> Dated {
    (BlockRef { id: entry.header.id(), height: entry.height }, entry.header.time())
}

#[derive(Debug, Default)]
pub(super) struct BlockReader {
    /// Blocks from before the kept headers, newest first, as far as they have been traced.
    gap: Vec<Dated>,
    /// The block before those.
    next_in_gap: Option<BlockRef>,
    /// The invoices whose earlier blocks are being searched, and the next height to search.
    backfill: Option<(Vec<(OrderId, u64)>, u64)>,
    /// The reading of recent blocks that is under way, and when it was last logged.
    progress: Option<(Progress, Instant)>,
}

impl BlockReader {
    /// Reads blocks until the `deadline`, and returns whether more are left.
    pub(super) fn read(&mut self, engine: &Engine, deadline: Instant) -> Result<bool, Problem> {
        while engine.now().steady < deadline {
            let (next, missing) = engine.read(|State { chain, .. }, _| {
                (
                    chain.scanned.filter(|_| !chain.is_scanned()).map(|height| height + 1),
                    chain.blocks_to_index(),
                )
            });
            self.log_progress(missing.len(), engine.now().steady);
            let has_stored = match (next, missing.first().copied()) {
                (Some(height), _) => self.scan(engine, height)?,
                (None, Some(block)) => {
                    // A block that a pruned node has dropped counts as empty.
                    engine.index_block(
                        block,
                        &engine.source.block(block.id, Detail::Txids)?.unwrap_or_default(),
                    );
                    true
                }
                (None, None) => self.backfill(engine)?,
            };
            if !has_stored {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// From Bitcoin's peers, the recent blocks may take minutes.
    fn log_progress(&mut self, left: usize, now: Instant) {
        let (done, total) = (SEARCH_DEPTH.saturating_sub(left) as u32, SEARCH_DEPTH as u32);
        let fresh = (Progress { began: now, done_at_first: done }, now);
        self.progress = (left > 0).then(|| self.progress.unwrap_or(fresh));
        if let Some((progress, logged)) = &mut self.progress
            && now - *logged >= LOG_PROGRESS_EVERY
        {
            tracing::info!("reading the recent blocks: {}", progress.describe(done, total, now));
            *logged = now;
        }
    }

    /// Takes a step towards searching the block at `height`. Returns whether to go on.
    fn scan(&mut self, engine: &Engine, height: u64) -> Result<bool, Problem> {
        let Some((block, time)) = self.block_at(engine, height)? else { return Ok(true) };
        let Ok(detail) = engine.prepare_scan(block) else { return Ok(false) };
        // A block that is passed over is indexed next, if it is a recent one.
        let Some(detail) = detail else { return Ok(true) };
        let contents = match detail {
            Detail::Whole => engine.source.block(block.id, detail)?,
            Detail::Txids => for_watches(engine, block)?,
        };
        Ok(engine.scan_block(block, time, contents.as_ref(), detail).is_ok())
    }

    /// Returns the best chain's block at a height. For one from before the kept headers, as after
    /// a long absence, each call traces one more header, and gives `None` until it is reached.
    fn block_at(&mut self, engine: &Engine, height: u64) -> Result<Option<Dated>, Problem> {
        let (kept, before_first) = engine.read(|State { chain, .. }, _| {
            let first = chain.block_at(chain.tree.first_height());
            let before = first.and_then(|first| {
                Some(BlockRef { id: first.header.parent(), height: first.height.checked_sub(1)? })
            });
            (chain.block_at(height).map(dated), before)
        });
        let is_traced_past = self.gap.first().is_some_and(|(newest, _)| newest.height < height);
        if kept.is_some() || is_traced_past {
            (self.gap, self.next_in_gap) = (Vec::new(), None);
            return Ok(kept);
        }
        if let Some(found) =
            self.gap.first().and_then(|(newest, _)| self.gap.get((newest.height - height) as usize))
        {
            return Ok(Some(*found));
        }
        let Some(block) = self.next_in_gap.or(before_first).filter(|block| block.height >= height)
        else {
            return Ok(None);
        };
        let header = engine.source.header(block.id)?;
        self.gap.push((block, header.time()));
        self.next_in_gap =
            Some(BlockRef { id: header.parent(), height: block.height.saturating_sub(1) });
        Ok(None)
    }

    /// Searches one earlier block for the invoices that ask for it. Returns whether to go on.
    fn backfill(&mut self, engine: &Engine) -> Result<bool, Problem> {
        let wanted = self.backfill.take().or_else(|| {
            let invoices: Vec<_> = engine.read(|state, _| state.book.to_backfill().collect());
            invoices.iter().map(|(_, height)| *height).min().map(|lowest| (invoices, lowest))
        });
        let Some((ids, height)) = wanted else { return Ok(false) };
        let next = engine.read(|State { chain, .. }, _| {
            chain.block_at(height.max(chain.tree.first_height())).map(dated)
        });
        let Some((block, time)) = next else { return Ok(engine.finish_backfill(&ids).is_ok()) };
        let contents = engine.source.block(block.id, Detail::Whole)?;
        let is_stored = engine.scan_block(block, time, contents.as_ref(), Detail::Whole).is_ok();
        self.backfill = Some((ids, block.height + u64::from(is_stored)));
        Ok(is_stored)
    }
}

/// Reads a block whole if that could name a watch's replacement, and if the source gives it so.
fn for_watches(engine: &Engine, block: BlockRef) -> Result<Option<BlockContents>, Problem> {
    let (source, has_inputs) = (
        &engine.source,
        engine.read(|State { book, chain, .. }, _| {
            book.tracker
                .iter()
                .any(|(_, facts)| facts.is_awaited(chain) && !facts.inputs.is_empty())
        }),
    );
    match has_inputs.then(|| source.block(block.id, Detail::Whole)) {
        None
        | Some(Ok(None) | Err(Problem::Rpc(RpcError::Garbled(_) | RpcError::Refused { .. }))) => {
            source.block(block.id, Detail::Txids)
        }
        Some(whole) => whole,
    }
}
