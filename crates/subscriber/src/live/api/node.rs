//! Routes about the node itself: health, status, alerts and events.

use std::convert::Infallible;

use axum::http::StatusCode;
use axum::response::sse::{self, KeepAlive, Sse};
use futures::Stream;
use hashbeat_verifier::UnixTime;
use serde_json::json;

use super::{Answer, App, Refusal, blocking};
use crate::live::state::State;

/// This route needs no token, so a cause that may name a file is left to the log and `/v1/status`.
pub(super) async fn health(app: App) -> Answer {
    blocking(app, |shared| {
        let book = &shared.lock().book;
        let cause = match book.health(UnixTime::now()) {
            Err(problem) => problem.in_public(),
            Ok(()) if book.store_error.is_some() => "nothing can be saved; the log says why".into(),
            Ok(()) => return Ok(json!({ "status": "ok" })),
        };
        Err(Refusal(StatusCode::SERVICE_UNAVAILABLE, cause))
    })
    .await
}

pub(super) async fn status(app: App) -> Answer {
    blocking(app, |shared| {
        let state = shared.lock();
        let State { book, payments, .. } = &*state;
        let gossip = &book.sources.gossip;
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
            "feeds": book.sources.feeds_reachable(),
            "expects_gossip": book.sources.are_expected(),
            "hears_gossip": book.sources.are_reachable(),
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
    blocking(app, |shared| Ok(json!({ "alerts": shared.lock().alerts.iter().collect::<Vec<_>>() })))
        .await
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
