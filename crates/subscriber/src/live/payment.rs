//! The answer for one payment, as callers and events get it.

use hashbeat_verifier::{BlockId, Txid};
use serde::{Deserialize, Serialize};
use strum::{Display, VariantArray};
use utoipa::ToSchema;

use crate::{Probability, Verdict};

/// Where a payment stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[derive(Display, VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum PaymentState {
    /// The Bitcoin node has it neither in its mempool nor in a block that was searched.
    Unseen,
    /// It is in the mempool.
    Unconfirmed,
    /// It is in a block, and neither test releases it yet.
    Waiting,
    /// It is safe to ship.
    Release,
    /// It left the best chain, or another transaction spent its inputs.
    Withdrawn,
    /// The Bitcoin node or the clock cannot be trusted just now. This state is never stored.
    Unknown,
}

/// The test that released an order. They are different statements.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[derive(Display)]
#[strum(serialize_all = "kebab-case")]
pub enum ReleasedBy {
    /// An attack on it would lose money. Its risk may be far above the limit.
    Cost,
    /// Its risk was within the limit.
    Risk,
}

/// The answer for one payment.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Payment {
    /// Its transaction.
    #[schema(value_type = String)]
    pub txid: Txid,
    /// The merchant's own note, such as an order number: the one that this answer or event is
    /// for, or else the first.
    pub label: Option<String>,
    /// Every label that it is watched under. One transaction can pay several orders.
    pub labels: Vec<String>,
    /// Where it stands.
    pub state: PaymentState,
    /// Why, in one sentence.
    pub reason: String,
    /// The test that released it, if it is released.
    pub released_by: Option<ReleasedBy>,
    /// What it is worth to the cost test. Without a value, it gets only the risk test.
    pub value_sat: Option<u64>,
    /// Whether its release has been delivered, so that only new evidence can end it. The risk and
    /// the verdict below are still those of this moment.
    pub stands: bool,
    /// The transaction that spent its inputs instead, if one is known.
    #[schema(value_type = Option<String>)]
    pub replaced_by: Option<Txid>,
    /// The block that holds it.
    #[schema(value_type = Option<String>)]
    pub block: Option<BlockId>,
    /// Its confirmations.
    pub depth: u64,
    /// The chance of a double spend, on the basis that decides. It is 1 without a verdict.
    pub risk: Probability,
    /// The highest risk at which the risk test releases it.
    pub risk_limit: Probability,
    /// The time to release if hash power stays as it is.
    pub expected_wait_seconds: Option<f64>,
    /// The confirmations that it will then have.
    pub expected_depth: Option<u64>,
    /// The share of hash power that reports.
    pub reporting: Option<Probability>,
    /// The whole verdict on its block.
    pub verdict: Option<Verdict>,
    /// Its last 100 events, oldest first. Only `GET /v1/watches/{txid}` gives them.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Object>>)]
    pub(crate) events: Option<Vec<serde_json::Value>>,
}

impl Payment {
    /// Tells whether it is safe to ship.
    pub fn is_released(&self) -> bool {
        self.state == PaymentState::Release
    }
}
