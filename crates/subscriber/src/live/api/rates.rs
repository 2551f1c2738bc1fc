//! Routes about hash rates.

use axum::extract::Query;
use hashbeat_verifier::UnixTime;
use serde_json::{Map, Value, json};

use super::query::Chosen;
use super::{Answer, App, blocking};
use crate::{Error, Estimator, Evidence};

const HISTORY_POINTS: usize = 48;
/// How many of the largest pools the history follows.
const HISTORY_POOLS: usize = 8;

/// What a request asks of the evidence.
struct Question<'a> {
    evidence: &'a Evidence,
    window: usize,
    estimator: Estimator,
    pools: Option<Vec<String>>,
}

pub(super) async fn hash_rate(app: App, chosen: Chosen) -> Answer {
    ask(app, chosen, |Question { evidence, window, estimator, pools }| {
        let estimate = match pools {
            Some(names) => evidence.group_at(&names, evidence.tip(), window, &estimator)?,
            None => evidence.estimate(window, &estimator)?,
        };
        Ok(json!(estimate))
    })
    .await
}

pub(super) async fn pools(app: App, chosen: Chosen) -> Answer {
    ask(app, chosen, |Question { evidence, window, estimator, .. }| {
        Ok(json!({ "pools": evidence.pools_at(evidence.tip(), window, &estimator)? }))
    })
    .await
}

pub(super) async fn history(app: App, chosen: Chosen) -> Answer {
    ask(app, chosen, |question| Ok(json!({ "points": history_points(&question)? }))).await
}

/// Answers from the evidence, once there is a chain.
async fn ask(app: App, chosen: Chosen, answer: fn(Question<'_>) -> Result<Value, Error>) -> Answer {
    let Query(choices) = chosen?;
    blocking(app, move |shared| {
        let state = shared.lock();
        if state.book.tree.tip().is_none() {
            state.book.health(UnixTime::now())?;
        }
        let split = |names: &str| names.split(',').map(|name| name.trim().to_owned()).collect();
        Ok(answer(Question {
            evidence: &state.book.evidence,
            window: choices.window.unwrap_or(shared.window),
            estimator: choices.policy(state.payments.policy).estimator,
            pools: choices.pool.as_deref().map(split),
        })?)
    })
    .await
}

/// Returns windows a quarter of their length apart, oldest first.
fn history_points(question: &Question<'_>) -> Result<Vec<Value>, Error> {
    let Question { evidence, estimator, .. } = question;
    let tip = evidence.tip();
    let window = question.window.min(tip);
    let mut largest = evidence.pools_at(tip, window, &Estimator::default())?;
    largest.truncate(HISTORY_POOLS);
    let point = |last: usize| {
        let mut pools = Map::new();
        for pool in &largest {
            let names = std::slice::from_ref(&pool.name);
            if let Ok(estimate) = evidence.group_at(names, last, window, estimator) {
                pools.insert(pool.name.clone(), json!(estimate));
            }
        }
        Some(json!({
            "height": evidence.blocks.height(last),
            "time_ms": evidence.blocks.best[last].time.to_millis(),
            "network": evidence.estimate_at(last, window, estimator).ok()?,
            "pools": pools,
        }))
    };
    let ends = (window..tip + 1).rev().step_by(window.div_ceil(4)).take(HISTORY_POINTS);
    Ok(ends.rev().filter_map(point).collect())
}
