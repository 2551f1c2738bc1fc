//! What BTCPay Server's messages say of an invoice: who pays it, and whether that is enough.

use std::fmt;

use serde::Deserialize;
use serde_json::Value;

use crate::live::orders::{Output, OutsidePayment, OutsideReport, Standing};

/// What BTCPay has called on-chain bitcoin in its several versions.
const ON_CHAIN: [&str; 3] = ["BTC", "BTC-CHAIN", "BTC-OnChain"];
const SATOSHIS: f64 = 1e8;

/// Tells whether the id of a store or an invoice is fit to go into a URL.
pub(super) fn is_id(id: &str) -> bool {
    (1..=64).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

/// An invoice, and its store if that is known. As text it is `STORE/ID`, or `ID`.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct InvoiceRef {
    pub(super) store: Option<String>,
    pub(super) id: String,
}

impl InvoiceRef {
    pub(super) fn new(store: Option<&str>, id: &str) -> Option<Self> {
        (is_id(id) && store.is_none_or(is_id))
            .then(|| Self { store: store.map(Into::into), id: id.into() })
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        text.split_once('/').map_or(Self::new(None, text), |(store, id)| Self::new(Some(store), id))
    }

    pub(super) fn report(
        &self,
        (payments, excess_sat): (Vec<OutsidePayment>, u64),
        standing: Option<(Standing, &str)>,
    ) -> OutsideReport {
        let standing = standing.map(|(standing, reason)| (standing, reason.into()));
        OutsideReport {
            id: self.id.clone(),
            reference: self.to_string(),
            payments,
            excess_sat,
            standing,
        }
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
pub(super) enum Notice {
    /// An on-chain payment has come.
    Watch(OutsidePayment),
    /// The invoice's standing may have changed, as by a payment over Lightning.
    Check,
    Nothing,
}

/// Returns the invoice that a webhook is about, if any, and what to do.
pub(super) fn notice_in(event: &Value) -> Option<(InvoiceRef, Notice)> {
    let invoice = InvoiceRef::new(event["storeId"].as_str(), event["invoiceId"].as_str()?)?;
    let notice = match event["type"].as_str()? {
        "InvoiceReceivedPayment" if is_on_chain(event) => {
            Notice::Watch(on_chain(&event["payment"])?)
        }
        "InvoiceReceivedPayment"
        | "InvoicePaymentSettled"
        | "InvoiceProcessing"
        | "InvoiceSettled" => Notice::Check,
        _ => Notice::Nothing,
    };
    Some((invoice, notice))
}

fn is_on_chain(object: &Value) -> bool {
    let method = object["paymentMethodId"].as_str().or(object["paymentMethod"].as_str());
    method.is_some_and(|method| ON_CHAIN.contains(&method))
}

/// BTCPay writes amounts as text, and percentages as numbers.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.parse().ok()).filter(|number| number.is_finite())
}

/// An on-chain payment's id is its outpoint: the txid, a dash and the output's index.
fn on_chain(payment: &Value) -> Option<OutsidePayment> {
    let (txid, vout) = payment["id"].as_str()?.split_once('-')?;
    let sat = (number(&payment["value"]).unwrap_or(0.0) * SATOSHIS).round() as u64;
    let output = Output { vout: vout.parse().ok()?, sat };
    Some(OutsidePayment { txid: txid.parse().ok()?, output })
}

/// What BTCPay says of an invoice as a whole.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Summary {
    #[serde(default)]
    pub(super) id: String,
    status: String,
    additional_status: Option<String>,
    #[serde(default)]
    checkout: Value,
}

/// One way of paying an invoice, such as on-chain bitcoin or Lightning.
#[derive(Deserialize)]
pub(super) struct Method {
    payments: Vec<Value>,
    #[serde(flatten)]
    rest: Value,
}

impl Method {
    fn valid_payments(&self) -> impl Iterator<Item = &Value> {
        self.payments.iter().filter(|payment| payment["status"] != "Invalid")
    }

    /// Returns what is left of the whole invoice, in this method's currency.
    fn due(&self) -> f64 {
        number(&self.rest["due"]).unwrap_or(f64::INFINITY)
    }

    /// Tells whether what is due is within the store's tolerance, given that BTCPay once found so.
    /// It never steps back from `Settled`, so a payment may have been double-spent since.
    fn is_tolerated(&self, summary: &Summary) -> bool {
        let Some(percent) = number(&summary.checkout["paymentTolerance"]) else {
            return self.valid_payments().count() == self.payments.len();
        };
        let field = |name: &str| number(&self.rest[name]).unwrap_or(0.0);
        let paid: f64 = self.valid_payments().filter_map(|payment| number(&payment["value"])).sum();
        // A short invoice is also charged the fee for one more payment.
        let fee = field("paymentMethodFee").max(field("networkFee"));
        let tolerated = field("amount").max(paid + self.due()) * percent / 100.0 + fee;
        percent > 0.0 && self.due().is_finite() && self.due() <= tolerated + 1.0 / SATOSHIS
    }
}

/// An invoice as BTCPay shows it. The summary must not be newer than the methods.
pub(super) struct BtcPayInvoice {
    pub(super) summary: Summary,
    pub(super) methods: Vec<Method>,
}

impl BtcPayInvoice {
    /// Returns its valid payments on Bitcoin's chain, and by how much it is overpaid.
    pub(super) fn payments(&self) -> (Vec<OutsidePayment>, u64) {
        let methods = || self.methods.iter().filter(|method| is_on_chain(&method.rest));
        let payments = methods().flat_map(Method::valid_payments).filter_map(on_chain).collect();
        (payments, methods().map(|it| (-it.due() * SATOSHIS).round() as u64).min().unwrap_or(0))
    }

    pub(super) fn has_payments(&self) -> bool {
        self.methods.iter().any(|method| method.valid_payments().next().is_some())
    }

    pub(super) fn standing(&self) -> (Standing, &'static str) {
        let Summary { status, additional_status, .. } = &self.summary;
        let (status, remark) = (&**status, additional_status.as_deref().unwrap_or("None"));
        let was_paid = match status {
            // Hashbeat's own mark leaves it so, and the tolerance is then checked in full.
            "Settled" if remark == "Marked" => {
                number(&self.summary.checkout["paymentTolerance"]).is_some()
            }
            "Processing" | "Settled" | "Invalid" => remark != "Marked",
            _ => remark == "PaidLate",
        };
        let used = || self.methods.iter().filter(|method| method.valid_payments().next().is_some());
        let is_enough = |method: &Method| {
            method.due() <= 0.0 || (was_paid && method.is_tolerated(&self.summary))
        };
        let is_paid = self.has_payments() && used().all(is_enough);
        let is_final = used().all(|method| {
            method.valid_payments().all(|payment| match is_on_chain(&method.rest) {
                true => on_chain(payment).is_some(),
                false => payment["status"] == "Settled",
            })
        });
        match (status, is_paid) {
            ("Invalid", _) if remark == "Marked" => {
                (Standing::Void, "It is marked invalid in BTCPay.")
            }
            ("Expired" | "Invalid" | "Settled", false) => {
                (Standing::Void, "BTCPay has closed its invoice without payment in full.")
            }
            (_, true) if !is_final => (Standing::Open, "A payment by another method is not final."),
            ("Processing" | "Settled", true) => {
                (Standing::Paid, "BTCPay shows it paid in full, and each of its payments is safe.")
            }
            ("Invalid", true) => (
                Standing::Paid,
                "It was paid in full and in time, and each of its payments is safe. BTCPay has made \
                 it Invalid only because it confirmed slowly.",
            ),
            ("Expired", true) => {
                (Standing::PaidLate, "It is safe, but its invoice was paid after its expiry.")
            }
            _ => (Standing::Open, "It is safe, but BTCPay does not show its invoice paid in full."),
        }
    }

    /// Tells whether it may be marked as settled. That would erase "overpaid", without which BTCPay
    /// refunds no excess.
    pub(super) fn may_be_marked(&self) -> bool {
        self.summary.status == "Processing"
            && self.summary.additional_status.as_deref() != Some("PaidOver")
            && self.methods.iter().all(|method| method.due() >= 0.0)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn payment(byte: u8, value: &str, status: &str) -> Value {
        json!({ "id": format!("{}-0", hex::encode([byte; 32])), "value": value, "status": status })
    }

    fn invoice(status: [&str; 2], tolerance: f64, due: &str, payments: Value) -> BtcPayInvoice {
        let checkout = json!({ "paymentTolerance": tolerance });
        let summary =
            json!({ "status": status[0], "additionalStatus": status[1], "checkout": checkout });
        let methods = json!([{ "paymentMethodId": "BTC-CHAIN", "amount": "1", "due": due, "payments": payments }]);
        BtcPayInvoice {
            summary: Summary::deserialize(summary).unwrap(),
            methods: Vec::deserialize(methods).unwrap(),
        }
    }

    #[test]
    fn an_invoice_is_paid_within_its_stores_tolerance_and_however_slowly_it_confirms() {
        for (status, tolerance, due, expected) in [
            (["Processing", "None"], 0.0, "0", Standing::Paid),
            (["Processing", "None"], 1.0, "0.01", Standing::Paid),
            (["Processing", "None"], 1.0, "0.0101", Standing::Open),
            (["Processing", "None"], 0.0, "0.00000001", Standing::Open),
            (["New", "PaidPartial"], 1.0, "0.01", Standing::Open),
            (["Settled", "None"], 1.0, "0.9", Standing::Void),
            (["Settled", "Marked"], 1.0, "0.01", Standing::Paid),
            (["Settled", "Marked"], 1.0, "0.02", Standing::Void),
            (["Invalid", "None"], 0.0, "0", Standing::Paid),
            (["Invalid", "Marked"], 0.0, "0", Standing::Void),
            (["Expired", "PaidLate"], 1.0, "0.01", Standing::PaidLate),
            (["Expired", "PaidPartial"], 1.0, "0.5", Standing::Void),
            (["Processing", "None"], 1.0, "NaN", Standing::Open),
        ] {
            let invoice = invoice(status, tolerance, due, json!([payment(1, "0.1", "Processing")]));
            assert_eq!(invoice.standing().0, expected, "{status:?} with {due} due");
        }
    }

    #[test]
    fn the_valid_payments_come_with_the_excess() {
        let payments = [
            payment(1, "1", "Processing"),
            payment(2, "0.00000546", "Processing"),
            payment(3, "1", "Invalid"),
        ];
        let (found, excess) =
            invoice(["Processing", "PaidOver"], 0.0, "-0.00000546", json!(payments)).payments();
        let found: Vec<_> = found.iter().map(|it| it.output.sat).collect();
        assert_eq!((found, excess), (vec![100_000_000, 546], 546));
    }

    #[test]
    fn an_unconfirmed_payment_in_another_coin_keeps_the_invoice_open() {
        for (status, expected) in [("Processing", Standing::Open), ("Settled", Standing::Paid)] {
            let mut invoice =
                invoice(["Processing", "None"], 0.0, "0", json!([payment(1, "1", "Settled")]));
            let other = json!({ "paymentMethodId": "LTC-CHAIN", "due": "0", "payments": [{ "status": status }] });
            invoice.methods.push(Method::deserialize(other).unwrap());
            assert_eq!(invoice.standing().0, expected);
        }
    }
}
