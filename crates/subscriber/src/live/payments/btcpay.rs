//! What BTCPay Server's messages ask for, and when one of its invoices is safe.

use hashbeat_verifier::Txid;
use serde::Deserialize;
use serde_json::Value;

use super::order::Order;

/// What BTCPay has called on-chain bitcoin in its several versions.
const ON_CHAIN: [&str; 3] = ["BTC", "BTC-CHAIN", "BTC-OnChain"];

/// Returns the watch that a webhook asks for, if it is about an on-chain payment.
pub(crate) fn order_in(event: &Value) -> Option<Order> {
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
pub(crate) struct Method {
    /// What is left of the whole invoice, in this method's currency.
    due: String,
    payments: Vec<Value>,
    #[serde(flatten)]
    rest: Value,
}

/// Returns the transactions that must be released for an invoice to be safe, or `None` if that
/// would not be enough: something is due, or a payment by another method is not final.
pub(crate) fn deciding_payments(methods: &[Method]) -> Option<Vec<Txid>> {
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
