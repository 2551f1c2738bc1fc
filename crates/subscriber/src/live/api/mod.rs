//! The HTTP API. `openapi.json` beside this file describes it.

mod network;
mod node;
mod watches;

use std::sync::Arc;

use axum::extract::DefaultBodyLimit;
use axum::extract::rejection::{JsonRejection, PathRejection, QueryRejection};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use hashbeat_verifier::http::feed_routes;
use serde_json::{Value, json};

use super::health::Problem;
use super::shared::Shared;
use super::{Config, StoreError, WatchError};
use crate::Error;

const MAX_BODY_BYTES: usize = 64 * 1024;
/// The dashboard runs only its own files, so text from a coinbase could not run even if it were markup.
const POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

type App = axum::extract::State<Arc<Shared>>;
type Answer = Result<Json<Value>, Refusal>;

/// Returns the routes that anyone may use, and those behind the token.
pub(super) fn routes(shared: &Arc<Shared>, config: &Config) -> (Router, Router) {
    let mut public = Router::new().route("/health", get(node::health));
    if config.relay_only {
        let public = public.route("/metrics", get(node::metrics)).with_state(Arc::clone(shared));
        return (public.merge(feed_routes(shared.network, shared.clone())), Router::new());
    }
    public = public
        .route("/", asset("text/html; charset=utf-8", include_str!("../dashboard/index.html")))
        .route("/dashboard.css", asset("text/css", include_str!("../dashboard/dashboard.css")))
        .route("/dashboard.js", asset("text/javascript", include_str!("../dashboard/dashboard.js")))
        .route("/chart.js", asset("text/javascript", include_str!("../dashboard/chart.js")))
        .route("/text.js", asset("text/javascript", include_str!("../dashboard/text.js")))
        .route("/icon.svg", asset("image/svg+xml", include_str!("../dashboard/icon.svg")))
        .route("/openapi.json", asset("application/json", include_str!("openapi.json")));
    if let Some(secret) = config.btcpay.as_ref().map(|btcpay| btcpay.webhook_secret.clone()) {
        let receive =
            move |app, headers, body| watches::from_btcpay(app, secret.clone(), headers, body);
        public = public.route("/v1/btcpay", post(receive));
    }
    let private = Router::new()
        .route("/metrics", get(node::metrics))
        .route("/v1/status", get(node::status))
        .route("/v1/alerts", get(node::alerts))
        .route("/v1/equivocations", get(node::equivocations))
        .route("/v1/events", get(node::events))
        .route("/v1/hashrate", get(network::hash_rate))
        .route("/v1/hashrate/history", get(network::history))
        .route("/v1/pools", get(network::pools))
        .route("/v1/blocks", get(network::blocks))
        .route("/v1/blocks/{hash}/risk", get(network::risk))
        .route("/v1/branches", get(network::branches))
        .route("/v1/payments/{txid}", get(watches::check))
        .route("/v1/watches", get(watches::list).post(watches::create))
        .route("/v1/watches/{txid}", get(watches::read).delete(watches::delete));
    let finish = |routes: Router<Arc<Shared>>| {
        routes.layer(DefaultBodyLimit::max(MAX_BODY_BYTES)).with_state(Arc::clone(shared))
    };
    (finish(public), finish(private).merge(feed_routes(shared.network, shared.clone())))
}

fn asset(content_type: &'static str, text: &'static str) -> MethodRouter<Arc<Shared>> {
    let headers = [
        (CONTENT_TYPE, content_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    get(move || async move { (headers, text) })
}

/// Runs a handler's work off the async threads, since it waits for the lock, the disk or the node.
async fn blocking(
    app: App,
    work: impl FnOnce(&Shared) -> Result<Value, Refusal> + Send + 'static,
) -> Answer {
    let result = tokio::task::spawn_blocking(move || work(&app)).await;
    result
        .unwrap_or_else(|_| {
            Err(Refusal(StatusCode::INTERNAL_SERVER_ERROR, "the request failed".into()))
        })
        .map(Json)
}

/// An error answer. It always says `release: false`, for clients that look at nothing else.
struct Refusal(StatusCode, String);

impl Refusal {
    fn bad_request(cause: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, cause.to_string())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1, "release": false }))).into_response()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::UnknownBlock(_) | Error::UnknownPool(_) => StatusCode::NOT_FOUND,
            _ => StatusCode::UNPROCESSABLE_ENTITY,
        };
        Self(status, error.to_string())
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, format!("unknown: {problem}"))
    }
}

macro_rules! refusals {
    ($($error:ty => $status:ident,)+) => {$(
        impl From<$error> for Refusal {
            fn from(error: $error) -> Self {
                Self(StatusCode::$status, error.to_string())
            }
        }
    )+};
}

refusals! {
    JsonRejection => BAD_REQUEST,
    PathRejection => BAD_REQUEST,
    QueryRejection => BAD_REQUEST,
    StoreError => INSUFFICIENT_STORAGE,
    WatchError => INSUFFICIENT_STORAGE,
}
