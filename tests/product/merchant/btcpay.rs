//! The link to BTCPay Server, against a stand-in that follows its `GreenfieldInvoiceController`.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use hashbeat_subscriber::live::{BtcPay, Config};
use hashbeat_subscriber::{Policy, Rule};
use hashbeat_verifier::http::Server;
use hashbeat_verifier::{Secret, Txid};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Market, with_webhook};
use crate::support::process::{assert_fails, hashbeat};
use crate::support::web::{self, Shop};
use crate::support::{block_on, wait};

type Invoices = Arc<Mutex<BTreeMap<String, Value>>>;

/// A server from before version 2.4, with one store.
struct StandIn {
    invoices: Invoices,
    server: Server,
}

async fn answer(
    State(invoices): State<Invoices>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Json<Value>, StatusCode> {
    if headers["authorization"] != "token key" {
        return Err(StatusCode::UNAUTHORIZED);
    }
    let route =
        uri.path().strip_prefix("/api/v1/stores/Store/invoices").ok_or(StatusCode::NOT_FOUND)?;
    let mut invoices = invoices.lock();
    let Some((id, rest)) =
        route.strip_prefix('/').map(|route| route.split_once('/').unwrap_or((route, "")))
    else {
        let asked = |name: &'static str| {
            uri.query().unwrap_or("").split('&').filter_map(move |pair| pair.strip_prefix(name))
        };
        let number = |name| asked(name).next().map(|text| text.parse::<u64>().unwrap());
        let is_wanted = |invoice: &&Value| {
            (asked("status=").count() == 0
                || asked("status=").any(|status| invoice["status"] == status))
                && invoice["createdTime"].as_u64() >= number("startDate=")
        };
        let wanted =
            invoices.values().filter(is_wanted).skip(number("skip=").unwrap_or(0) as usize);
        return Ok(Json(
            wanted.take(number("take=").unwrap_or(u64::MAX) as usize).cloned().collect(),
        ));
    };
    let invoice = invoices.get_mut(id).ok_or(StatusCode::FORBIDDEN)?;
    if (method, rest) == (Method::POST, "status") {
        (invoice["status"], invoice["additionalStatus"]) = ("Settled".into(), "Marked".into());
    }
    Ok(Json(if rest == "payment-methods" { invoice["methods"].clone() } else { invoice.clone() }))
}

impl StandIn {
    fn new() -> Self {
        let invoices = Invoices::default();
        let routes = axum::Router::new().fallback(answer).with_state(invoices.clone());
        let server =
            Server::start("127.0.0.1:0".parse().unwrap(), routes, axum::Router::new(), None);
        Self { invoices, server: block_on(server).unwrap() }
    }

    fn link(&self, config: &mut Config, key: &str) {
        config.btcpay = Some(BtcPay {
            url: Secret::new(format!("http://{}", self.server.address())),
            api_key: Secret::new(key),
            webhook_secret: Secret::new("hook"),
            stores: vec!["Store".into()],
        });
    }

    /// Records an invoice that one transaction has paid, and perhaps Lightning too.
    fn put(&self, id: &str, status: [&str; 2], due: &str, lightning: bool) {
        let on_chain = json!({ "id": format!("{}-0", payment_of(id)), "status": "Processing" });
        let off_chain: Vec<Value> =
            lightning.then(|| json!({ "id": "hash", "status": "Settled" })).into_iter().collect();
        let invoice = json!({
            "id": id, "status": status[0], "additionalStatus": status[1], "createdTime": 1,
            "checkout": { "paymentTolerance": 1.0 },
            "methods": [
                { "paymentMethodId": "BTC-CHAIN", "amount": "1", "due": due, "payments": [on_chain] },
                { "paymentMethodId": "BTC-LN", "due": due, "payments": off_chain },
            ],
        });
        self.invoices.lock().insert(id.into(), invoice);
    }
}

fn payment_of(id: &str) -> Txid {
    Txid::from_bytes([id.as_bytes()[0]; 32])
}

fn post(market: &Market, id: &str, method: &str, secret: &str) -> u16 {
    let payment = json!({ "id": format!("{}-0", payment_of(id)) });
    let event = json!({ "type": "InvoiceReceivedPayment", "storeId": "Store", "invoiceId": id, "paymentMethodId": method, "payment": payment });
    let signature = web::signature(secret, &event.to_string());
    web::request("POST", &market.url("btcpay"), &[("btcpay-sig", &signature)], &event.to_string()).0
}

/// Returns the labels of the events of one type, sorted.
fn labels(shop: &Shop, kind: &str) -> Vec<String> {
    let label = |event: Value| {
        Some(event["payment"]["label"].as_str().or(event["invoice"]["label"].as_str())?.to_owned())
    };
    let mut labels: Vec<String> =
        shop.events().into_iter().filter(|event| event["type"] == kind).filter_map(label).collect();
    labels.sort();
    labels
}

#[test]
fn only_an_invoice_that_is_paid_in_full_and_safe_is_released_and_only_once() {
    let (shop, btcpay) = (Shop::open(), StandIn::new());
    let mut market = Market::new(110, 7, |config| {
        with_webhook(&shop)(config);
        btcpay.link(config, "key");
    });
    btcpay.put("Dust", ["New", "PaidPartial"], "0.99999454", false);
    btcpay.put("Full", ["Processing", "None"], "0", false);
    btcpay.put("Late", ["Expired", "PaidLate"], "0", false);
    btcpay.put("Over", ["Processing", "PaidOver"], "-0.1", false);
    btcpay.put("Marked", ["Invalid", "Marked"], "0", false);
    btcpay.put("Near", ["Processing", "PaidPartial"], "0.01", false);
    btcpay.put("Slow", ["Invalid", "None"], "0", false);
    let ids = ["Dust", "Full", "Gone", "Late", "Marked", "Near", "Over", "Slow"];
    assert_eq!(ids.map(|id| post(&market, id, "BTC-CHAIN", "hook")), [200; 8]);
    market.mine(&ids.map(payment_of));
    (1..7).for_each(|_| market.mine(&[]));
    let is_idle = |market: &Market| market.get("status")["pending_webhooks"] == 0;
    wait("all are dealt with", || labels(&shop, "watch.release").len() >= 5 && is_idle(&market));
    assert_eq!(labels(&shop, "watch.release"), ["Full", "Late", "Near", "Over", "Slow"]);
    assert_eq!(labels(&shop, "invoice.release"), ["Full", "Near", "Over", "Slow"]);
    let states = ["Full", "Over"].map(|id| btcpay.invoices.lock()[id]["additionalStatus"].clone());
    assert_eq!(states, ["Marked", "PaidOver"]);

    market.restart();
    btcpay.put("Dust", ["Processing", "None"], "0", true);
    post(&market, "Dust", "BTC-LN", "hook");
    wait("Lightning makes it up", || {
        labels(&shop, "invoice.release").len() >= 5 && is_idle(&market)
    });
    let released = ["Dust", "Full", "Near", "Over", "Slow"];
    assert_eq!(labels(&shop, "invoice.release"), released);
    market.reorganise(7);
    wait("they are withdrawn", || labels(&shop, "invoice.withdrawn") == released);
}

#[test]
fn under_the_value_rule_an_invoice_is_worth_its_payments() {
    let (shop, btcpay) = (Shop::open(), StandIn::new());
    let mut market = Market::new(110, 2, |config| {
        with_webhook(&shop)(config);
        btcpay.link(config, "key");
        config.policy = Policy::new(Rule::Value);
    });
    let invoices = [("Small", "0.0005", "0"), ("Large", "40", "0"), ("Part", "0.0005", "0.9995")];
    for (id, value, due) in invoices {
        btcpay.put(id, [if due == "0" { "Processing" } else { "New" }, "None"], due, false);
        btcpay.invoices.lock().get_mut(id).unwrap()["methods"][0]["payments"][0]["value"] =
            value.into();
        assert_eq!(post(&market, id, "BTC-CHAIN", "hook"), 200);
    }
    market.mine(&invoices.map(|(id, ..)| payment_of(id)));
    market.mine(&[]);
    let is_idle = || market.get("status")["pending_webhooks"] == 0;
    wait("the small one is released", || !labels(&shop, "invoice.release").is_empty() && is_idle());
    assert_eq!(labels(&shop, "invoice.release"), ["Small"]);
    assert!(shop.events().iter().any(|event| event["invoice"]["released_by"] == "cost"));
}

#[test]
fn an_invoice_whose_webhook_was_missed_is_listed_and_an_old_settled_one_is_left_alone() {
    let (shop, btcpay) = (Shop::open(), StandIn::new());
    let mut market = Market::new(110, 7, with_webhook(&shop));
    btcpay.put("Missed", ["Processing", "None"], "0", false);
    btcpay.put("Shipped", ["Settled", "None"], "0", false);
    market.mine(&["Missed", "Shipped"].map(payment_of));
    (1..7).for_each(|_| market.mine(&[]));
    btcpay.link(&mut market.config, "key");
    market.restart();
    assert_eq!(shop.event("invoice.release")["invoice"]["label"], "Missed");
    wait("it is settled", || btcpay.invoices.lock()["Missed"]["status"] == "Settled");
    assert_eq!(market.get("watches")["total"], 1);
}

#[test]
fn a_wrong_secret_or_key_raises_an_alert() {
    let btcpay = StandIn::new();
    let market = Market::new(1, 0, |config| btcpay.link(config, "mistyped"));
    assert_eq!(post(&market, "Full", "BTC-CHAIN", "another"), 401);
    wait("both are raised", || {
        let alerts = market.get("alerts").to_string();
        assert!(!alerts.contains("mistyped"));
        alerts.contains("--btcpay-secret-file") && alerts.contains("--btcpay-key-file")
    });
}

#[test]
fn the_link_does_not_start_without_a_key_to_learn_the_amount_by() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("secret"), "s").unwrap();
    let flags = "--data-dir data --network regtest --rpc-cookie secret --btcpay-secret-file secret";
    assert_fails(hashbeat(&format!("subscribe {flags}")).current_dir(&folder), "--btcpay-key-file");
}
