//! What a merchant asks to have watched. One transaction can pay several orders.

use hashbeat_verifier::Txid;
use hashbeat_verifier::internal::printable;
use serde::{Deserialize, Serialize};

use crate::live::error::{MAX_LABELS, WatchError};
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
    /// The BTCPay invoice that it pays.
    pub(crate) invoice: Option<String>,
}

impl Order {
    /// Returns an order with the policy's risk limit, and no label.
    pub fn new(txid: Txid) -> Self {
        Self { txid, risk_limit: None, label: None, invoice: None }
    }
}

/// All that was asked under one label, or under none.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Entry {
    label: Option<String>,
    /// The strictest limit that was given, if one was.
    risk_limit: Option<Probability>,
    /// Whether it was asked for without one, so that the policy's applies too, whatever it becomes.
    follows_policy: bool,
    invoice: Option<String>,
    /// Whether the watch's state has been announced under its label.
    is_told: bool,
}

/// The orders that one transaction pays.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Orders(Vec<Entry>);

impl Orders {
    /// Takes an order, or adds it to the one with its label.
    pub(crate) fn add(&mut self, order: Order) -> Result<(), WatchError> {
        let label = order.label.map(|label| printable(&label, MAX_LABEL_CHARS));
        let is_new = label.as_ref().is_some_and(|label| self.labels().all(|known| known != label));
        if is_new && self.labels().count() >= MAX_LABELS {
            return Err(WatchError::TooManyLabels);
        }
        let entry = self.entry(label);
        entry.add_limit(order.risk_limit);
        entry.invoice = order.invoice.or(entry.invoice.take());
        Ok(())
    }

    /// Takes a limit that belongs to no label, or with `None` the policy's.
    pub(crate) fn add_limit(&mut self, limit: Option<Probability>) {
        self.entry(None).add_limit(limit);
    }

    /// Drops the order with `label`, and tells whether there was one.
    pub(crate) fn remove(&mut self, label: &str) -> bool {
        self.0.extract_if(.., |entry| entry.label.as_deref() == Some(label)).count() > 0
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the strictest of their limits.
    pub(crate) fn limit(&self, policy: &Policy) -> Probability {
        let own = self.0.iter().filter_map(|entry| entry.risk_limit);
        let usual = self.0.iter().any(|entry| entry.follows_policy).then_some(policy.risk_limit);
        own.chain(usual).reduce(stricter).unwrap_or(policy.risk_limit)
    }

    pub(crate) fn labels(&self) -> impl Iterator<Item = &String> {
        self.0.iter().filter_map(|entry| entry.label.as_ref())
    }

    /// Returns the labels under which the watch's state has not been announced.
    pub(crate) fn untold_labels(&self) -> impl Iterator<Item = &String> {
        self.0.iter().filter(|entry| !entry.is_told).filter_map(|entry| entry.label.as_ref())
    }

    pub(crate) fn set_told(&mut self, is_told: bool) {
        for entry in &mut self.0 {
            entry.is_told = is_told;
        }
    }

    /// Returns the BTCPay invoices among them.
    pub(crate) fn invoices(&self) -> impl Iterator<Item = &String> {
        self.0.iter().filter_map(|entry| entry.invoice.as_ref())
    }

    fn entry(&mut self, label: Option<String>) -> &mut Entry {
        let index = self.0.iter().position(|entry| entry.label == label).unwrap_or_else(|| {
            self.0.push(Entry { label, ..Entry::default() });
            self.0.len() - 1
        });
        &mut self.0[index]
    }
}

impl Entry {
    fn add_limit(&mut self, limit: Option<Probability>) {
        self.follows_policy |= limit.is_none();
        self.risk_limit = self.risk_limit.into_iter().chain(limit).reduce(stricter);
    }
}

pub(crate) fn stricter(one: Probability, other: Probability) -> Probability {
    if one < other { one } else { other }
}
