//! Routes about blocks and branches.

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Query};
use hashbeat_verifier::{BlockId, UnixTime};
use serde_json::{Value, json};

use super::query::{Chosen, check_limit};
use super::{Answer, App, Refusal, blocking};
use crate::live::book::Book;
use crate::live::state::State;
use crate::live::tree::Entry;
use crate::stats::Count;
use crate::{Attribution, Block, Estimator, Policy, Verdict};

const RECENT_BLOCKS: usize = 12;

pub(super) async fn risk(
    app: App,
    block: Result<Path<BlockId>, PathRejection>,
    chosen: Chosen,
) -> Answer {
    let (Path(block), Query(choices)) = (block?, chosen?);
    check_limit(choices.risk_limit)?;
    let verdict = move |state: &State, now| -> Result<Verdict, Refusal> {
        state.book.health(now)?;
        let policy = choices.policy(state.payments.policy);
        Ok(match choices.depth {
            Some(depth) => state.book.evidence.verdict_at_depth(block, Some(depth), &policy)?,
            None => state.book.verdict(block, now, &policy)?,
        })
    };
    let releases =
        |found: &Result<Verdict, Refusal>| found.as_ref().is_ok_and(|found| found.release);
    blocking(app, move |shared| Ok(json!(shared.confirmed(verdict, releases)?))).await
}

pub(super) async fn recent(app: App, chosen: Chosen) -> Answer {
    let Query(choices) = chosen?;
    blocking(app, move |shared| {
        let state = shared.lock();
        let book = &state.book;
        let policy = choices.policy(state.payments.policy);
        let now = UnixTime::now();
        let ids = book.tree.best().iter().rev().take(RECENT_BLOCKS);
        let entries = ids.filter_map(|id| book.tree.get(*id));
        let blocks: Value = entries.map(|entry| describe(book, entry, now, &policy)).collect();
        Ok(json!({ "blocks": blocks }))
    })
    .await
}

fn describe(book: &Book, entry: &Entry, now: UnixTime, policy: &Policy) -> Value {
    let id = entry.header.id();
    let (pool, attribution) = pool_of(book, entry).unzip();
    let verdict = book.health(now).ok().and_then(|()| book.verdict(id, now, policy).ok());
    json!({
        "hash": id,
        "height": entry.height,
        "timestamp": entry.header.time().to_secs(),
        "arrival_ms": entry.arrival.map(UnixTime::to_millis),
        "pool": pool,
        "attribution": attribution,
        "tag": entry.coinbase.as_ref().map(|coinbase| &coinbase.tag),
        "verdict": verdict,
    })
}

/// Returns the pool that a block is most firmly tied to.
fn pool_of(book: &Book, entry: &Entry) -> Option<(String, Attribution)> {
    let holder = book.evidence.holder(entry.header.parent(), &Block::new(&entry.header));
    let by_coinbase = entry.coinbase.as_ref().and_then(|coinbase| coinbase.pool.clone());
    // Anybody can sign a header that they have seen, so only a listed key outranks the coinbase.
    let by_report = holder.filter(|signer| signer.listed || by_coinbase.is_none());
    let by_report =
        by_report.map(|signer| (book.evidence.signer_name(signer), Attribution::Report));
    by_coinbase.into_iter().chain(by_report).min_by_key(|(_, how)| *how)
}

pub(super) async fn branches(app: App) -> Answer {
    blocking(app, |shared| {
        let book = &shared.lock().book;
        let tips = book.tree.side_tips().iter();
        Ok(json!({ "branches": tips.filter_map(|tip| race(book, *tip)).collect::<Value>() }))
    })
    .await
}

/// Describes a side branch beside the best chain since the same fork.
fn race(book: &Book, tip: BlockId) -> Option<Value> {
    let rival: Vec<&Entry> = book.tree.branch(tip).collect();
    let fork = rival.last()?.height.checked_sub(1)?;
    let ancestry = book.tree.ancestry(*book.tree.best().last()?);
    let best: Vec<&Entry> = ancestry.take_while(|entry| entry.height > fork).collect();
    Some(json!({
        "tip": tip,
        "fork_height": fork,
        "rival": work_on(book, &rival),
        "best": work_on(book, &best),
    }))
}

fn work_on(book: &Book, branch: &[&Entry]) -> Value {
    let pages = branch.iter().filter_map(|entry| book.evidence.sums(entry.header.id()));
    let shares: Count = pages.flat_map(|sums| &sums.tallies).map(|tally| tally.shares).sum();
    let work = shares.bounded(Estimator::default().level(), shares.unit());
    let block_work: f64 = branch.iter().map(|entry| entry.header.target().work().to_hashes()).sum();
    json!({
        "blocks": branch.len(),
        "block_work": block_work,
        "shares": shares.headers,
        "share_work": { "work": work.value, "low": work.low, "high": work.high },
    })
}
