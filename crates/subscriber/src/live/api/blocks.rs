//! Routes about blocks and branches.

use axum::extract::{Path, Query};
use hashbeat_verifier::{BlockId, UnixTime};
use serde::Serialize;
use utoipa::ToSchema;

use super::query::{Choices, InPath, InQuery, check_limit};
use crate::live::chain::HeaderEntry;
use crate::live::engine::State;
use crate::live::http::handler::{Answer, App, blocking};
use crate::live::http::refusal::Refusal;
use crate::live::reports::View;
use crate::stats::Count;
use crate::{Attribution, Block, Estimator, Evidence, Policy, Verdict};

const RECENT_BLOCKS: usize = 12;

#[derive(Serialize, ToSchema)]
pub(super) struct Blocks {
    /// Newest first.
    blocks: Vec<RecentBlock>,
}

#[derive(Serialize, ToSchema)]
struct RecentBlock {
    #[schema(value_type = String)]
    hash: BlockId,
    height: u64,
    timestamp: u64,
    /// When it reached this node, if that was seen.
    arrival_ms: Option<u64>,
    /// Outside text.
    pool: Option<String>,
    attribution: Option<Attribution>,
    /// The readable part of its coinbase, which is outside text.
    tag: Option<String>,
    verdict: Option<Verdict>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Branches {
    branches: Vec<Race>,
}

/// A side branch, beside the best chain since the same fork.
#[derive(Serialize, ToSchema)]
struct Race {
    #[schema(value_type = String)]
    tip: BlockId,
    fork_height: u64,
    rival: Side,
    best: Side,
}

#[derive(Serialize, ToSchema)]
struct Side {
    blocks: usize,
    /// In hashes.
    block_work: f64,
    shares: u64,
    share_work: ShareWork,
    /// Merge-mined shares. The same hashing may be in `shares`.
    merged_shares: u64,
    merged_work: ShareWork,
}

/// The hashes that weak shares prove, with their bounds.
#[derive(Serialize, ToSchema)]
struct ShareWork {
    work: f64,
    low: f64,
    high: f64,
}

/// The verdict on a block now, or as of a depth
#[utoipa::path(get, path = "/v1/blocks/{hash}/risk", params(("hash" = String, Path), Choices), responses((status = 200, description = "OK", body = Verdict)))]
pub(super) async fn risk(
    app: App,
    block: InPath<BlockId>,
    chosen: InQuery<Choices>,
) -> Answer<Verdict> {
    let (Path(block), Query(choices)) = (block?, chosen?);
    check_limit(choices.risk_limit)?;
    let verdict = move |state: &State, now| -> Result<Verdict, Refusal> {
        let view = state.view(now);
        view.health()?;
        let policy = choices.policy(state.policy);
        Ok(Verdict::of(&view.case(block, choices.depth, &policy)?, policy.risk_limit)?)
    };
    let releases =
        |found: &Result<Verdict, Refusal>| found.as_ref().is_ok_and(|found| found.release);
    blocking(app, move |engine| engine.with_fresh_tips(verdict, releases)).await
}

/// The last 12 blocks, with their verdicts
#[utoipa::path(get, path = "/v1/blocks", params(Choices), responses((status = 200, description = "OK", body = Blocks)))]
pub(super) async fn recent_blocks(app: App, chosen: InQuery<Choices>) -> Answer<Blocks> {
    let Query(choices) = chosen?;
    let list = move |state: &State, now| {
        let policy = choices.policy(state.policy);
        let entries = state.chain.tree.newest().take(RECENT_BLOCKS);
        Blocks { blocks: entries.map(|entry| describe(state.view(now), entry, &policy)).collect() }
    };
    blocking(app, |engine| Ok(engine.read(list))).await
}

fn describe(view: View<'_>, entry: &HeaderEntry, policy: &Policy) -> RecentBlock {
    let hash = entry.header.id();
    let (pool, attribution) = pool_of(&view.reports.evidence, entry).unzip();
    RecentBlock {
        hash,
        height: entry.height,
        timestamp: entry.header.time().to_secs(),
        arrival_ms: entry.arrival.map(UnixTime::to_millis),
        pool,
        attribution,
        tag: entry.coinbase.as_ref().map(|coinbase| coinbase.tag.clone()),
        verdict: view.health().ok().and_then(|()| view.verdict(hash, policy).ok()),
    }
}

/// Returns the pool that a block is most firmly tied to.
fn pool_of(evidence: &Evidence, entry: &HeaderEntry) -> Option<(String, Attribution)> {
    let signer = evidence.reported_by(entry.header.parent(), &Block::new(&entry.header));
    let by_coinbase = entry.coinbase.as_ref().and_then(|coinbase| coinbase.pool.clone());
    // Anybody can sign a header that they have seen, so only a listed key outranks the coinbase.
    let by_report = signer.filter(|signer| signer.listed || by_coinbase.is_none());
    let by_report = by_report.map(|signer| (evidence.signer_name(signer), Attribution::Report));
    by_coinbase.into_iter().chain(by_report).min_by_key(|(_, how)| *how)
}

/// Rival branches, with the work on each side
#[utoipa::path(get, path = "/v1/branches", responses((status = 200, description = "OK", body = Branches)))]
pub(super) async fn branches(app: App) -> Answer<Branches> {
    let list = |state: &State, _| {
        let tips = state.chain.tree.side_tips().iter();
        Branches { branches: tips.filter_map(|tip| race(state, *tip)).collect() }
    };
    blocking(app, move |engine| Ok(engine.read(list))).await
}

fn race(state: &State, tip: BlockId) -> Option<Race> {
    let (tree, evidence) = (&state.chain.tree, &state.reports.evidence);
    let rival: Vec<&HeaderEntry> = tree.branch(tip).collect();
    let fork_height = rival.last()?.height.checked_sub(1)?;
    let best: Vec<&HeaderEntry> =
        tree.newest().take_while(|entry| entry.height > fork_height).collect();
    Some(Race {
        tip,
        fork_height,
        rival: work_on(evidence, &rival),
        best: work_on(evidence, &best),
    })
}

fn work_on(evidence: &Evidence, branch: &[&HeaderEntry]) -> Side {
    let tallies = branch.iter().flat_map(|entry| evidence.tallies(entry.header.id()));
    let shares: Count = tallies.map(|tally| tally.proven_shares()).sum();
    let merged: Count = branch.iter().map(|entry| evidence.merged_on(entry.header.id()).all).sum();
    let work_of = |shares: Count| {
        let work = shares.bounded(Estimator::default().level(), shares.unit());
        ShareWork { work: work.value, low: work.low, high: work.high }
    };
    Side {
        blocks: branch.len(),
        block_work: branch.iter().map(|entry| entry.header.target().work().to_hashes()).sum(),
        shares: shares.headers,
        share_work: work_of(shares),
        merged_shares: merged.headers,
        merged_work: work_of(merged),
    }
}
