//! Limits, labels and renewal of watches.

use hashbeat_subscriber::Probability;
use hashbeat_subscriber::live::WatchRequest;
use hashbeat_verifier::{Txid, UnixTime};
use serde_json::{Value, json};

use super::{Market, with_webhook};
use crate::support::chain::txid;
use crate::support::process::hashbeat;
use crate::support::wait;
use crate::support::web::{self, Shop};

#[test]
fn the_strictest_limit_stands_and_a_watch_without_one_follows_the_policy() {
    let mut market = Market::new(1, 0, |_| {});
    let loose = Txid::from_bytes([1; 32]);
    market.node().watch(&WatchRequest::new(txid())).unwrap();
    web::post(&market.url("watches"), &json!({ "txid": loose, "risk_limit": 0.02 }));
    market.config.policy.risk_limit = Probability::saturating(1e-6);
    market.restart();
    for (path, limit) in [
        (format!("watches/{}", txid()), 1e-6),
        (format!("payments/{}?risk_limit=0.5", txid()), 1e-6),
        (format!("watches/{loose}"), 0.02),
        (format!("payments/{loose}"), 1e-6),
        (format!("payments/{loose}?risk_limit=0.5&amount=100&acceptable_loss=1"), 0.01),
    ] {
        assert_eq!(market.get(&path)["risk_limit"], limit, "{path}");
    }
}

#[test]
fn each_order_that_one_transaction_pays_gets_every_event() {
    let shop = Shop::open();
    let mut market = Market::new(110, 7, with_webhook(&shop));
    market.pay_and_confirm(7);
    let told = |kind: &str| -> Vec<Value> {
        let events = shop.events().into_iter().filter(|event| event["type"] == kind);
        events.map(|event| event["payment"]["label"].clone()).collect()
    };
    for label in ["first", "second", "first"] {
        let order = json!({ "txid": txid(), "label": label });
        assert_eq!(web::post(&market.url("watches"), &order).1["label"], label);
    }
    wait("both are released", || told("watch.release") == ["first", "second"]);
    market.reorganise(7);
    wait("both are withdrawn", || told("watch.withdrawn") == ["first", "second"]);
    assert_eq!(told("watch.release").len(), 2);
}

#[test]
fn watching_a_payment_again_renews_the_watch() {
    let market = Market::new(1, 0, |_| {});
    let other = Txid::from_bytes([1; 32]);
    for txid in [txid(), other, txid()] {
        market.node().watch(&WatchRequest::new(txid)).unwrap();
        let watched = UnixTime::now();
        wait("the clock moves on", || UnixTime::now() > watched);
    }
    assert_eq!(market.get("watches")["watches"][0]["txid"], txid().to_string());
}

#[test]
fn deleting_one_order_leaves_the_others_with_their_own_limits() {
    let mut market = Market::new(1, 0, |_| {});
    for (label, limit) in [("a & b", 1e-6), ("c", 0.01)] {
        let order = json!({ "txid": txid(), "label": label, "risk_limit": limit });
        assert_eq!(web::post(&market.url("watches"), &order).1["risk_limit"], 1e-6);
    }
    let path = format!("watches/{}", txid());
    let unwatch = |market: &Market, label: &str| {
        let address = market.node().http_address().unwrap();
        let mut command = hashbeat(&format!("unwatch {} --http {address} --label", txid()));
        command.arg(label).env("HASHBEAT_TOKEN_FILE", "").output().unwrap().status.success()
    };
    assert_eq!(web::request("DELETE", &market.url(&format!("{path}?lable=c")), &[], "").0, 400);
    assert!(!unwatch(&market, "a") && unwatch(&market, "a & b"));
    market.restart();
    let left = market.get(&path);
    assert!(left["labels"] == json!(["c"]) && left["risk_limit"] == 0.01, "{left}");
    assert!(unwatch(&market, "c"));
    assert_eq!(market.get("watches")["total"], 0);
}
