//! Routes about payments.

use std::cmp::Reverse;

use axum::Json;
use axum::body::Bytes;
use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::extract::{Path, Query};
use axum::http::{HeaderMap, StatusCode};
use hashbeat_verifier::internal::printable;
use hashbeat_verifier::{Secret, Txid, UnixTime};
use serde::Deserialize;
use serde_json::json;

use super::query::check_limit;
use super::{Answer, App, Refusal, blocking};
use crate::Probability;
use crate::live::orders::{MAX_LABEL_CHARS, Order, stricter};
use crate::live::state::State;
use crate::live::{Payment, btcpay};

const MAX_LISTED: usize = 200;

/// A misspelt limit must not fall back to the default, so unknown fields are refused.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Request {
    #[serde(default)]
    txid: String,
    label: Option<String>,
    risk_limit: Option<Probability>,
    amount: Option<f64>,
    acceptable_loss: Option<f64>,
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

pub(super) async fn create(app: App, request: Result<Json<Request>, JsonRejection>) -> Answer {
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
    blocking(app, |shared| Ok(json!(shared.watch(order)?))).await
}

pub(super) async fn check(
    app: App,
    Path(txid): Path<String>,
    request: Result<Query<Request>, QueryRejection>,
) -> Answer {
    let order = Order { risk_limit: request?.risk_limit()?, ..Order::new(parse_txid(&txid)?) };
    blocking(app, move |shared| Ok(json!(shared.check(&order)))).await
}

/// A part of the watches, newest first.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Page {
    #[serde(default)]
    offset: usize,
    count: Option<usize>,
}

pub(super) async fn list(app: App, page: Result<Query<Page>, QueryRejection>) -> Answer {
    let Query(Page { offset, count }) = page?;
    let count = count.unwrap_or(MAX_LISTED);
    if count > MAX_LISTED {
        let cause = format!("count is at most {MAX_LISTED}; ask for the rest with offset");
        return Err(Refusal::bad_request(cause));
    }
    blocking(app, move |shared| {
        let (total, listed) = shared.confirmed(
            |state, now| (state.payments.watches.len(), newest(state, offset, count, now)),
            |(_, payments)| payments.iter().any(Payment::is_released),
        );
        Ok(json!({ "total": total, "watches": listed }))
    })
    .await
}

/// Returns the answers for `count` watches, after the `offset` newest.
fn newest(state: &State, offset: usize, count: usize, now: UnixTime) -> Vec<Payment> {
    let mut watches: Vec<_> = state.payments.watches.values().collect();
    watches.sort_by_key(|watch| Reverse(watch.created_ms));
    let listed = watches.iter().skip(offset).take(count);
    listed.map(|watch| state.payments.answer(&state.book, watch, now)).collect()
}

pub(super) async fn read(app: App, Path(txid): Path<String>) -> Answer {
    let txid = parse_txid(&txid)?;
    blocking(app, move |shared| {
        let payment = shared.confirmed(
            |state, now| state.payments.get(&state.book, txid, now),
            |payment| payment.as_ref().is_some_and(Payment::is_released),
        );
        let mut answer = json!(payment.ok_or_else(not_watched)?);
        answer["events"] = shared.lock().book.store.verdicts(txid)?.into();
        Ok(answer)
    })
    .await
}

/// A misspelt label must not delete every order, so unknown fields are refused.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Selection {
    label: Option<String>,
}

pub(super) async fn delete(
    app: App,
    Path(txid): Path<String>,
    selection: Result<Query<Selection>, QueryRejection>,
) -> Answer {
    let txid = parse_txid(&txid)?;
    let Query(Selection { label }) = selection?;
    blocking(app, move |shared| match shared.unwatch(txid, label.as_deref())? {
        true => Ok(json!({ "deleted": txid })),
        false if label.is_none() => Err(not_watched()),
        false => Err(Refusal(StatusCode::NOT_FOUND, "that payment has no such label".into())),
    })
    .await
}

pub(super) async fn from_btcpay(
    app: App,
    secret: Secret,
    headers: HeaderMap,
    body: Bytes,
) -> Answer {
    let signature = headers.get("btcpay-sig").and_then(|value| value.to_str().ok());
    if !btcpay::is_signed(&secret, signature.unwrap_or_default(), &body) {
        return Err(Refusal(StatusCode::UNAUTHORIZED, "BTCPay-Sig is missing or wrong".into()));
    }
    let order = btcpay::order_in(&serde_json::from_slice(&body).map_err(Refusal::bad_request)?);
    blocking(app, |shared| {
        let payment = order.map(|order| shared.watch(order)).transpose()?;
        Ok(json!({ "watching": payment.map(|payment| payment.txid) }))
    })
    .await
}
