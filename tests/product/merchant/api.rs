//! The routes, and their guard.

use hashbeat_subscriber::live::WatchRequest;
use serde_json::{Value, json};

use super::Market;
use crate::support::chain::{address, txid};
use crate::support::web;

#[test]
fn other_origins_and_bad_requests_create_and_read_no_watch() {
    let market = Market::new(1, 0, |_| {});
    let url = market.url("watches");
    let order = json!({ "txid": txid() }).to_string();
    for foreign in [
        ("origin", "http://shop.example"),
        ("host", "rebound.example"),
        ("sec-fetch-site", "cross-site"),
    ] {
        assert_eq!(
            [
                web::request("POST", &url, &[foreign], &order).0,
                web::request("GET", &url, &[foreign], "").0
            ],
            [403; 2]
        );
    }
    for bad in [
        json!({ "txid": "abc" }),
        json!({ "txid": txid(), "risk_limit": 5 }),
        json!({ "txid": txid(), "risk_limt": 0.1 }),
        json!({ "txid": txid(), "amount": 10 }),
        json!({ "txid": txid(), "risk_limit": 1 }),
        json!({ "txid": txid(), "amount": 0.05, "acceptable_loss": 1 }),
        json!({ "txid": txid(), "label": "\u{1b}[2J" }),
    ] {
        assert_eq!(web::post(&url, &bad).0, 400, "{bad}");
    }
    assert_eq!(market.get("watches")["total"], 0);
    let limits = [0.01, 0.0001, 0.5].map(|limit| {
        web::post(&url, &json!({ "txid": txid(), "risk_limit": limit })).1["risk_limit"].clone()
    });
    assert_eq!(limits, [0.01, 0.0001, 0.0001]);
}

#[test]
fn each_documented_route_answers_with_its_documented_fields() {
    let mut market = Market::new(110, 2, |_| {});
    market.pay_and_confirm(2);
    market.node().watch(&WatchRequest::new(txid())).unwrap();
    let invoice =
        web::post(&market.url("invoices"), &json!({ "address": address(1), "amount_sat": 1 })).1;
    let base = format!("http://{}", market.node().http_address().unwrap());
    let api = web::get(&format!("{base}/openapi.json"));
    let routes = api["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(path, route)| route["get"].is_object() && *path != "/v1/events");
    let mut checked = 0;
    for (path, route) in routes {
        let url = base.clone()
            + &path
                .replace("{txid}", &txid().to_string())
                .replace("{id}", invoice["id"].as_str().unwrap())
                .replace("{hash}", &market.chain[111].id().to_string());
        let (status, body) = web::request("GET", &url, &[], "");
        assert_eq!(status, 200, "{path}: {body}");
        if let Some(name) =
            route["get"]["responses"]["200"]["content"]["application/json"]["schema"]["$ref"]
                .as_str()
        {
            let answer: Value = serde_json::from_str(&body).unwrap();
            let fields = |object: &Value| {
                object
                    .as_object()
                    .unwrap()
                    .keys()
                    .filter(|key| *key != "events")
                    .cloned()
                    .collect::<Vec<_>>()
            };
            assert_eq!(
                fields(&answer),
                fields(&api.pointer(&name[1..]).unwrap()["properties"]),
                "{path}"
            );
            checked += 1;
        }
    }
    assert!(checked >= 12);
}

#[test]
fn every_watch_can_be_listed_a_page_at_a_time() {
    let market = Market::new(1, 0, |_| {});
    let txids: Vec<String> = (0..205).map(|index| format!("{index:064x}")).collect();
    for txid in &txids {
        market.node().watch(&WatchRequest::new(txid.parse().unwrap())).unwrap();
    }
    let page = |query: &str| {
        let answer = market.get(&format!("watches{query}"));
        assert_eq!(answer["total"], 205);
        let watches = answer["watches"].as_array().unwrap().iter();
        watches.map(|watch| watch["txid"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let mut listed = [page(""), page("?offset=200")].concat();
    assert_eq!(page("?offset=3&count=2"), listed[3..5]);
    listed.sort();
    assert_eq!(listed, txids);
    for bad in ["count=201", "offset=-1", "ofset=200"] {
        assert_eq!(web::request("GET", &market.url(&format!("watches?{bad}")), &[], "").0, 400);
    }
}
