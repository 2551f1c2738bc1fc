//! What a merchant asks to have watched. One transaction can pay several orders.

use hashbeat_verifier::Txid;
use serde::{Deserialize, Serialize};

use super::grant::ReleaseRecord;
use crate::live::payment::PaymentState;
use crate::{Policy, Probability};

pub(crate) const MAX_LABEL_CHARS: usize = 200;

/// What a merchant asks to have watched.
#[derive(Debug, Clone)]
pub struct Order {
    /// The payment's transaction.
    pub txid: Txid,
    /// The highest risk at which to release it, if not the policy's. Of several orders for one
    /// payment, the strictest limit stands.
    pub risk_limit: Option<Probability>,
    /// The merchant's own note, such as an order number. Its first 200 characters are kept.
    pub label: Option<String>,
    /// What the goods are worth, in the unit of the total acceptable loss.
    pub(crate) worth: Option<f64>,
    /// The BTCPay invoice that it pays: its id, after its store's and a slash if that is known.
    pub(crate) invoice: Option<String>,
}

impl Order {
    /// Returns an order with the policy's risk limit, and no label.
    pub fn new(txid: Txid) -> Self {
        Self { txid, risk_limit: None, label: None, worth: None, invoice: None }
    }
}

/// The limits that were asked for one order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct AskedLimit {
    /// The strictest that was given, if one was.
    risk_limit: Option<Probability>,
    /// Whether it was asked for without one, so that the policy's applies too, whatever it becomes.
    follows_policy: bool,
}

impl AskedLimit {
    /// Takes a limit, or with `None` the policy's.
    pub(crate) fn add(&mut self, limit: Option<Probability>) {
        self.follows_policy |= limit.is_none();
        self.risk_limit = self.risk_limit.into_iter().chain(limit).reduce(stricter);
    }

    pub(crate) fn under(self, policy: &Policy) -> Probability {
        let usual = self.follows_policy.then_some(policy.risk_limit);
        self.risk_limit.into_iter().chain(usual).reduce(stricter).unwrap_or(policy.risk_limit)
    }
}

/// All that was asked under one label, or under none.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Entry {
    pub(super) label: Option<String>,
    #[serde(flatten)]
    pub(super) limit: AskedLimit,
    pub(super) worth: Option<f64>,
    pub(super) invoice: Option<String>,
    /// Whether BTCPay has shown that invoice to be paid in full.
    pub(super) is_cleared: bool,
    /// The state that was last announced for it.
    pub(super) told: Option<PaymentState>,
    /// Version 1 of the store only says whether that was the watch's state.
    #[serde(skip_serializing)]
    pub(super) is_told: bool,
    pub(super) release: ReleaseRecord,
}

pub(crate) fn stricter(one: Probability, other: Probability) -> Probability {
    if one < other { one } else { other }
}
