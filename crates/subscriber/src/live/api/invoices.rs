//! Routes about invoices.

use std::time::Duration;

use axum::Json;
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::query::{Deleted, InBody, InQuery, check_count, check_label, limit_of};
use crate::Probability;
use crate::live::http::handler::{Answer, App, blocking};
use crate::live::http::refusal::Refusal;
use crate::live::invoice::{Invoice, InvoiceState};
use crate::live::orders::{InvoiceRequest, destination};
use crate::live::store::List;

const LONGEST_LIFE: u64 = 366 * 86_400;

/// What is to be paid. Unknown fields are refused, so that a misspelt one cannot go unnoticed.
#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewInvoice {
    /// Give this and `amount_sat`, or a `uri`.
    address: Option<String>,
    amount_sat: Option<u64>,
    /// A BIP 321 URI. If it has no amount, give `amount_sat` too.
    uri: Option<String>,
    /// Your own note, such as an order number. With it, posting the same terms again gives the same
    /// invoice, and the same address and amount with other terms gives status 409.
    #[schema(max_length = 200)]
    label: Option<String>,
    /// The seconds after which a payment is late. Without it, none is.
    expires_in: Option<u64>,
    /// Whether outputs that were confirmed in the last 144 blocks count too.
    #[serde(default)]
    count_earlier: bool,
    /// The highest risk at which to release, below 1.
    risk_limit: Option<Probability>,
    /// What the goods are worth, in any unit. Without it, they are worth `amount_sat`.
    amount: Option<f64>,
    /// The expected loss that is acceptable, in that unit.
    acceptable_loss: Option<f64>,
    /// For `hashbeat wait` with no label: a random token. It takes over an invoice of the same terms
    /// whose own waiter has stopped asking before the release.
    #[schema(max_length = 200)]
    waiter: Option<String>,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Waiter {
    /// The token that the invoice was asked for with. `wait` on an invoice's id has none.
    waiter: Option<String>,
}

/// A page of the invoices.
#[derive(Serialize, ToSchema)]
pub(super) struct Invoices {
    total: u64,
    invoices: Vec<Invoice>,
}

#[derive(Debug, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Listing {
    state: Option<InvoiceState>,
    #[serde(default)]
    offset: usize,
    /// At most 200, which is the default.
    count: Option<usize>,
}

fn no_such_invoice() -> Refusal {
    Refusal(StatusCode::NOT_FOUND, "there is no such invoice".into())
}

/// Watch an address for an amount
#[utoipa::path(post, path = "/v1/invoices", request_body = NewInvoice, responses((status = 200, description = "OK", body = Invoice)))]
pub(super) async fn create_invoice(app: App, new: InBody<NewInvoice>) -> Answer<Invoice> {
    let Json(mut new) = new?;
    new.label.take_if(|label| label.is_empty());
    let params =
        app.network.params().ok_or(Refusal::bad_request("this network has no addresses"))?;
    let destination =
        destination(new.address.as_deref(), new.uri.as_deref(), new.amount_sat, &params)
            .map_err(Refusal::bad_request)?;
    if new.expires_in.is_some_and(|seconds| !(1..=LONGEST_LIFE).contains(&seconds)) {
        return Err(Refusal::bad_request("expires_in is a number of seconds, from 1 to a year's"));
    }
    let worth = new.amount.or(new.acceptable_loss.map(|_| destination.amount.to_sat() as f64));
    let request = InvoiceRequest {
        destination,
        waiter: check_label(new.waiter.filter(|_| new.label.is_none()))?,
        label: check_label(new.label)?,
        expires_in: new.expires_in.map(Duration::from_secs),
        count_earlier: new.count_earlier,
        risk_limit: limit_of(&app, new.risk_limit, worth, new.acceptable_loss)?,
        worth,
    };
    blocking(app, move |engine| {
        engine.invoice(&engine.add_invoice(&request)?.0)?.ok_or_else(no_such_invoice)
    })
    .await
}

/// An invoice, for its waiter, who asks at least once a second
///
/// Once a waiter has been answered `release`, no other takes the invoice over. A waiter whose
/// invoice has been taken over gets status 409.
#[utoipa::path(post, path = "/v1/invoices/{id}/wait", params(("id" = String, Path)), request_body = Waiter, responses((status = 200, description = "OK", body = Invoice)))]
pub(super) async fn await_invoice(
    app: App,
    Path(id): Path<String>,
    asker: InBody<Waiter>,
) -> Answer<Invoice> {
    let Json(Waiter { waiter }) = asker?;
    blocking(app, move |engine| {
        engine.await_invoice(&id, waiter.as_deref())?.ok_or_else(no_such_invoice)
    })
    .await
}

/// The invoices, newest first, a page at a time
#[utoipa::path(get, path = "/v1/invoices", params(Listing), responses((status = 200, description = "OK", body = Invoices)))]
pub(super) async fn list_invoices(app: App, listing: InQuery<Listing>) -> Answer<Invoices> {
    let Query(Listing { state, offset, count }) = listing?;
    let count = check_count(count)?;
    blocking(app, move |engine| {
        let invoices = engine.invoices(state, (offset, count))?;
        let total = engine.read(|all, _| all.census.count(List::Invoices, state));
        Ok(Invoices { total, invoices })
    })
    .await
}

/// An invoice, with its last 100 events
#[utoipa::path(get, path = "/v1/invoices/{id}", params(("id" = String, Path)), responses((status = 200, description = "OK", body = Invoice)))]
pub(super) async fn read_invoice(app: App, Path(id): Path<String>) -> Answer<Invoice> {
    blocking(app, move |engine| {
        let events = engine.read_store(|store| store.events(&id))?;
        Ok(Invoice { events: Some(events), ..engine.invoice(&id)?.ok_or_else(no_such_invoice)? })
    })
    .await
}

/// Cancel an invoice
#[utoipa::path(delete, path = "/v1/invoices/{id}", params(("id" = String, Path)), responses((status = 200, description = "OK", body = Deleted)))]
pub(super) async fn cancel_invoice(app: App, Path(id): Path<String>) -> Answer<Deleted> {
    blocking(app, |engine| {
        engine.cancel_invoice(&id)?.then_some(Deleted { deleted: id }).ok_or_else(no_such_invoice)
    })
    .await
}
