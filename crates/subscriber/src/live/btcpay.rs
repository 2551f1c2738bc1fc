//! BTCPay Server: its payment webhook starts a watch, and a release settles the invoice.

use hashbeat_verifier::internal::http::Endpoint;
use hashbeat_verifier::{Secret, Txid};
use hmac::Mac;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::deliveries::{Destination, Setback};
use super::orders::Order;
use super::payments::{Release, Standing};
use super::shared::Shared;
use super::state::State;
use super::webhooks;

/// The queue in which invoices wait to be settled.
pub(super) const QUEUE: &str = "btcpay";
/// What BTCPay has called on-chain bitcoin in its several versions.
const ON_CHAIN: [&str; 3] = ["BTC", "BTC-CHAIN", "BTC-OnChain"];

/// Checks the `BTCPay-Sig` header against the body.
pub(super) fn is_signed(secret: &Secret, signature: &str, body: &[u8]) -> bool {
    let digest = signature.strip_prefix("sha256=").and_then(|digits| hex::decode(digits).ok());
    digest.is_some_and(|digest| webhooks::mac(secret, body).verify_slice(&digest).is_ok())
}

/// Returns the watch that a webhook asks for, if it is about an on-chain payment.
pub(super) fn order_in(event: &Value) -> Option<Order> {
    let invoice = event["invoiceId"].as_str()?;
    // The id goes into a URL.
    let is_plain = (1..=64).contains(&invoice.len())
        && invoice.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if event["type"] != "InvoiceReceivedPayment" || !is_on_chain(event) || !is_plain {
        return None;
    }
    Some(Order {
        txid: txid_in(&event["payment"])?,
        risk_limit: None,
        label: Some(invoice.to_owned()),
        // Whether to honour a late payment is the merchant's decision.
        invoice: (event["afterExpiration"] != true).then(|| invoice.to_owned()),
    })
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
struct Method {
    /// What is left of the whole invoice, in this method's currency.
    due: String,
    payments: Vec<Value>,
    #[serde(flatten)]
    rest: Value,
}

/// Returns the transactions that must be released for an invoice to be safe, or `None` if that
/// would not be enough: something is due, or a payment by another method is not final.
fn deciding_payments(methods: &[Method]) -> Option<Vec<Txid>> {
    let mut txids = Vec::new();
    for method in methods {
        let is_ours = is_on_chain(&method.rest);
        if is_ours && !method.due.parse().is_ok_and(|due: f64| due <= 0.0) {
            return None;
        }
        for payment in method.payments.iter().filter(|payment| payment["status"] != "Invalid") {
            if is_ours {
                txids.push(txid_in(payment)?);
            } else if payment["status"] != "Settled" {
                return None;
            }
        }
    }
    (!txids.is_empty()).then_some(txids)
}

/// The server at which released invoices are marked as settled.
pub(super) struct Server {
    pub(super) endpoint: Endpoint,
    pub(super) api_key: Secret,
}

impl Server {
    /// Gets `path` under the invoices, or posts `body` to it. A refusal for good gives `None`.
    fn ask<T: DeserializeOwned>(
        &self,
        path: &str,
        body: Option<&str>,
    ) -> Result<Option<T>, Setback> {
        let path = format!("api/v1/invoices/{path}");
        let token = format!("token {}", self.api_key.expose());
        let mut response = match body {
            None => self.endpoint.get(&path).header("authorization", token).call()?,
            Some(body) => self.endpoint.post(&path).header("authorization", token).send(body)?,
        };
        match response.status().as_u16() {
            200..300 => serde_json::from_slice(&response.body_mut().read_to_vec()?)
                .or(Err(Setback::Failed("the answer is not BTCPay's".into()))),
            status @ (400 | 404 | 422) => {
                tracing::warn!(path, status, "BTCPay will not settle this invoice");
                Ok(None)
            }
            status => Err(Setback::Failed(format!("status {status}"))),
        }
    }
}

impl Destination for Server {
    fn queue(&self) -> &str {
        QUEUE
    }

    fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// An invoice that is not safe yet is dropped. The release of its next payment queues it again.
    fn deliver(&self, shared: &Shared, invoice: &str) -> Result<(), Setback> {
        let methods = self.ask::<Vec<Method>>(&format!("{invoice}/payment-methods"), None)?;
        let Some(txids) = methods.as_deref().and_then(deciding_payments) else { return Ok(()) };
        // An invoice that has expired, or that the merchant has marked, is left as it is.
        let found = self.ask::<Value>(invoice, None)?;
        if found.is_none_or(|found| found["status"] != "Processing") {
            return Ok(());
        }
        let weakest = |State { payments, book, .. }: &State, now| {
            let release = |txid: &Txid| Release { txid: *txid, label: None, limit: None };
            let mut all = txids.iter().map(|txid| payments.standing(book, release(txid), now));
            all.find(|standing| *standing != Standing::Holds)
        };
        match shared.confirmed(weakest, Option::is_none) {
            None => {
                let settled = r#"{"status":"Settled"}"#;
                self.ask::<Value>(&format!("{invoice}/status"), Some(settled)).map(drop)
            }
            Some(Standing::Undecided) => {
                Err(Setback::Failed("the verdict is unknown just now".into()))
            }
            Some(_) => Ok(()),
        }
    }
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
