//! The answer of a `/metrics` route, in the format that its client reads.

use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use prometheus_client::encoding::{prometheus_text, text};
use prometheus_client::registry::Registry;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Sends OpenMetrics text to a client that asks for it, as Prometheus does. Any other gets
/// Prometheus's older format, which is the one that `promtool check metrics` reads.
pub fn metrics_response(request: &HeaderMap, registry: &Registry) -> Response {
    let mut accepted = request.get_all(ACCEPT).iter().filter_map(|types| types.to_str().ok());
    let mut body = String::new();
    let (format, written) = match accepted.any(|types| types.contains("openmetrics-text")) {
        true => (OPEN_METRICS, text::encode(&mut body, registry)),
        false => (prometheus_text::CONTENT_TYPE, prometheus_text::encode(&mut body, registry)),
    };
    written.expect("a String takes any write");
    ([(CONTENT_TYPE, format)], body).into_response()
}
