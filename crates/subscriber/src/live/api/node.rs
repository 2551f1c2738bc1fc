//! Routes about the node itself: health, status, alerts and events.

use std::collections::BTreeMap;
use std::convert::Infallible;

use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::response::sse::{self, KeepAlive, Sse};
use hashbeat_verifier::{BlockId, PoolKey};
use serde::Serialize;
use utoipa::ToSchema;

use super::rootstock::Rootstock;
use crate::live::clock::Moment;
use crate::live::engine::{Engine, State};
use crate::live::event::Alert;
use crate::live::http::handler::{Answer, App, blocking};
use crate::live::http::refusal::Refusal;
use crate::live::store::List;
use crate::{Basis, Method, Probability, Rule, WhenCutOff};

#[derive(Serialize, ToSchema)]
pub(super) struct Health {
    /// Always `ok`.
    status: &'static str,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Status {
    version: &'static str,
    network: String,
    healthy: bool,
    /// Why no verdict can be given.
    problem: Option<String>,
    height: Option<u64>,
    #[schema(value_type = Option<String>)]
    tip: Option<BlockId>,
    /// The recent blocks that have not been searched for payments yet.
    blocks_to_search: usize,
    peers: usize,
    /// Where it listens for peers.
    addresses: Vec<String>,
    /// The feeds that answer.
    feeds: usize,
    expects_gossip: bool,
    hears_gossip: bool,
    /// How many reports were accepted, and refused for each reason, since the start.
    reports: BTreeMap<&'static str, u64>,
    /// Null unless an endpoint of Rootstock is configured.
    rootstock: Option<Rootstock>,
    watches: u64,
    invoices: u64,
    /// The watches and invoices that are not finished.
    open_orders: usize,
    pending_webhooks: u64,
    window: usize,
    policy: Policy,
}

#[derive(Serialize, ToSchema)]
struct Policy {
    rule: Rule,
    /// Whether orders are released by cost too.
    tests_cost: bool,
    victims: u32,
    method: Method,
    basis: Basis,
    attacker: Probability,
    assumes_largest_pool: bool,
    risk_limit: Probability,
    pre_window: usize,
    when_cut_off: WhenCutOff,
    require_seen: Probability,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Alerts {
    alerts: Vec<Alert>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Equivocations {
    equivocations: Vec<Equivocation>,
}

#[derive(Serialize, ToSchema)]
struct Equivocation {
    #[schema(value_type = String)]
    key: PoolKey,
    /// Its two reports for one slot, in hex.
    reports: Vec<String>,
}

/// 200 while verdicts can be given and stored, otherwise 503
#[utoipa::path(get, path = "/health", security(), responses((status = 200, description = "OK", body = Health)))]
pub(super) async fn health(app: App) -> Answer<Health> {
    // This route needs no token, so a cause that may name a file is left to the log.
    let check = |state: &State, now| {
        let cause = match state.view(now).health() {
            Err(problem) => problem.in_public(),
            Ok(()) if state.store_error.is_some() => {
                "nothing can be saved; the log says why".into()
            }
            Ok(()) => return Ok(Health { status: "ok" }),
        };
        Err(Refusal(StatusCode::SERVICE_UNAVAILABLE, cause))
    };
    blocking(app, move |engine| engine.read(check)).await
}

/// The node's state and settings
#[utoipa::path(get, path = "/v1/status", responses((status = 200, description = "OK", body = Status)))]
pub(super) async fn status(app: App) -> Answer<Status> {
    blocking(app, |engine| Ok(engine.read(|state, now| describe(engine, state, now)))).await
}

fn describe(engine: &Engine, state: &State, now: Moment) -> Status {
    let State { chain, reports, policy, .. } = state;
    let problem = state.view(now).health().err();
    Status {
        version: env!("CARGO_PKG_VERSION"),
        network: engine.network.to_string(),
        healthy: problem.is_none(),
        problem: problem.map(|problem| problem.to_string()),
        height: chain.tree.tip().map(|tip| tip.height),
        tip: chain.tree.best().last().copied(),
        blocks_to_search: chain.blocks_to_index().len(),
        peers: reports.sync.gossip.peers,
        addresses: reports.sync.gossip.addresses.iter().map(ToString::to_string).collect(),
        feeds: reports.sync.feeds_reachable,
        expects_gossip: reports.sync.are_expected,
        hears_gossip: reports.sync.are_reachable(),
        reports: reports.outcomes.clone(),
        rootstock: Rootstock::of(state.view(now), engine.window, policy),
        watches: state.census.count(List::Watches, None),
        invoices: state.census.count(List::Invoices, None),
        open_orders: state.book.open_orders(),
        pending_webhooks: state.pending_deliveries,
        window: engine.window,
        policy: Policy {
            rule: policy.rule,
            tests_cost: policy.has_cost_test(),
            victims: policy.victims,
            method: policy.estimator.method,
            basis: policy.basis,
            attacker: policy.attacker,
            assumes_largest_pool: policy.assumes_largest_pool,
            risk_limit: policy.risk_limit,
            pre_window: policy.pre_window,
            when_cut_off: policy.when_cut_off,
            require_seen: policy.require_seen,
        },
    }
}

/// What is wrong just now
#[utoipa::path(get, path = "/v1/alerts", responses((status = 200, description = "OK", body = Alerts)))]
pub(super) async fn alerts(app: App) -> Answer<Alerts> {
    let list = |state: &State, _| Alerts { alerts: state.alerts.iter().cloned().collect() };
    blocking(app, move |engine| Ok(engine.read(list))).await
}

/// Proofs that a key signed two reports for one slot
#[utoipa::path(get, path = "/v1/equivocations", responses((status = 200, description = "OK", body = Equivocations)))]
pub(super) async fn equivocations(app: App) -> Answer<Equivocations> {
    blocking(app, |engine| {
        let proofs = engine.read_store(|store| store.equivocations())?.into_iter();
        let proofs =
            proofs.map(|(key, pair)| Equivocation { key, reports: pair.map(hex::encode).into() });
        Ok(Equivocations { equivocations: proofs.collect() })
    })
    .await
}

/// Server-sent events, each with an Event as its data
///
/// A client that falls 256 events behind is cut off, so that it knows to read the state afresh.
#[utoipa::path(get, path = "/v1/events", responses((status = 200, description = "OK", content_type = "text/event-stream")))]
pub(super) async fn events(app: App) -> impl IntoResponse {
    let stream = futures::stream::unfold(app.subscribe(), |mut receiver| async move {
        let event = receiver.recv().await.ok()?;
        let event = sse::Event::default().event(event.kind().to_string()).data(event.to_json());
        Some((Ok::<_, Infallible>(event), receiver))
    });
    // Without this header, nginx holds events back until it has a buffer of them.
    ([("x-accel-buffering", "no")], Sse::new(stream).keep_alive(KeepAlive::default()))
}
