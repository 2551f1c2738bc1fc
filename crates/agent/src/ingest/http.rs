//! The agent's own HTTP routes: the share input, the commitment, metrics and health.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Query, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use hashbeat_verifier::Supervisor;
use hashbeat_verifier::http::{for_own_user, metrics_response};
use hashbeat_verifier::{BlockId, Chain};
use serde::Deserialize;
use serde_json::{Value, json};

use super::share_file::read_shares;
use crate::recorder::Recorder;
use crate::warnings::Unheard;

const MAX_BODY_BYTES: usize = 1 << 20;
/// No pool's jobs are this far from the true time.
const FAR_FROM_SHARES: Duration = Duration::from_secs(1800);
const UNCONFIRMED: &str = "no peer has confirmed a report, and this machine's clock is over 30 \
                           minutes from the times in the shares; check the clock";

type Answer = (StatusCode, Json<Value>);

pub(crate) fn public(recorder: &Arc<Recorder>, supervisor: &Supervisor) -> Router {
    let state = (Arc::clone(recorder), supervisor.clone());
    Router::new().route("/health", get(health)).with_state(state)
}

pub(crate) fn private(recorder: &Arc<Recorder>, chain: Chain) -> Router {
    let feed = post(move |state, body| shares(state, chain, body));
    let input = Router::new()
        .route("/v1/shares", feed.clone())
        // Where public-pool posts.
        .route("/api/share", feed)
        .route("/v1/commitment", get(commitment))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(Arc::clone(recorder));
    for_own_user(input).route("/metrics", get(metrics).with_state(Arc::clone(recorder)))
}

/// Takes a file of shares. A bad one does not lose the good ones.
async fn shares(State(recorder): State<Arc<Recorder>>, chain: Chain, body: Bytes) -> Answer {
    let mut shares = Vec::new();
    let mut first_error = None;
    let take = |line, share| match share {
        Ok(share) => shares.push(share),
        Err(error) => _ = first_error.get_or_insert_with(|| format!("line {line}: {error}")),
    };
    read_shares(&body[..], chain, take).expect("bytes in memory can be read");
    for share in &shares {
        recorder.submit_in_turn(share).await;
    }
    let accepted = shares.len();
    match first_error {
        None => (StatusCode::OK, Json(json!({ "accepted": accepted }))),
        Some(error) => {
            (StatusCode::BAD_REQUEST, Json(json!({ "accepted": accepted, "error": error })))
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Job {
    parent: BlockId,
}

async fn commitment(State(recorder): State<Arc<Recorder>>, Query(job): Query<Job>) -> Answer {
    if !recorder.commits {
        let error = "the agent is not in committed mode; start it with --commit";
        return (StatusCode::CONFLICT, Json(json!({ "error": error })));
    }
    let (commitment, changes_at) = recorder.begin_job(job.parent);
    let answer = json!({
        "commitment": hex::encode(commitment.to_full_bytes()),
        "changes_at_ms": changes_at.map(|time| time.to_millis()),
    });
    (StatusCode::OK, Json(answer))
}

async fn metrics(State(recorder): State<Arc<Recorder>>, headers: HeaderMap) -> impl IntoResponse {
    metrics_response(&headers, &recorder.metrics.registry())
}

/// Fails only if a part has ended, which nothing but a restart mends. Trouble with gossip or the
/// disk is a 200, so that nobody restarts the agent, and drops its miners, over that.
async fn health(State((recorder, supervisor)): State<(Arc<Recorder>, Supervisor)>) -> Answer {
    if let Some(cause) = supervisor.cause() {
        let answer = json!({ "status": "failed", "problems": [cause] });
        return (StatusCode::SERVICE_UNAVAILABLE, Json(answer));
    }
    let metrics = &recorder.metrics;
    let unheard = metrics.unheard.lock().map(Unheard::message);
    let is_unconfirmed = metrics.peers.get() > 0 && metrics.heard.get() == 0 && unheard.is_none();
    let checks = [
        (metrics.disk_failing.get() > 0, "reports cannot be stored; the log says why"),
        (metrics.log_failing.get() > 0, "the report log cannot be written"),
        (recorder.is_publisher_stuck(), "reports wait, because the disk does not answer"),
        (metrics.capture.save_failing.get() > 0, "the capture's sessions cannot be saved"),
        (metrics.pool_down.get() > 0, "the pool cannot be reached at one or more of its ports"),
        (metrics.wrong_network.get() > 0, "the pool mines on another network"),
        (metrics.peers.get() == 0, "no gossip peer is connected"),
        (is_unconfirmed && recorder.distance_from_shares() > Some(FAR_FROM_SHARES), UNCONFIRMED),
        (recorder.is_idle(), "no job or share has been seen yet, or for ten minutes"),
    ];
    let found = checks.into_iter().filter_map(|(applies, problem)| applies.then_some(problem));
    let at_start = metrics.start_problems.lock().clone();
    let mut problems: Vec<String> = at_start
        .into_iter()
        .chain(found)
        .chain(unheard)
        .chain(metrics.warnings.problems())
        .map(String::from)
        .collect();
    let capture = metrics.capture.standing.lock().clone();
    problems.extend(capture.as_ref().and_then(|capture| capture.problem.clone()));
    let status = if problems.is_empty() { "ok" } else { "degraded" };
    let mut answer = json!({ "status": status, "problems": problems });
    if capture.is_some() {
        answer["capture"] = json!(capture);
    }
    (StatusCode::OK, Json(answer))
}
