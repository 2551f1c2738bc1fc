//! Events that go out to a shop, and the BTCPay link.

use hashbeat_subscriber::Probability;
use hashbeat_subscriber::live::{BtcPay, PaymentState, WatchRequest};
use hashbeat_verifier::Secret;
use serde_json::{Value, json};

use super::{Market, with_webhook};
use crate::support::chain::txid;
use crate::support::wait;
use crate::support::web::{self, Shop};

#[test]
fn webhooks_wait_across_a_restart_and_a_release_that_no_longer_holds_is_not_sent_as_one() {
    let shop = Shop::open();
    shop.inbox.lock().is_down = true;
    let mut market = Market::new(110, 7, with_webhook(&shop));
    market.pay_and_confirm(7);
    assert_eq!(
        market.node().watch(&WatchRequest::new(txid())).unwrap().state,
        PaymentState::Release
    );
    wait("delivery is tried twice", || shop.inbox.lock().refused >= 2);
    market.reorganise(7);
    market.restart();
    shop.inbox.lock().is_down = false;
    shop.event("watch.withdrawn");
    let kinds: Vec<Value> = shop
        .events()
        .iter()
        .map(|event| event["type"].clone())
        .filter(|kind| kind != "alert")
        .collect();
    assert_eq!(kinds, ["watch.superseded", "watch.withdrawn"]);
    let release = market.get(&format!("watches/{}", txid()))["events"][0]["id"].clone();
    let correction = shop.event("watch.superseded");
    assert!(correction["corrects"] == release && correction["id"] != release, "{correction}");
}

#[test]
fn a_wrong_webhook_url_raises_an_alert_and_its_events_go_to_the_corrected_one() {
    let wrong = Shop::open();
    wrong.inbox.lock().is_down = true;
    let mut market = Market::new(110, 7, with_webhook(&wrong));
    market.pay_and_confirm(7);
    market.node().watch(&WatchRequest::new(txid())).unwrap();
    wait("the alert is raised", || {
        let alert = &market.get("alerts")["alerts"][0];
        alert["kind"] == "delivery" && alert["subject"] == wrong.url
    });
    let right = Shop::open();
    with_webhook(&right)(&mut market.config);
    market.restart();
    right.event("watch.release");
}

#[test]
fn a_deep_release_that_no_longer_holds_does_not_block_the_webhooks_behind_it() {
    let shop = Shop::open();
    shop.inbox.lock().is_down = true;
    let mut market = Market::new(110, 101, with_webhook(&shop));
    market.pay_and_confirm(101);
    assert_eq!(
        market.node().watch(&WatchRequest::new(txid())).unwrap().state,
        PaymentState::Release
    );
    market.config.policy.attacker = Probability::saturating(0.5);
    market.restart();
    shop.inbox.lock().is_down = false;
    shop.event("watch.superseded");
}

#[test]
fn a_queued_release_must_hold_at_its_own_limit_and_not_at_a_later_watchs() {
    let shop = Shop::open();
    shop.inbox.lock().is_down = true;
    let mut market = Market::new(110, 7, with_webhook(&shop));
    market.pay_and_confirm(7);
    let watch = |market: &Market, limit: f64| {
        let order = json!({ "txid": txid(), "risk_limit": limit });
        assert_eq!(web::post(&market.url("watches"), &order).1["state"], "release");
    };
    watch(&market, 0.001);
    market.node().unwatch(txid()).unwrap();
    watch(&market, 0.1);
    market.config.policy.attacker = Probability::saturating(0.3);
    market.restart();
    shop.inbox.lock().is_down = false;
    assert_eq!(shop.event("watch.release")["payment"]["risk_limit"], 0.1);
    let first = shop.event("watch.superseded")["payment"].clone();
    assert!(first["state"] == "waiting" && first["risk_limit"] == 0.001, "{first}");
}

#[test]
fn a_queued_release_of_a_deleted_order_is_superseded() {
    let shop = Shop::open();
    shop.inbox.lock().is_down = true;
    let mut market = Market::new(110, 7, with_webhook(&shop));
    market.pay_and_confirm(7);
    for label in ["gone", "kept"] {
        web::post(&market.url("watches"), &json!({ "txid": txid(), "label": label }));
    }
    web::request("DELETE", &market.url(&format!("watches/{}?label=gone", txid())), &[], "");
    shop.inbox.lock().is_down = false;
    assert_eq!(shop.event("watch.release")["payment"]["label"], "kept");
    assert_eq!(shop.event("watch.superseded")["payment"]["label"], "gone");
}

#[test]
fn a_btcpay_invoice_with_no_store_is_settled_once_it_is_released_and_its_output_settles_no_other() {
    let server = Shop::open();
    let link = BtcPay {
        url: Secret::new(&server.url),
        api_key: Secret::new("api-key"),
        webhook_secret: Secret::new("hook"),
        stores: Vec::new(),
    };
    let mut market = Market::new(110, 7, |config| config.btcpay = Some(link));
    let payment = json!({ "id": format!("{}-1", txid()), "value": "0.01", "status": "Processing" });
    let methods = json!([{ "paymentMethodId": "BTC-CHAIN", "due": "0", "payments": [payment] }]);
    server.inbox.lock().answers =
        vec![("payment-methods", methods), ("", json!({ "status": "Processing" }))];
    let announce = |market: &Market, invoice: &str, secret: &str| {
        let event = json!({ "type": "InvoiceReceivedPayment", "invoiceId": invoice, "paymentMethodId": "BTC-CHAIN", "payment": payment });
        let signature = web::signature(secret, &event.to_string());
        let headers = [("btcpay-sig", &*signature)];
        web::request("POST", &market.url("btcpay"), &headers, &event.to_string()).0
    };
    let settled = || -> Vec<_> {
        let received = server.inbox.lock().received.clone().into_iter();
        received.filter(|(path, ..)| path.ends_with("/status")).collect()
    };

    assert_eq!([announce(&market, "Full", "guess"), announce(&market, "Full", "hook")], [401, 200]);
    // A second invoice names the same output.
    announce(&market, "Twin", "hook");
    market.pay_and_confirm(7);
    wait("one is settled", || {
        !settled().is_empty() && market.get("status")["pending_webhooks"] == 0
    });
    for (path, headers, body) in settled() {
        assert_eq!(
            (&*path, headers["authorization"].to_str().unwrap(), &*body),
            ("/api/v1/invoices/Full/status", "token api-key", r#"{"status":"Settled"}"#)
        );
    }
    let twin = market.get(&format!("watches/{}?label=Twin", txid()));
    assert!(twin["reason"].to_string().contains("another order"), "{twin}");
}
