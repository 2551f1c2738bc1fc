//! What BTCPay Server's messages ask for, and when one of its invoices is safe.

use std::fmt;

use hashbeat_verifier::Txid;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::order::Order;
use crate::live::config::is_btcpay_id;

/// What BTCPay has called on-chain bitcoin in its several versions.
const ON_CHAIN: [&str; 3] = ["BTC", "BTC-CHAIN", "BTC-OnChain"];

/// When a store's invoices were first and last listed, in milliseconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub(crate) first_ms: u64,
    pub(crate) last_ms: u64,
}

/// An invoice, and its store if that is known. It is stored as `STORE/ID`, or `ID`.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct InvoiceRef {
    pub(crate) store: Option<String>,
    pub(crate) id: String,
}

impl InvoiceRef {
    /// Both ids go into a URL, so they must be plain.
    pub(crate) fn new(store: Option<&str>, id: &str) -> Option<Self> {
        (is_btcpay_id(id) && store.is_none_or(is_btcpay_id))
            .then(|| Self { store: store.map(Into::into), id: id.into() })
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        text.split_once('/').map_or(Self::new(None, text), |(store, id)| Self::new(Some(store), id))
    }

    /// Returns the order to watch one of its payments.
    pub(crate) fn order(&self, txid: Txid) -> Order {
        Order { label: Some(self.id.clone()), invoice: Some(self.to_string()), ..Order::new(txid) }
    }
}

impl fmt::Display for InvoiceRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.store {
            Some(store) => write!(f, "{store}/{}", self.id),
            None => f.write_str(&self.id),
        }
    }
}

/// What a webhook asks for.
#[derive(Debug, PartialEq)]
pub(crate) enum Notice {
    /// An on-chain payment has come.
    Watch(Txid),
    /// The invoice may now be paid in full, as by Lightning.
    Examine,
    Nothing,
}

/// Returns the invoice that a webhook is about, if any, and what to do.
pub(crate) fn notice_in(event: &Value) -> Option<(InvoiceRef, Notice)> {
    let invoice = InvoiceRef::new(event["storeId"].as_str(), event["invoiceId"].as_str()?)?;
    let notice = match event["type"].as_str()? {
        "InvoiceReceivedPayment" if is_on_chain(event) => {
            Notice::Watch(txid_in(&event["payment"])?)
        }
        "InvoiceReceivedPayment"
        | "InvoicePaymentSettled"
        | "InvoiceProcessing"
        | "InvoiceSettled" => Notice::Examine,
        _ => Notice::Nothing,
    };
    Some((invoice, notice))
}

fn is_on_chain(object: &Value) -> bool {
    let method = object["paymentMethodId"].as_str().or(object["paymentMethod"].as_str());
    method.is_some_and(|method| ON_CHAIN.contains(&method))
}

/// An on-chain payment's id is its outpoint: the txid, a dash and the output's index.
fn txid_in(payment: &Value) -> Option<Txid> {
    payment["id"].as_str()?.split('-').next()?.parse().ok()
}

/// One way of paying an invoice, such as on-chain bitcoin or Lightning.
#[derive(Deserialize)]
pub(crate) struct Method {
    /// What is left of the whole invoice, in this method's currency.
    due: String,
    payments: Vec<Value>,
    #[serde(flatten)]
    rest: Value,
}

impl Method {
    fn valid_payments(&self) -> impl Iterator<Item = &Value> {
        self.payments.iter().filter(|payment| payment["status"] != "Invalid")
    }
}

/// Returns the transactions that pay an invoice on Bitcoin's chain.
pub(crate) fn on_chain_payments(methods: &[Method]) -> Vec<Txid> {
    let ours = methods.iter().filter(|method| is_on_chain(&method.rest));
    let mut txids: Vec<Txid> = ours.flat_map(Method::valid_payments).filter_map(txid_in).collect();
    txids.sort_unstable();
    txids.dedup();
    txids
}

/// Returns the transactions that must be released for an invoice to be safe, or `None` if that
/// would not be enough: something is due, or a payment by another method is not final.
pub(crate) fn deciding_payments(methods: &[Method]) -> Option<Vec<Txid>> {
    let used: Vec<&Method> =
        methods.iter().filter(|method| method.valid_payments().next().is_some()).collect();
    let is_enough = |method: &&Method| {
        let is_final = |payment: &Value| match is_on_chain(&method.rest) {
            true => txid_in(payment).is_some(),
            false => payment["status"] == "Settled",
        };
        method.due.parse().is_ok_and(|due: f64| due <= 0.0) && method.valid_payments().all(is_final)
    };
    (!used.is_empty() && used.iter().all(is_enough)).then(|| on_chain_payments(methods))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_unconfirmed_payment_in_another_coin_keeps_the_invoice_open() {
        let txid = Txid::from_bytes([7; 32]);
        for (status, expected) in [("Processing", None), ("Settled", Some(vec![txid]))] {
            let ours = json!({ "id": format!("{txid}-0"), "status": "Processing" });
            let methods = json!([
                { "paymentMethodId": "BTC-CHAIN", "due": "0", "payments": [ours] },
                { "paymentMethodId": "LTC-CHAIN", "due": "0", "payments": [{ "status": status }] },
            ]);
            assert_eq!(deciding_payments(&Vec::deserialize(methods).unwrap()), expected);
        }
    }
}
