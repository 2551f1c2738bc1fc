//! Routes about the node itself: status, health, alerts, events and metrics.

use std::convert::Infallible;
use std::sync::atomic::AtomicU64;

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::response::sse::{self, KeepAlive, Sse};
use futures::Stream;
use hashbeat_verifier::UnixTime;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use serde_json::json;

use super::{Answer, App, Refusal, blocking};
use crate::live::shared::{Shared, State};

pub(super) async fn health(app: App) -> Answer {
    blocking(app, |shared| {
        let book = &shared.lock().book;
        // This route needs no token, so the cause, which may name a file, is left to `/v1/status`.
        if book.health(UnixTime::now()).is_err() || book.store_error.is_some() {
            return Err(Refusal(
                axum::http::StatusCode::SERVICE_UNAVAILABLE,
                "not healthy; the log says why".into(),
            ));
        }
        Ok(json!({ "status": "ok" }))
    })
    .await
}

pub(super) async fn status(app: App) -> Answer {
    blocking(app, |shared| {
        let state = shared.lock();
        let State { book, gossip, payments, .. } = &*state;
        let problem = book.health(UnixTime::now()).err();
        let policy = &payments.policy;
        Ok(json!({
            "version": env!("CARGO_PKG_VERSION"),
            "network": shared.network,
            "healthy": problem.is_none(),
            "problem": problem.map(|problem| problem.to_string()),
            "height": book.tree.tip().map(|tip| tip.height),
            "tip": book.tree.best().last(),
            "blocks_to_search": book.transactions.missing(book.tree.best()).len(),
            "peers": gossip.peers,
            "addresses": gossip.addresses.iter().map(ToString::to_string).collect::<Vec<_>>(),
            "hears_gossip": book.hears_gossip,
            "reports": book.outcomes,
            "watches": payments.watches.len(),
            "pending_webhooks": book.store.pending_deliveries().ok(),
            "window": shared.window,
            "policy": {
                "method": policy.estimator.method,
                "basis": policy.basis,
                "attacker": policy.attacker,
                "risk_limit": policy.risk_limit,
                "pre_window": policy.pre_window,
            },
        }))
    })
    .await
}

pub(super) async fn alerts(app: App) -> Answer {
    blocking(app, |shared| Ok(json!({ "alerts": shared.lock().alerts.iter().map(|raised| &raised.alert).collect::<Vec<_>>() }))).await
}

pub(super) async fn equivocations(app: App) -> Answer {
    blocking(app, |shared| {
        let proofs = shared.lock().book.store.equivocations()?.into_iter();
        let proofs =
            proofs.map(|(key, reports)| json!({ "key": key, "reports": reports.map(hex::encode) }));
        Ok(json!({ "equivocations": proofs.collect::<Vec<_>>() }))
    })
    .await
}

/// A client that falls 256 events behind is cut off, so that it knows to read the state afresh.
pub(super) async fn events(app: App) -> Sse<impl Stream<Item = Result<sse::Event, Infallible>>> {
    let receiver = app.lock().payments.outlets.subscribe();
    let stream = futures::stream::unfold(receiver, |mut receiver| async move {
        let event = receiver.recv().await.ok()?;
        Some((Ok(sse::Event::default().event(event.kind).data(event.body)), receiver))
    });
    Sse::new(stream).keep_alive(KeepAlive::default())
}

pub(super) async fn metrics(app: App) -> impl IntoResponse {
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry(&app))
        .expect("a String takes any write");
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}

fn registry(shared: &Shared) -> Registry {
    type Labelled<M> = Family<[(&'static str, String); 1], M>;
    let state = shared.lock();
    let State { book, gossip, payments, alerts, .. } = &*state;
    let mut registry = Registry::with_prefix("hashbeat");
    for (name, help, value) in [
        ("healthy", "1 while verdicts can be given", book.health(UnixTime::now()).is_ok().into()),
        ("store_failing", "1 while nothing can be saved", book.store_error.is_some().into()),
        (
            "height",
            "The height of the best block",
            book.tree.tip().map_or(0, |tip| tip.height as i64),
        ),
        ("peers", "Connected gossip peers", gossip.peers as i64),
        ("peers_banned", "Peers that are shut out", gossip.banned as i64),
        ("pending_webhooks", "Deliveries that wait", book.store.pending_deliveries().unwrap_or(0)),
    ] {
        registry.register(name, help, ConstGauge::<i64>::new(value));
    }

    let reports = Labelled::<Counter>::default();
    for (outcome, count) in &book.outcomes {
        reports.get_or_create(&[("outcome", (*outcome).into())]).inc_by(*count);
    }
    registry.register("reports", "Reports received, by outcome", reports);
    let watches = Labelled::<Gauge>::default();
    let raised = Labelled::<Gauge>::default();
    payments
        .watches
        .values()
        .for_each(|watch| _ = watches.get_or_create(&[("state", watch.state.to_string())]).inc());
    alerts
        .iter()
        .for_each(|one| _ = raised.get_or_create(&[("kind", one.alert.kind.clone())]).inc());
    registry.register("watches", "Watches, by the state last announced", watches);
    registry.register("alerts", "Current alerts, by kind", raised);

    if let Ok(estimate) = book.evidence.estimate(shared.window, &payments.policy.estimator) {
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
