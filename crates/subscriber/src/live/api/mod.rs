//! The HTTP API. Its OpenAPI document is made from the handlers and their types.

mod blocks;
mod dashboard;
mod evidence;
mod invoices;
mod keys;
mod metrics;
mod node;
mod openapi;
mod query;
mod rates;
mod rootstock;
mod watches;

use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::routing::{MethodRouter, get, post};
use hashbeat_verifier::http::for_own_user;
use hashbeat_verifier::node::feed;

use super::btcpay::{self, Link};
use super::config::Config;
use super::engine::Engine;

const MAX_BODY_BYTES: usize = 64 * 1024;
/// The dashboard runs only its own files, so a coinbase's text could not run even as markup.
const POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// Returns the routes that anyone may use, and those behind the token.
pub(super) fn routes(
    engine: &Arc<Engine>,
    config: &Config,
    link: Option<Arc<Link>>,
) -> (Router, Router) {
    let mut public = Router::new().route("/health", get(node::health));
    if config.relay_only {
        let public = public
            .route("/metrics", get(metrics::metrics))
            .route("/v1/keys/{key}", get(keys::key_reports))
            .with_state(Arc::clone(engine));
        return (public.merge(feed::routes(engine.network, engine.clone())), Router::new());
    }
    for (path, content_type, text) in dashboard::FILES {
        public = public.route(path, asset(content_type, text));
    }
    public = public.route("/openapi.json", asset("application/json", &openapi::DOCUMENT));
    if let Some(link) = link {
        let receive = move |app, headers, body| {
            btcpay::route::btcpay_webhook(app, link.clone(), headers, body)
        };
        public = public.route("/v1/btcpay", post(receive));
    }
    let business = Router::new()
        .route("/v1/status", get(node::status))
        .route("/v1/alerts", get(node::alerts))
        .route("/v1/equivocations", get(node::equivocations))
        .route("/v1/events", get(node::events))
        .route("/v1/hashrate", get(rates::hash_rate))
        .route("/v1/hashrate/history", get(rates::history))
        .route("/v1/pools", get(rates::pools))
        .route("/v1/blocks", get(blocks::recent_blocks))
        .route("/v1/blocks/{hash}/risk", get(blocks::risk))
        .route("/v1/blocks/{hash}/evidence", get(evidence::evidence))
        .route("/v1/branches", get(blocks::branches))
        .route("/v1/invoices", get(invoices::list_invoices).post(invoices::create_invoice))
        .route("/v1/invoices/{id}", get(invoices::read_invoice).delete(invoices::cancel_invoice))
        .route("/v1/invoices/{id}/wait", post(invoices::await_invoice))
        .route("/v1/payments/{txid}", get(watches::check_payment))
        .route("/v1/watches", get(watches::list_watches).post(watches::create_watch))
        .route("/v1/watches/{txid}", get(watches::read_watch).delete(watches::delete_watch));
    let finish = |routes: Router<Arc<Engine>>| {
        routes.layer(DefaultBodyLimit::max(MAX_BODY_BYTES)).with_state(Arc::clone(engine))
    };
    let private = finish(Router::new().route("/metrics", get(metrics::metrics)))
        .merge(feed::routes(engine.network, engine.clone()))
        .merge(for_own_user(finish(business)));
    (finish(public), private)
}

fn asset(content_type: &'static str, text: &'static str) -> MethodRouter<Arc<Engine>> {
    let headers = [
        (CONTENT_TYPE, content_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    get(move || async move { (headers, text) })
}
