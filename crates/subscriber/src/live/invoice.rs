//! The answer for one invoice, as callers and events get it.

use hashbeat_verifier::{BlockId, Txid};
use serde::{Deserialize, Serialize};
use strum::{Display, VariantArray};
use utoipa::ToSchema;

use super::payment::{PaymentState, ReleasedBy};
use crate::Probability;

/// Where an invoice stands. Only `release` means ship.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[derive(Display, VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum InvoiceState {
    /// Nothing has been paid.
    #[default]
    Unseen,
    /// Less than the amount has been paid.
    Underpaid,
    /// The amount has been sent, and some of it is still in the mempool.
    Unconfirmed,
    /// The amount is in blocks, and neither test releases it yet.
    Waiting,
    /// Outputs that are each safe add up to the amount.
    Release,
    /// A payment that it needs has left the best chain, or was replaced.
    Withdrawn,
    /// The amount was not paid in time.
    Expired,
    /// No answer can be trusted just now. This state is never stored.
    Unknown,
}

impl From<PaymentState> for InvoiceState {
    fn from(state: PaymentState) -> Self {
        match state {
            PaymentState::Unseen => Self::Unseen,
            PaymentState::Unconfirmed => Self::Unconfirmed,
            PaymentState::Waiting => Self::Waiting,
            PaymentState::Release => Self::Release,
            PaymentState::Withdrawn => Self::Withdrawn,
            PaymentState::Unknown => Self::Unknown,
        }
    }
}

/// The answer for an address that is watched for an amount. Amounts are in satoshis.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Invoice {
    /// Names it in the API.
    pub id: String,
    /// The merchant's own note, such as an order number.
    pub label: Option<String>,
    /// Where it is to be paid.
    pub address: String,
    /// The further addresses that its URI offers. A payment to any of them counts.
    pub other_addresses: Vec<String>,
    /// What is to be paid.
    pub amount_sat: u64,
    /// Where it stands.
    pub state: InvoiceState,
    /// Why, in a sentence or two.
    pub reason: String,
    /// The test that released it, if it is released.
    pub released_by: Option<ReleasedBy>,
    /// Whether its release has been delivered, so that only new evidence can end it.
    pub stands: bool,
    /// All that is in the mempool or in blocks. It may be more than the amount.
    pub paid_sat: u64,
    /// The part of that which came after the expiry. It does not count towards a release.
    pub late_sat: u64,
    /// The part of it that came in time and is safe. A release by cost covers no excess.
    pub released_sat: u64,
    /// When it was made, in milliseconds since 1970.
    pub created_ms: u64,
    /// When payments start to be late.
    pub expires_ms: Option<u64>,
    /// The highest risk at which the risk test releases an output.
    pub risk_limit: Probability,
    /// The time to release if hash power stays as it is.
    pub expected_wait_seconds: Option<f64>,
    /// The confirmations that the last output to be released will then have.
    pub expected_depth: Option<u64>,
    /// What has paid it, or once did: the largest 256 outputs, if there are more.
    pub outputs: Vec<InvoiceOutput>,
    /// Its last 100 events, oldest first. Only `GET /v1/invoices/{id}` gives them.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Object>>)]
    pub(crate) events: Option<Vec<serde_json::Value>>,
}

/// One output to an invoice's address.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct InvoiceOutput {
    /// Its transaction.
    #[schema(value_type = String)]
    pub txid: Txid,
    /// Its index in that.
    pub vout: u32,
    /// What it pays.
    pub amount_sat: u64,
    /// Where it stands, as a watch of it would.
    pub state: PaymentState,
    /// The block of the best chain that holds it.
    #[schema(value_type = Option<String>)]
    pub block: Option<BlockId>,
    /// Its confirmations.
    pub depth: u64,
    /// The chance of a double spend. It is 1 without a verdict.
    pub risk: Probability,
    /// The test that released it, if it is released.
    pub released_by: Option<ReleasedBy>,
    /// Whether it came after the expiry.
    pub late: bool,
    /// The transaction that spent its inputs instead.
    #[schema(value_type = Option<String>)]
    pub replaced_by: Option<Txid>,
}

/// What an event says of one of BTCPay Server's invoices.
#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
#[schema(as = BtcPayInvoice)]
pub(crate) struct OutsideInvoice {
    /// Its id at its own server.
    pub(crate) id: String,
    /// That id again, which is also the label of its payments' watches.
    pub(crate) label: String,
    pub(crate) state: InvoiceState,
    pub(crate) reason: String,
    /// The test that released it, if it is released.
    pub(crate) released_by: Option<ReleasedBy>,
    /// The on-chain payments that this rests on.
    #[schema(value_type = Vec<String>)]
    pub(crate) txids: Vec<Txid>,
}
