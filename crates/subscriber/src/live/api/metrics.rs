//! The Prometheus metrics.

use std::sync::atomic::AtomicU64;

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use hashbeat_verifier::internal::http::OPEN_METRICS;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::handler::App;
use crate::live::clock::Moment;
use crate::live::engine::State;

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "OK", content_type = "application/openmetrics-text")))]
pub(super) async fn metrics(app: App) -> impl IntoResponse {
    let mut text = String::new();
    let registry = app.read(|state, now| registry(state, app.window, now));
    prometheus_client::encoding::text::encode(&mut text, &registry)
        .expect("a String takes any write");
    ([(CONTENT_TYPE, OPEN_METRICS)], text)
}

fn registry(state: &State, window: usize, now: Moment) -> Registry {
    type Labelled<M> = Family<[(&'static str, String); 1], M>;
    let State { chain, reports, policy, alerts, .. } = state;
    let gossip = &reports.sync.gossip;
    let mut registry = Registry::with_prefix("hashbeat");
    for (name, help, value) in [
        ("healthy", "1 while verdicts can be given", state.view(now).health().is_ok().into()),
        ("store_failing", "1 while nothing can be saved", state.store_error.is_some().into()),
        ("height", "The height of the best block", chain.height() as i64),
        ("peers", "Connected gossip peers", gossip.peers as i64),
        ("peers_banned", "Peers that are shut out", gossip.banned as i64),
        ("pending_webhooks", "Deliveries that wait", state.pending_deliveries as i64),
    ] {
        registry.register(name, help, ConstGauge::<i64>::new(value));
    }

    let outcomes = Labelled::<Counter>::default();
    for (outcome, count) in &reports.outcomes {
        outcomes.get_or_create(&[("outcome", (*outcome).into())]).inc_by(*count);
    }
    registry.register("reports", "Reports received, by outcome", outcomes);
    let watches = Labelled::<Gauge>::default();
    let raised = Labelled::<Gauge>::default();
    for watch in state.watches.all.values() {
        watches.get_or_create(&[("state", watch.state.to_string())]).inc();
    }
    let invoices = Labelled::<Gauge>::default();
    for record in state.invoices.newest_first() {
        invoices.get_or_create(&[("state", record.told.state.to_string())]).inc();
    }
    registry.register("invoices", "Invoices, by the state last announced", invoices);
    for alert in alerts.iter() {
        raised.get_or_create(&[("kind", alert.kind.to_string())]).inc();
    }
    registry.register("watches", "Watches, by the state last announced", watches);
    registry.register("alerts", "Current alerts, by kind", raised);

    if let Ok(estimate) = reports.evidence.estimate(window, &policy.estimator) {
        let rates = Labelled::<Gauge<f64, AtomicU64>>::default();
        for (bound, rate) in
            [("estimate", estimate.hash_rate), ("low", estimate.low), ("high", estimate.high)]
        {
            rates.get_or_create(&[("bound", bound.into())]).set(rate.to_hashes_per_second());
        }
        registry.register(
            "hash_rate",
            "The network's hashes per second over the configured window",
            rates,
        );
    }
    registry
}
