//! Routes about hash rates.

use std::collections::BTreeMap;

use axum::extract::Query;
use serde::Serialize;
use utoipa::ToSchema;

use super::query::{Choices, InQuery};
use crate::evidence::MergedRate;
use crate::live::http::handler::{Answer, App, blocking};
use crate::{Error, Estimate, Estimator, Evidence, PoolEstimate};

const HISTORY_POINTS: usize = 48;
/// How many of the largest pools the history follows.
const HISTORY_POOLS: usize = 8;

#[derive(Serialize, ToSchema)]
pub(super) struct Pools {
    /// Largest first. A name is outside text.
    pools: Vec<PoolEstimate>,
    /// What each pool's merge-mined shares on Rootstock prove. The same hashing may be in `pools`.
    merged: Vec<MergedRate>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct History {
    points: Vec<HistoryPoint>,
}

/// The window that ends at one block.
#[derive(Serialize, ToSchema)]
struct HistoryPoint {
    height: Option<u64>,
    time_ms: u64,
    network: Estimate,
    pools: BTreeMap<String, Estimate>,
}

/// What a request asks of the evidence.
struct Question<'a> {
    evidence: &'a Evidence,
    window: usize,
    estimator: Estimator,
    pools: Option<Vec<String>>,
}

/// The hash rate of the network, a pool or a group
#[utoipa::path(get, path = "/v1/hashrate", params(Choices), responses((status = 200, description = "OK", body = Estimate)))]
pub(super) async fn hash_rate(app: App, chosen: InQuery<Choices>) -> Answer<Estimate> {
    ask(app, chosen, |Question { evidence, window, estimator, pools }| match pools {
        Some(names) => evidence.group_at(&names, evidence.tip(), window, &estimator),
        None => evidence.estimate(window, &estimator),
    })
    .await
}

/// Each pool's hash rate
#[utoipa::path(get, path = "/v1/pools", params(Choices), responses((status = 200, description = "OK", body = Pools)))]
pub(super) async fn pools(app: App, chosen: InQuery<Choices>) -> Answer<Pools> {
    ask(app, chosen, |Question { evidence, window, estimator, .. }| {
        let (_, merged) = evidence.merged_rates(evidence.tip(), window, &estimator)?;
        Ok(Pools { pools: evidence.pools_at(evidence.tip(), window, &estimator)?, merged })
    })
    .await
}

/// Up to 48 earlier windows, for the network and the largest pools
#[utoipa::path(get, path = "/v1/hashrate/history", params(Choices), responses((status = 200, description = "OK", body = History)))]
pub(super) async fn history(app: App, chosen: InQuery<Choices>) -> Answer<History> {
    ask(app, chosen, |question| Ok(History { points: history_points(&question)? })).await
}

/// Answers from the evidence, once there is a chain.
async fn ask<T: Send + 'static>(
    app: App,
    chosen: InQuery<Choices>,
    answer: fn(Question<'_>) -> Result<T, Error>,
) -> Answer<T> {
    let Query(choices) = chosen?;
    let split = |names: &str| names.split(',').map(|name| name.trim().to_owned()).collect();
    blocking(app, move |engine| {
        engine.read(|state, now| {
            if state.chain.tree.tip().is_none() {
                state.view(now).health()?;
            }
            Ok(answer(Question {
                evidence: &state.reports.evidence,
                window: choices.window.unwrap_or(engine.window),
                estimator: choices.policy(state.policy).estimator,
                pools: choices.pool.as_deref().map(split),
            })?)
        })
    })
    .await
}

/// Returns windows a quarter of their length apart, oldest first.
fn history_points(question: &Question<'_>) -> Result<Vec<HistoryPoint>, Error> {
    let Question { evidence, estimator, .. } = question;
    let tip = evidence.tip();
    let window = question.window.min(tip);
    let mut largest = evidence.pools_at(tip, window, &Estimator::default())?;
    largest.truncate(HISTORY_POOLS);
    let point = |last: usize| {
        let mut pools = BTreeMap::new();
        for pool in &largest {
            let names = std::slice::from_ref(&pool.name);
            if let Ok(estimate) = evidence.group_at(names, last, window, estimator) {
                pools.insert(pool.name.clone(), estimate);
            }
        }
        Some(HistoryPoint {
            height: evidence.blocks.height(last),
            time_ms: evidence.blocks.best[last].time.to_millis(),
            network: evidence.estimate_at(last, window, estimator).ok()?,
            pools,
        })
    };
    let ends = (window..tip + 1).rev().step_by(window.div_ceil(4)).take(HISTORY_POINTS);
    Ok(ends.rev().filter_map(point).collect())
}
