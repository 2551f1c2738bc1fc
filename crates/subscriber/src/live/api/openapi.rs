//! The OpenAPI document. `openapi.json` beside this file is a copy, which a test keeps current.

use std::sync::LazyLock;

use serde_json::{Value, json};
use utoipa::{OpenApi, ToSchema};

use super::{blocks, evidence, invoices, metrics, node, query, rates, watches};
use crate::Bounds;
use crate::live::btcpay;
use crate::live::event::EventBody;
use crate::live::http::refusal::ErrorBody;

pub(super) static DOCUMENT: LazyLock<String> = LazyLock::new(|| format!("{:#}\n", document()));

#[derive(OpenApi)]
#[openapi(
    info(title = "Hashbeat subscriber", version = "1"),
    paths(
        node::health,
        node::status,
        node::alerts,
        node::equivocations,
        node::events,
        metrics::metrics,
        rates::hash_rate,
        rates::history,
        rates::pools,
        blocks::recent_blocks,
        blocks::risk,
        evidence::evidence,
        blocks::branches,
        invoices::create_invoice,
        invoices::list_invoices,
        invoices::read_invoice,
        invoices::cancel_invoice,
        invoices::await_invoice,
        watches::check_payment,
        watches::list_watches,
        watches::create_watch,
        watches::read_watch,
        watches::delete_watch,
        btcpay::route::btcpay_webhook,
        reports,
        reports_as_atom,
    ),
    components(schemas(Bounds, ErrorBody, EventBody))
)]
struct Routes;

/// A page of the feed, which the verifier's routes serve.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes")]
struct Feed {
    network: String,
    /// Changes when the server restarts, which voids older cursors.
    epoch: u64,
    /// The `after` of the next page.
    cursor: u64,
    /// In hex.
    reports: Vec<String>,
}

/// A page of stored reports
#[utoipa::path(get, path = "/v1/reports", params(("after" = Option<u64>, Query)), responses((status = 200, description = "OK", body = Feed)))]
#[expect(dead_code, reason = "it only describes")]
fn reports() {}

/// The same as Atom
#[utoipa::path(get, path = "/v1/reports.atom", params(("after" = Option<u64>, Query)), responses((status = 200, description = "OK", content_type = "application/atom+xml")))]
#[expect(dead_code, reason = "it only describes")]
fn reports_as_atom() {}

/// Adds what all routes have in common, and the webhook, which is no route.
fn document() -> Value {
    let json_of = |name: &str| json!({ "application/json": { "schema": { "$ref": format!("#/components/schemas/{name}") } } });
    let mut document = json!(Routes::openapi());
    let paths = document["paths"].as_object_mut().into_iter().flat_map(|paths| paths.values_mut());
    for operation in paths.filter_map(Value::as_object_mut).flat_map(|path| path.values_mut()) {
        operation["responses"]["default"] = json!({ "$ref": "#/components/responses/Error" });
    }
    for (path, ignored) in query::IGNORED {
        let listed = document["paths"][path]["get"]["parameters"].as_array_mut();
        let is_read = |parameter: &Value| ignored.iter().all(|name| parameter["name"] != *name);
        listed.expect("the route takes the choices").retain(is_read);
    }
    document["security"] = json!([{ "token": [] }, {}]);
    document["components"]["securitySchemes"]["token"] =
        json!({ "type": "http", "scheme": "bearer" });
    document["components"]["responses"]["Error"] = json!({
        "description": "400 bad request, 401 token, 403 other origin, user or proxy, 404 not known, 409 too many \
            labels or other terms, 422 too little evidence, 503 unknown, 507 not stored or too many open orders",
        "content": json_of("Error"),
    });
    document["webhooks"]["event"]["post"] = json!({
        "summary": "Sent to each configured URL. Hashbeat-Sig is sha256= and the body's \
            HMAC-SHA256 in hex",
        "requestBody": { "content": json_of("Event") },
        "responses": { "200": { "description": "Any 2xx ends the retries" } },
    });
    document
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_committed_copy_is_current() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/src/live/api/openapi.json");
        if std::env::var_os("UPDATE_GENERATED").is_some() {
            std::fs::write(path, &*DOCUMENT).unwrap();
        }
        assert!(
            std::fs::read_to_string(path).unwrap() == *DOCUMENT,
            "run this test with UPDATE_GENERATED=1"
        );
    }

    #[test]
    fn a_route_lists_only_the_choices_that_it_reads() {
        let document = document();
        let listed = document["paths"]["/v1/pools"]["get"]["parameters"].as_array().unwrap();
        let names = Vec::from_iter(listed.iter().map(|parameter| &parameter["name"]));
        assert_eq!(names, ["window", "method", "bounds", "alpha"]);
    }

    #[test]
    fn every_reference_leads_somewhere() {
        let document = document();
        let targets =
            DOCUMENT.split("\"$ref\": \"#").skip(1).filter_map(|rest| rest.split('"').next());
        let targets: Vec<&str> = targets.collect();
        assert!(targets.len() > 50);
        for target in targets {
            assert!(document.pointer(target).is_some(), "{target}");
        }
    }
}
