//! Routes about hash rates, blocks and branches.

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query};
use hashbeat_verifier::{BlockId, UnixTime};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, App, blocking};
use crate::live::book::Book;
use crate::live::health::Problem;
use crate::live::shared::State;
use crate::live::tree::Entry;
use crate::{Attribution, Basis, Bounds, Estimator, Method, Policy, Probability};

const RECENT_BLOCKS: usize = 12;
const HISTORY_POINTS: usize = 48;
/// How many of the largest pools the history follows.
const HISTORY_POOLS: usize = 8;

/// The query string. Each route reads what applies to it.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Choices {
    window: Option<usize>,
    method: Option<Method>,
    bounds: Option<Bounds>,
    alpha: Option<Probability>,
    basis: Option<Basis>,
    risk_limit: Option<Probability>,
    depth: Option<u32>,
    /// Names, with commas between.
    pool: Option<String>,
}

type Chosen = Result<Query<Choices>, QueryRejection>;

impl Choices {
    fn policy(&self, state: &State) -> Policy {
        let usual = state.payments.policy;
        let estimator = self.method.map_or(usual.estimator, Estimator::new);
        Policy {
            estimator: Estimator {
                bounds: self.bounds.unwrap_or(estimator.bounds),
                alpha: self.alpha.unwrap_or(estimator.alpha),
                ..estimator
            },
            basis: self.basis.unwrap_or(usual.basis),
            risk_limit: self.risk_limit.unwrap_or(usual.risk_limit),
            ..usual
        }
    }
}

/// Answers from the evidence, for the chosen window and estimator, once there is a chain.
async fn estimated(
    app: App,
    chosen: Chosen,
    answer: fn(&Book, &Choices, usize, &Estimator) -> Result<Value, crate::Error>,
) -> Answer {
    let Query(choices) = chosen?;
    blocking(app, move |shared| {
        let state = shared.lock();
        if state.book.tree.tip().is_none() {
            return Err(state
                .book
                .health(UnixTime::now())
                .err()
                .unwrap_or(Problem::Starting)
                .into());
        }
        Ok(answer(
            &state.book,
            &choices,
            choices.window.unwrap_or(shared.window),
            &choices.policy(&state).estimator,
        )?)
    })
    .await
}

pub(super) async fn hash_rate(app: App, chosen: Chosen) -> Answer {
    estimated(app, chosen, |Book { evidence, .. }, choices, window, estimator| {
        let names = choices
            .pool
            .as_ref()
            .map(|names| names.split(',').map(|name| name.trim().to_owned()).collect::<Vec<_>>());
        Ok(json!(match names {
            Some(names) => evidence.group_at(&names, evidence.tip(), window, estimator)?,
            None => evidence.estimate(window, estimator)?,
        }))
    })
    .await
}

pub(super) async fn pools(app: App, chosen: Chosen) -> Answer {
    estimated(app, chosen, |Book { evidence, .. }, _, window, estimator| {
        Ok(json!({ "pools": evidence.pools_at(evidence.tip(), window, estimator)? }))
    })
    .await
}

/// Returns windows a quarter of their length apart, oldest first.
pub(super) async fn history(app: App, chosen: Chosen) -> Answer {
    estimated(app, chosen, |Book { evidence, .. }, _, window, estimator| {
        let tip = evidence.tip();
        let window = window.min(evidence.tip());
        let largest = evidence.pools_at(tip, window, &Estimator::default())?;
        let names: Vec<String> =
            largest.into_iter().take(HISTORY_POOLS).map(|pool| pool.name).collect();
        let point = |last: usize| {
            let pools = names.iter().filter_map(|name| {
                Some((
                    name.clone(),
                    json!(
                        evidence
                            .group_at(std::slice::from_ref(name), last, window, estimator)
                            .ok()?
                    ),
                ))
            });
            Some(json!({
                "height": evidence.blocks.height(last),
                "time_ms": evidence.blocks.best[last].time.to_millis(),
                "network": evidence.estimate_at(last, window, estimator).ok()?,
                "pools": pools.collect::<serde_json::Map<_, _>>(),
            }))
        };
        let mut points: Vec<Value> = (window..=tip)
            .rev()
            .step_by(window.div_ceil(4))
            .take(HISTORY_POINTS)
            .filter_map(point)
            .collect();
        points.reverse();
        Ok(json!({ "points": points }))
    })
    .await
}

pub(super) async fn risk(
    app: App,
    block: Result<Path<BlockId>, PathRejection>,
    chosen: Chosen,
) -> Answer {
    let (Path(block), Query(choices)) = (block?, chosen?);
    blocking(app, move |shared| {
        let state = shared.lock();
        let now = UnixTime::now();
        state.book.health(now)?;
        let policy = choices.policy(&state);
        Ok(json!(match choices.depth {
            Some(depth) => state.book.evidence.verdict_at_depth(block, Some(depth), &policy)?,
            None => state.book.verdict(block, now, &policy)?,
        }))
    })
    .await
}

pub(super) async fn blocks(app: App, chosen: Chosen) -> Answer {
    let Query(choices) = chosen?;
    blocking(app, move |shared| {
        let state = shared.lock();
        let now = UnixTime::now();
        let book = &state.book;
        let policy = choices.policy(&state);
        let describe = |entry: &Entry| {
            let (pool, attribution) = pool_of(book, entry).unzip();
            json!({
                "hash": entry.header.id(),
                "height": entry.height,
                "timestamp": entry.header.time().to_secs(),
                "arrival_ms": entry.arrival.map(UnixTime::to_millis),
                "pool": pool,
                "attribution": attribution,
                "tag": entry.coinbase.as_ref().map(|coinbase| &coinbase.tag),
                "verdict": book.health(now).ok().and_then(|()| book.verdict(entry.header.id(), now, &policy).ok()),
            })
        };
        let recent = book.tree.best().iter().rev().take(RECENT_BLOCKS).filter_map(|id| book.tree.get(*id));
        Ok(json!({ "blocks": recent.map(describe).collect::<Vec<_>>() }))
    })
    .await
}

/// Returns the pool that a block is most firmly tied to.
fn pool_of(book: &Book, entry: &Entry) -> Option<(String, Attribution)> {
    let holder = book.evidence.holder(entry.header.parent(), &crate::Block::new(&entry.header));
    let by_coinbase = entry.coinbase.as_ref().and_then(|coinbase| coinbase.pool.clone());
    // Anybody can sign a header that they have seen, so only a listed key outranks the coinbase.
    let by_report = holder.filter(|signer| signer.listed || by_coinbase.is_none());
    let by_report =
        by_report.map(|signer| (book.evidence.signer_name(signer), Attribution::Report));
    by_coinbase.into_iter().chain(by_report).min_by_key(|(_, how)| *how)
}

/// Returns each side branch beside the best chain since the same fork.
pub(super) async fn branches(app: App) -> Answer {
    blocking(app, |shared| {
        let book = &shared.lock().book;
        let alpha = Estimator::default().level();
        let side = |entries: &[&Entry]| {
            let pages = entries.iter().filter_map(|entry| book.evidence.sums(entry.header.id()));
            let shares: crate::stats::Count = pages.flat_map(|sums| &sums.tallies).map(|tally| tally.shares).sum();
            let work = shares.bounded(alpha, shares.unit());
            json!({
                "blocks": entries.len(),
                "block_work": entries.iter().map(|entry| entry.header.target().work().to_hashes()).sum::<f64>(),
                "shares": shares.headers,
                "share_work": { "work": work.value, "low": work.low, "high": work.high },
            })
        };
        let describe = |tip: &BlockId| {
            let rival: Vec<&Entry> = book.tree.branch(*tip).collect();
            let fork = rival.last()?.height.checked_sub(1)?;
            let best = book.tree.ancestry(*book.tree.best().last()?).take_while(|entry| entry.height > fork);
            Some(json!({ "tip": tip, "fork_height": fork, "rival": side(&rival), "best": side(&best.collect::<Vec<_>>()) }))
        };
        Ok(json!({ "branches": book.tree.side_tips().iter().filter_map(describe).collect::<Vec<_>>() }))
    })
    .await
}
