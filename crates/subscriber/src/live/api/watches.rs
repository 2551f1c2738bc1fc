//! Routes about payments.

use axum::Json;
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use hashbeat_verifier::Txid;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::query::{Deleted, InBody, InQuery, check_count, check_label, limit_of};
use crate::Probability;
use crate::live::http::handler::{Answer, App, blocking};
use crate::live::http::refusal::Refusal;
use crate::live::orders::WatchRequest;
use crate::live::payment::Payment;
use crate::live::store::List;

/// What to watch. Unknown fields are refused, so that a misspelt limit cannot go unnoticed.
#[derive(Debug, Deserialize, ToSchema, IntoParams)]
#[schema(as = Order)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Request {
    #[serde(default)]
    #[schema(required)]
    #[param(ignore)]
    txid: String,
    /// Your own note, such as an order number.
    #[schema(max_length = 200)]
    #[param(ignore)]
    label: Option<String>,
    /// The highest risk at which to release, below 1.
    risk_limit: Option<Probability>,
    /// What the goods are worth. With `acceptable_loss` it makes a limit. It does not check what
    /// was paid.
    amount: Option<f64>,
    /// Below `amount`, and in its unit.
    acceptable_loss: Option<f64>,
    /// What it pays for the order, for the cost test. It does not check what was paid. Without it, or
    /// with a limit of its own, it gets only the risk test.
    value_sat: Option<u64>,
}

/// A page of the watches.
#[derive(Serialize, ToSchema)]
pub(super) struct Watches {
    total: u64,
    watches: Vec<Payment>,
}

impl Request {
    fn order(self, txid: &str, app: &App) -> Result<WatchRequest, Refusal> {
        let supply = app.read(|state, _| state.chain.tree.params.supply);
        if self.value_sat.is_some_and(|sat| !(1..=supply.to_sat()).contains(&sat)) {
            return Err(Refusal::bad_request(
                "value_sat must be from 1 to all the coins there are",
            ));
        }
        Ok(WatchRequest {
            value_sat: self.value_sat,
            risk_limit: limit_of(app, self.risk_limit, self.amount, self.acceptable_loss)?,
            label: check_label(self.label)?,
            worth: self.amount,
            txid: parse_txid(txid)?,
        })
    }
}

fn parse_txid(text: &str) -> Result<Txid, Refusal> {
    text.parse().map_err(Refusal::bad_request)
}

fn not_watched(by_label: bool) -> Refusal {
    let cause =
        if by_label { "that payment has no such label" } else { "that payment is not watched" };
    Refusal(StatusCode::NOT_FOUND, cause.into())
}

/// Watch a payment. If it is watched already, the stricter limit stands
#[utoipa::path(post, path = "/v1/watches", request_body = Request, responses((status = 200, description = "OK", body = Payment)))]
pub(super) async fn create_watch(app: App, request: InBody<Request>) -> Answer<Payment> {
    let Json(request) = request?;
    let txid = request.txid.clone();
    let order = request.order(&txid, &app)?;
    blocking(app, move |engine| Ok(engine.watch(&order)?)).await
}

/// The answer for any payment, without watching it
#[utoipa::path(get, path = "/v1/payments/{txid}", params(("txid" = String, Path), Request), responses((status = 200, description = "OK", body = Payment)))]
pub(super) async fn check_payment(
    app: App,
    Path(txid): Path<String>,
    request: InQuery<Request>,
) -> Answer<Payment> {
    let order = request?.0.order(&txid, &app)?;
    blocking(app, move |engine| Ok(engine.check(&order))).await
}

/// A part of the watches, newest first.
#[derive(Debug, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Paging {
    #[serde(default)]
    offset: usize,
    /// At most 200, which is the default.
    count: Option<usize>,
}

/// The watches, newest first, a page at a time
#[utoipa::path(get, path = "/v1/watches", params(Paging), responses((status = 200, description = "OK", body = Watches)))]
pub(super) async fn list_watches(app: App, page: InQuery<Paging>) -> Answer<Watches> {
    let Query(Paging { offset, count }) = page?;
    let count = check_count(count)?;
    blocking(app, move |engine| {
        let watches = engine.watches((offset, count))?;
        let total = engine.read(|state, _| state.census.count(List::Watches, None));
        Ok(Watches { total, watches })
    })
    .await
}

#[derive(Debug, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Reading {
    /// Gives the answer for this order alone. Otherwise it is `release` only if each order's is.
    label: Option<String>,
}

/// A watched payment, with its last 100 events
#[utoipa::path(get, path = "/v1/watches/{txid}", params(("txid" = String, Path), Reading), responses((status = 200, description = "OK", body = Payment)))]
pub(super) async fn read_watch(
    app: App,
    Path(txid): Path<String>,
    selection: InQuery<Reading>,
) -> Answer<Payment> {
    let Query(Reading { label }) = selection?;
    let txid = parse_txid(&txid)?;
    blocking(app, move |engine| {
        // The disk may be slow, so the answer is drawn last.
        let events = engine.read_store(|store| store.events(&txid.to_string()))?;
        let payment =
            engine.watched(txid, label.as_deref())?.ok_or_else(|| not_watched(label.is_some()))?;
        Ok(Payment { events: Some(events), ..payment })
    })
    .await
}

/// A misspelt label must not delete every order, so unknown fields are refused.
#[derive(Debug, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Selection {
    label: Option<String>,
}

/// Stop watching a payment, for all its orders or the one with a label
#[utoipa::path(delete, path = "/v1/watches/{txid}", params(("txid" = String, Path), Selection), responses((status = 200, description = "OK", body = Deleted)))]
pub(super) async fn delete_watch(
    app: App,
    Path(txid): Path<String>,
    selection: InQuery<Selection>,
) -> Answer<Deleted> {
    let txid = parse_txid(&txid)?;
    let Query(Selection { label }) = selection?;
    blocking(app, move |engine| match engine.unwatch(txid, label.as_deref())? {
        true => Ok(Deleted { deleted: txid.to_string() }),
        false => Err(not_watched(label.is_some())),
    })
    .await
}
