//! The Prometheus metrics.

use std::sync::atomic::AtomicU64;

use axum::http::HeaderMap;
use axum::response::IntoResponse;
use hashbeat_verifier::VerifyError;
use hashbeat_verifier::http::metrics_response;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use strum::{VariantArray, VariantNames};

use super::rootstock::Rootstock;
use crate::live::clock::Moment;
use crate::live::engine::State;
use crate::live::event::AlertKind;
use crate::live::http::handler::App;
use crate::live::invoice::InvoiceState;
use crate::live::merged::{REFUSALS, STANDINGS};
use crate::live::payment::PaymentState;
use crate::live::store::List;

type Labelled<M> = Family<[(&'static str, String); 1], M>;

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "OK", content(("text/plain"), ("application/openmetrics-text")))))]
pub(super) async fn metrics(app: App, headers: HeaderMap) -> impl IntoResponse {
    metrics_response(&headers, &app.read(|state, now| registry(state, app.window, now)))
}

/// Returns a series at 0 for each value of a label, so that Prometheus sees its first rise.
fn zeroed<M: Default>(
    label: &'static str,
    values: impl IntoIterator<Item: ToString>,
) -> Labelled<M> {
    let family = Labelled::default();
    for value in values {
        _ = family.get_or_create(&[(label, value.to_string())]);
    }
    family
}

fn registry(state: &State, window: usize, now: Moment) -> Registry {
    let State { chain, reports, policy, alerts, .. } = state;
    let gossip = &reports.sync.gossip;
    let mut registry = Registry::with_prefix("hashbeat");
    for (name, help, value) in [
        ("healthy", "1 while verdicts can be given", state.view(now).health().is_ok().into()),
        ("store_failing", "1 while nothing can be saved", state.store_error.is_some().into()),
        ("height", "The height of the best block", chain.height() as i64),
        ("peers", "Connected gossip peers", gossip.peers as i64),
        ("peers_banned", "Peers that are shut out", gossip.banned as i64),
        ("open_orders", "Orders that are not finished", state.book.open_orders() as i64),
        ("pending_webhooks", "Deliveries that wait", state.pending_deliveries as i64),
    ] {
        registry.register(name, help, ConstGauge::<i64>::new(value));
    }

    let outcomes = zeroed::<Counter>("outcome", VerifyError::VARIANTS.iter().chain(&["accepted"]));
    for (outcome, count) in &reports.outcomes {
        outcomes.get_or_create(&[("outcome", (*outcome).into())]).inc_by(*count);
    }
    registry.register("reports", "Reports received, by outcome", outcomes);
    let counted = |list: List, states: &mut dyn Iterator<Item = InvoiceState>| {
        let family = Labelled::<Gauge>::default();
        for one in states.filter(|one| *one != InvoiceState::Unknown) {
            let count = state.census.count(list, Some(one));
            family.get_or_create(&[("state", one.to_string())]).set(count as i64);
        }
        family
    };
    let invoices = counted(List::Invoices, &mut InvoiceState::VARIANTS.iter().copied());
    let watches = counted(List::Watches, &mut PaymentState::VARIANTS.iter().map(|it| (*it).into()));
    registry.register("invoices", "Invoices, by the state last announced", invoices);
    let raised = zeroed::<Gauge>("kind", AlertKind::VARIANTS);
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
    if let Some(rootstock) = Rootstock::of(state.view(now), window, policy) {
        add_rootstock(registry.sub_registry_with_prefix("rootstock"), &rootstock);
    }
    registry
}

fn add_rootstock(registry: &mut Registry, rootstock: &Rootstock) {
    let rate = rootstock.rate.as_ref().and_then(|rate| rate.hash_rate);
    for (name, help, value) in [
        ("heard", "1 while an endpoint gives new blocks", rootstock.hears.into()),
        ("whole", "1 while no block or uncle is missing", rootstock.whole.into()),
        (
            "hash_rate",
            "The hashes per second that merge-mined shares prove over the configured window",
            rate.map_or(0.0, |rate| rate.to_hashes_per_second()),
        ),
    ] {
        registry.register(name, help, ConstGauge::<f64>::new(value));
    }
    let calls = rootstock.endpoints.iter().map(|endpoint| endpoint.calls).sum::<u64>();
    registry.register("calls", "Calls to all endpoints", ConstCounter::new(calls));
    let (shares, refused) =
        (zeroed::<Gauge>("outcome", STANDINGS), zeroed::<Counter>("cause", REFUSALS));
    for (outcome, count) in &rootstock.shares {
        shares.get_or_create(&[("outcome", (*outcome).into())]).set(*count as i64);
    }
    for (cause, count) in &rootstock.refused {
        refused.get_or_create(&[("cause", (*cause).into())]).inc_by(*count);
    }
    registry.register("shares", "Headers that are held, by whether they count", shares);
    registry.register("refused", "Answers that were refused, by cause", refused);
}
