//! BTCPay Server: its payment webhook starts a watch, and a release settles the invoice.

use bitcoin::Txid;
use hashbeat_verifier::UnixTime;
use hashbeat_verifier::http::{self, Secret};
use hmac::Mac;
use serde::Deserialize;
use serde_json::Value;

use super::payments::Order;
use super::shared::Shared;
use super::webhooks::{self, Attempt};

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

/// Marks an invoice as settled if nothing is due and every on-chain payment of it is released.
pub(super) fn settle(
    shared: &Shared,
    client: &ureq::Agent,
    server: &(String, Secret),
    invoice: &str,
) -> Attempt {
    #[derive(Deserialize)]
    struct Method {
        due: String,
        payments: Vec<Value>,
        #[serde(flatten)]
        rest: Value,
    }
    let url = format!("{}/api/v1/invoices/{invoice}", server.0.trim_end_matches('/'));
    let token = format!("token {}", server.1.expose());
    let answer = |result: Result<axum::http::Response<ureq::Body>, ureq::Error>| {
        let mut response = result.map_err(|error| Attempt::Failed(http::cause_of(error)))?;
        match response.status().as_u16() {
            200..300 => response
                .body_mut()
                .read_to_vec()
                .map_err(|error| Attempt::Failed(http::cause_of(error))),
            status @ (400 | 404 | 422) => {
                tracing::warn!(invoice, status, "BTCPay will not settle this invoice");
                Err(Attempt::Done)
            }
            status => Err(Attempt::Failed(format!("status {status}"))),
        }
    };
    let attempt = || {
        let listed = answer(
            client.get(format!("{url}/payment-methods")).header("authorization", &token).call(),
        )?;
        let methods: Vec<Method> = serde_json::from_slice(&listed)
            .or(Err(Attempt::Failed("the answer is not BTCPay's".into())))?;
        let on_chain = methods.iter().find(|method| is_on_chain(&method.rest));
        let paid = on_chain
            .filter(|method| method.due.parse().is_ok_and(|due: f64| due <= 0.0))
            .ok_or(Attempt::Done)?;
        let releases: Option<Vec<bool>> = {
            let state = shared.lock();
            let is_released = |payment: &Value| match txid_in(payment) {
                Some(txid) => state.payments.is_released(&state.book, txid, UnixTime::now()),
                None => Some(false),
            };
            paid.payments
                .iter()
                .filter(|payment| payment["status"] != "Invalid")
                .map(is_released)
                .collect()
        };
        let releases = releases.ok_or(Attempt::Failed("the verdict is unknown just now".into()))?;
        if releases.is_empty() || releases.contains(&false) {
            return Ok(());
        }
        // An invoice that has expired, or that the merchant has marked, is left as it is.
        let found = answer(client.get(&url).header("authorization", &token).call())?;
        if serde_json::from_slice::<Value>(&found)
            .is_ok_and(|found| found["status"] == "Processing")
        {
            let request = client.post(format!("{url}/status")).header("authorization", &token);
            answer(request.content_type("application/json").send(r#"{"status":"Settled"}"#))?;
        }
        Ok(())
    };
    attempt().err().unwrap_or(Attempt::Done)
}
