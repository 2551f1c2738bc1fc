//! The Prometheus metrics.

use std::collections::BTreeMap;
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

/// Prometheus metrics
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "OK", content(("text/plain"), ("application/openmetrics-text")))))]
pub(super) async fn metrics(app: App, headers: HeaderMap) -> impl IntoResponse {
    metrics_response(&headers, &app.read(|state, now| registry(state, app.window, now)))
}

/// Returns a series for each value of a label, to which `add` has added its amounts.
fn labelled<M: Default, N>(
    label: &'static str,
    add: fn(&M, N) -> N,
    amounts: impl IntoIterator<Item = (impl ToString, N)>,
) -> Family<[(&'static str, String); 1], M> {
    let family = Family::<_, M>::default();
    for (value, amount) in amounts {
        add(&family.get_or_create(&[(label, value.to_string())]), amount);
    }
    family
}

/// Returns `counts`, and a 0 for `all` names, so that Prometheus sees the first rise of each.
fn with_zeros(
    all: &[&'static str],
    counts: &BTreeMap<&'static str, u64>,
) -> impl Iterator<Item = (&'static str, u64)> {
    all.iter().map(|name| (*name, 0)).chain(counts.clone())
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

    let all = [VerifyError::VARIANTS, &["accepted"]].concat();
    let outcomes = labelled("outcome", <Counter>::inc_by, with_zeros(&all, &reports.outcomes));
    registry.register("reports", "Reports received, by outcome", outcomes);
    let counted = |list: List, states: &mut dyn Iterator<Item = InvoiceState>| {
        let known = states.filter(|one| *one != InvoiceState::Unknown);
        let counts = known.map(|one| (one, state.census.count(list, Some(one)) as i64));
        labelled("state", <Gauge>::set, counts)
    };
    let invoices = counted(List::Invoices, &mut InvoiceState::VARIANTS.iter().copied());
    let watches = counted(List::Watches, &mut PaymentState::VARIANTS.iter().map(|it| (*it).into()));
    registry.register("invoices", "Invoices, by the state last announced", invoices);
    registry.register("watches", "Watches, by the state last announced", watches);
    let count = |kind: &AlertKind| alerts.iter().filter(|alert| alert.kind == *kind).count() as i64;
    let raised = AlertKind::VARIANTS.iter().map(|kind| (kind, count(kind)));
    registry.register("alerts", "Current alerts, by kind", labelled("kind", <Gauge>::set, raised));

    if let Ok(rate) = reports.evidence.estimate(window, &policy.estimator) {
        let rates = [("estimate", rate.hash_rate), ("low", rate.low), ("high", rate.high)]
            .map(|(bound, rate)| (bound, rate.to_hashes_per_second()));
        let help = "The network's hashes per second over the configured window";
        let rates = labelled("bound", Gauge::<f64, AtomicU64>::set, rates);
        registry.register("hash_rate", help, rates);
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
    let shares = with_zeros(&STANDINGS, &rootstock.shares).map(|(name, held)| (name, held as i64));
    let shares = labelled("outcome", <Gauge>::set, shares);
    let refused = labelled("cause", <Counter>::inc_by, with_zeros(&REFUSALS, &rootstock.refused));
    registry.register("shares", "Headers that are held, by whether they count", shares);
    registry.register("refused", "Answers that were refused, by cause", refused);
}
