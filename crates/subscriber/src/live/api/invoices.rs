//! Routes about invoices.

use std::time::Duration;

use axum::Json;
use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::extract::{Path, Query};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::handler::{Answer, App, blocking};
use super::query::{check_count, check_label, limit_of};
use super::refusal::Refusal;
use crate::Probability;
use crate::live::invoice::{Invoice, InvoiceState};
use crate::live::invoices::{InvoiceRequest, destination};

const LONGEST_LIFE: u64 = 366 * 86_400;

/// What is to be paid. Unknown fields are refused, so that a misspelt one cannot go unnoticed.
#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewInvoice {
    /// Give this and `amount_sat`, or a `uri`.
    address: Option<String>,
    amount_sat: Option<u64>,
    /// A BIP-21 URI. If it has no amount, give `amount_sat` too.
    uri: Option<String>,
    /// Your own note, such as an order number. With it, posting again gives the same invoice.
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
}

/// A page of the invoices.
#[derive(Serialize, ToSchema)]
pub(super) struct Invoices {
    total: usize,
    invoices: Vec<Invoice>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Cancelled {
    deleted: String,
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
pub(super) async fn create_invoice(
    app: App,
    new: Result<Json<NewInvoice>, JsonRejection>,
) -> Answer<Invoice> {
    let Json(new) = new?;
    let network = app.network.bitcoin().unwrap_or(bitcoin::Network::Bitcoin);
    let (address, amount) =
        destination(new.address.as_deref(), new.uri.as_deref(), new.amount_sat, network)
            .map_err(Refusal::bad_request)?;
    if new.expires_in.is_some_and(|seconds| !(1..=LONGEST_LIFE).contains(&seconds)) {
        return Err(Refusal::bad_request("expires_in is a number of seconds, from 1 to a year's"));
    }
    let worth = new.amount.or(new.acceptable_loss.map(|_| amount.to_sat() as f64));
    let request = InvoiceRequest {
        address,
        amount,
        label: check_label(new.label)?,
        expires_in: new.expires_in.map(Duration::from_secs),
        count_earlier: new.count_earlier,
        risk_limit: limit_of(&app, new.risk_limit, worth, new.acceptable_loss)?,
        worth,
    };
    blocking(app, |engine| Ok(engine.add_invoice(request)?)).await
}

/// The invoices, newest first, a page at a time
#[utoipa::path(get, path = "/v1/invoices", params(Listing), responses((status = 200, description = "OK", body = Invoices)))]
pub(super) async fn list_invoices(
    app: App,
    listing: Result<Query<Listing>, QueryRejection>,
) -> Answer<Invoices> {
    let Query(Listing { state, offset, count }) = listing?;
    let count = check_count(count)?;
    blocking(app, move |engine| {
        let (total, invoices) = engine.invoices(state, offset, count);
        Ok(Invoices { total, invoices })
    })
    .await
}

/// An invoice, with its last 100 events
#[utoipa::path(get, path = "/v1/invoices/{id}", params(("id" = String, Path)), responses((status = 200, description = "OK", body = Invoice)))]
pub(super) async fn read_invoice(app: App, Path(id): Path<String>) -> Answer<Invoice> {
    blocking(app, move |engine| {
        let events = engine.read_store(|store| store.verdicts(&id))?;
        Ok(Invoice { events: Some(events), ..engine.invoice(&id).ok_or_else(no_such_invoice)? })
    })
    .await
}

/// Cancel an invoice
#[utoipa::path(delete, path = "/v1/invoices/{id}", params(("id" = String, Path)), responses((status = 200, description = "OK", body = Cancelled)))]
pub(super) async fn cancel_invoice(app: App, Path(id): Path<String>) -> Answer<Cancelled> {
    blocking(app, |engine| {
        engine.cancel_invoice(&id)?.then_some(Cancelled { deleted: id }).ok_or_else(no_such_invoice)
    })
    .await
}
