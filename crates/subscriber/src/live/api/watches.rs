//! Routes about payments.

use std::cmp::Reverse;

use axum::Json;
use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use hashbeat_verifier::Txid;
use hashbeat_verifier::internal::printable;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::handler::{Answer, App, blocking};
use super::query::check_limit;
use super::refusal::Refusal;
use crate::Probability;
use crate::live::clock::Moment;
use crate::live::engine::State;
use crate::live::payment::Payment;
use crate::live::payments::{MAX_LABEL_CHARS, Order, stricter};

const MAX_LISTED: usize = 200;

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
}

/// A page of the watches.
#[derive(Serialize, ToSchema)]
pub(super) struct Watches {
    total: usize,
    watches: Vec<Payment>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Deleted {
    #[schema(value_type = String)]
    deleted: Txid,
}

impl Request {
    /// Of two limits, the stricter stands.
    fn risk_limit(&self) -> Result<Option<Probability>, Refusal> {
        let by_loss = match (self.amount, self.acceptable_loss) {
            (None, None) => None,
            (Some(amount), Some(loss)) if 0.0 < loss && loss < amount && amount.is_finite() => {
                Some(Probability::saturating(loss / amount))
            }
            _ => {
                return Err(Refusal::bad_request(
                    "give both the amount and a smaller acceptable loss, above 0 and in one unit",
                ));
            }
        };
        check_limit(self.risk_limit.into_iter().chain(by_loss).reduce(stricter))
    }
}

fn parse_txid(text: &str) -> Result<Txid, Refusal> {
    text.parse().map_err(Refusal::bad_request)
}

fn not_watched() -> Refusal {
    Refusal(StatusCode::NOT_FOUND, "that payment is not watched".into())
}

/// Watch a payment. If it is watched already, the stricter limit stands
#[utoipa::path(post, path = "/v1/watches", request_body = Request, responses((status = 200, description = "OK", body = Payment)))]
pub(super) async fn create_watch(
    app: App,
    request: Result<Json<Request>, JsonRejection>,
) -> Answer<Payment> {
    let Json(request) = request?;
    if request.label.as_ref().is_some_and(|label| *label != printable(label, MAX_LABEL_CHARS)) {
        return Err(Refusal::bad_request(
            "a label is at most 200 characters, with no control characters",
        ));
    }
    let order = Order {
        txid: parse_txid(&request.txid)?,
        risk_limit: request.risk_limit()?,
        label: request.label,
        invoice: None,
    };
    blocking(app, |engine| Ok(engine.watch(order)?)).await
}

/// The answer for any payment, without watching it
#[utoipa::path(get, path = "/v1/payments/{txid}", params(("txid" = String, Path), Request), responses((status = 200, description = "OK", body = Payment)))]
pub(super) async fn check_payment(
    app: App,
    Path(txid): Path<String>,
    request: Result<Query<Request>, QueryRejection>,
) -> Answer<Payment> {
    let order = Order { risk_limit: request?.risk_limit()?, ..Order::new(parse_txid(&txid)?) };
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
pub(super) async fn list_watches(
    app: App,
    page: Result<Query<Paging>, QueryRejection>,
) -> Answer<Watches> {
    let Query(Paging { offset, count }) = page?;
    let count = count.unwrap_or(MAX_LISTED);
    if count > MAX_LISTED {
        let cause = format!("count is at most {MAX_LISTED}; ask for the rest with offset");
        return Err(Refusal::bad_request(cause));
    }
    blocking(app, move |engine| {
        let (total, watches) = engine.with_fresh_tips(
            |state, now| (state.payments.watches.len(), newest(state, offset, count, now)),
            |(_, payments)| payments.iter().any(Payment::is_released),
        );
        Ok(Watches { total, watches })
    })
    .await
}

/// Returns the answers for `count` watches, after the `offset` newest.
fn newest(state: &State, offset: usize, count: usize, now: Moment) -> Vec<Payment> {
    let mut watches: Vec<_> = state.payments.watches.values().collect();
    watches.sort_by_key(|watch| Reverse(watch.created_ms));
    let listed = watches.iter().skip(offset).take(count);
    listed.map(|watch| state.payments.answer(state.view(now), watch)).collect()
}

/// A watched payment, with its last 100 events
#[utoipa::path(get, path = "/v1/watches/{txid}", params(("txid" = String, Path)), responses((status = 200, description = "OK", body = Payment)))]
pub(super) async fn read_watch(app: App, Path(txid): Path<String>) -> Answer<Payment> {
    let txid = parse_txid(&txid)?;
    blocking(app, move |engine| {
        // The disk may be slow, so the answer is drawn last.
        let events = engine.read_store(|store| store.verdicts(txid))?;
        let payment = engine.with_fresh_tips(
            |state, now| state.payments.get(state.view(now), txid),
            |payment| payment.as_ref().is_some_and(Payment::is_released),
        );
        let payment = payment.ok_or_else(not_watched)?;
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
    selection: Result<Query<Selection>, QueryRejection>,
) -> Answer<Deleted> {
    let txid = parse_txid(&txid)?;
    let Query(Selection { label }) = selection?;
    blocking(app, move |engine| match engine.unwatch(txid, label.as_deref())? {
        true => Ok(Deleted { deleted: txid }),
        false if label.is_none() => Err(not_watched()),
        false => Err(Refusal(StatusCode::NOT_FOUND, "that payment has no such label".into())),
    })
    .await
}
