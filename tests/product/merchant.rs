//! The live node's verdicts, API and webhooks, on a chain that the test mines.

use std::io::{BufRead, BufReader};
use std::time::Duration;

use hashbeat_subscriber::Probability;
use hashbeat_subscriber::live::{BtcPay, Config, Order, PaymentState, Subscriber, Webhook};
use hashbeat_verifier::{Header, Report, Route, Secret, Txid, UnixTime};
use serde_json::{Value, json};

use crate::support::chain::{
    ORIGIN, Pool, Sender, address_of, block, connect, network, node_config, start_node, totals,
    txid,
};
use crate::support::process::hashbeat;
use crate::support::web::{self, Shop};
use crate::support::{block_on, wait};

const ROUND: Duration = Duration::from_secs(600);

/// A node, and two pools that report 40% and 60% of 64 shares to a block every 600 s.
struct Market {
    node: Option<Subscriber>,
    config: Config,
    chain: Vec<Header>,
    pools: [Pool; 2],
    peer: Option<Sender>,
    _folder: tempfile::TempDir,
}

impl Market {
    /// Mines `history` blocks, so that `to_come` more bring the chain up to now.
    fn new(history: u32, to_come: u32, change: impl FnOnce(&mut Config)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let pools = [Pool::new(1), Pool::new(2)];
        let mut config = node_config(folder.path(), &[]);
        config.http = Some("127.0.0.1:0".parse().unwrap());
        config.pools.add_key(pools[0].key.pool_key(), "Small").unwrap();
        change(&mut config);
        let chain = vec![block(ORIGIN, 0, UnixTime::now() - (history + to_come) * ROUND)];
        let node = start_node(config.clone(), &chain);
        let peer = Sender::to(network(), address_of(&node));
        let mut market =
            Self { node: Some(node), config, chain, pools, peer: Some(peer), _folder: folder };
        for _ in 0..history {
            market.mine(&[]);
        }
        wait("gossip is heard", || {
            let status = market.get("status");
            status["hears_gossip"] == true && !status["problem"].to_string().contains("fetched")
        });
        market
    }

    fn node(&self) -> &Subscriber {
        self.node.as_ref().unwrap()
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}/v1/{path}", self.node().http_address().unwrap())
    }

    fn get(&self, path: &str) -> Value {
        web::get(&self.url(path))
    }

    fn mine(&mut self, txids: &[Txid]) {
        let finder = usize::from(self.chain.len() % 5 >= 2);
        self.mine_round([26, 38], finder, txids);
    }

    fn mine_round(&mut self, shares: [usize; 2], finder: usize, txids: &[Txid]) {
        let parent = self.chain.last().unwrap().clone();
        let found = block(parent.id(), txids.len() as u8, parent.time() + ROUND);
        for (index, pool) in
            self.pools.iter_mut().enumerate().filter(|(index, _)| shares[*index] > 0)
        {
            let mut headers = pool.shares(&parent, shares[index] - usize::from(index == finder));
            headers.extend((index == finder).then(|| found.clone()));
            let bytes = pool.report_of(parent.id(), headers, parent.time(), 600).sign(&pool.key);
            self.node.as_ref().unwrap().intake().receive(&bytes, Route::Gossip).unwrap();
        }
        connect(self.node(), &found, self.chain.len(), txids);
        self.chain.push(found);
    }

    fn pay_and_confirm(&mut self, depth: u32) {
        self.mine(&[txid()]);
        for _ in 1..depth {
            self.mine(&[]);
        }
    }

    /// Replaces the last `depth` blocks with as many that no pool reports.
    fn reorganise(&mut self, depth: usize) {
        for height in self.chain.len() - depth..self.chain.len() {
            self.chain[height] = block(self.chain[height - 1].id(), 9, self.chain[height].time());
            connect(self.node(), &self.chain[height], height, &[]);
        }
    }

    fn restart(&mut self) {
        block_on(self.node.take().unwrap().stop());
        self.node = Some(start_node(self.config.clone(), &self.chain));
        self.peer = Some(Sender::to(network(), address_of(self.node())));
    }
}

fn with_webhook(shop: &Shop) -> impl FnOnce(&mut Config) {
    |config| config.webhooks = vec![Webhook::new(&shop.url, Secret::new(Shop::SECRET))]
}

#[test]
fn a_payment_is_released_then_withdrawn_and_scripts_can_tell() {
    let shop = Shop::open();
    let mut market = Market::new(110, 7, with_webhook(&shop));
    let exit_code = |market: &Market, command: &str| {
        let arguments =
            format!("{command} {} --http {}", txid(), market.node().http_address().unwrap());
        hashbeat(&arguments).output().unwrap().status.code().unwrap()
    };
    let stream = web::client().get(market.url("events")).call().unwrap();
    assert_eq!(exit_code(&market, "wait --timeout 0"), 3);
    market.pay_and_confirm(7);

    let payment = &shop.event("watch.release")["payment"];
    assert!(payment["depth"] == 7 && payment["reporting"] == 1.0, "{payment}");
    assert_eq!(exit_code(&market, "wait"), 0);
    assert_eq!(exit_code(&market, "check --amount 1000000 --acceptable-loss 0.01"), 3);
    assert!(
        BufReader::new(stream.into_body().into_reader())
            .lines()
            .any(|line| line.unwrap() == "event: watch.release")
    );

    market.reorganise(7);
    shop.event("watch.withdrawn");
    assert_eq!(exit_code(&market, "check"), 4);
    assert_eq!(
        ["unwatch", "unwatch", "check"].map(|command| exit_code(&market, command)),
        [0, 1, 3]
    );
}

#[test]
fn hash_power_that_leaves_holds_the_payment_even_if_gossip_is_then_cut() {
    let mut market = Market::new(110, 8, |_| {});
    market.mine_round([0, 38], 1, &[txid()]);
    for _ in 1..8 {
        market.mine_round([0, 38], 1, &[]);
    }
    let payment = market.node().check(txid());
    assert!(
        payment.state == PaymentState::Waiting && payment.reason.contains("has stopped building"),
        "{payment:?}"
    );
    let has_alert = |market: &Market, kind: &str| market.get("alerts").to_string().contains(kind);
    wait("both alerts are raised", || {
        has_alert(&market, "hash-rate-drop") && has_alert(&market, "Small has not reported")
    });

    market.peer = None;
    wait("gossip is lost", || has_alert(&market, "gossip-lost"));
    let payment = market.node().check(txid());
    assert!(
        payment.state == PaymentState::Waiting && payment.reason.contains("blocks alone"),
        "{payment:?}"
    );
}

#[test]
fn reports_that_stop_altogether_hold_the_payment_through_a_cut_and_a_restart() {
    let mut market = Market::new(110, 9, |_| {});
    market.node().watch(Order::new(txid())).unwrap();
    market.mine_round([0, 0], 1, &[txid()]);
    for _ in 1..9 {
        market.mine_round([0, 0], 1, &[]);
    }
    wait("the watch has its block", || {
        market.get(&format!("watches/{}", txid()))["events"][0].is_object()
    });
    block_on(market.node.take().unwrap().stop());
    market.node = Some(start_node(market.config.clone(), &market.chain));

    assert!(market.node().check(txid()).reason.contains("still being fetched"));
    wait("it stops waiting for a peer", || {
        market.node().check(txid()).state != PaymentState::Unknown
    });
    assert_eq!(market.node().check(txid()).state, PaymentState::Waiting);
}

#[test]
fn a_payment_made_after_gossip_was_lost_goes_by_blocks_alone() {
    let mut market = Market::new(110, 0, |_| {});
    market.peer = None;
    wait("gossip is lost", || market.get("alerts").to_string().contains("gossip-lost"));
    for depth in 1..=6 {
        let found = block(market.chain.last().unwrap().id(), 0, UnixTime::now());
        let txids: &[Txid] = if depth == 1 { &[txid()] } else { &[] };
        connect(market.node(), &found, market.chain.len(), txids);
        market.chain.push(found);
    }
    let payment = market.node().check(txid());
    assert_eq!(payment.verdict.unwrap().attacker.get(), 0.127);
    assert!(payment.state == PaymentState::Release && payment.reason.contains("blocks alone"));
}

#[test]
fn a_pool_that_hides_shares_raises_an_alert_and_its_blocks_count_as_silent() {
    let mut market = Market::new(0, 100, |_| {});
    for round in 0..100 {
        market.mine_round([4, 38], usize::from(round % 5 >= 2), &[]);
    }
    wait("the alert is raised", || {
        market.get("alerts").to_string().contains("Small has too many blocks")
    });
    let rate = market.get("hashrate?window=100")["hash_rate"].as_f64().unwrap();
    assert!((rate / (256.0 / 600.0) - 1.0).abs() < 0.02, "{rate}");
}

#[test]
fn hash_power_that_only_the_week_before_proves_still_counts_as_missing() {
    let mut market = Market::new(110, 106, |_| {});
    // The small pool hides half its shares for a day, and finds too few blocks to be caught.
    for round in 0..100 {
        market.mine_round([13, 38], usize::from(round % 4 > 0), &[]);
    }
    for depth in 1..=6 {
        let txids: &[Txid] = if depth == 1 { &[txid()] } else { &[] };
        market.mine_round([13, 38], 1, txids);
    }
    let block = market.node().check(txid()).block.unwrap();
    let verdict = market.get(&format!("blocks/{block}/risk?basis=worst"));
    assert!(verdict["missing"].as_f64() > Some(0.25) && verdict["release"] == false, "{verdict}");
}

#[test]
fn a_stale_tip_gives_unknown_and_never_release() {
    let mut market = Market::new(110, 30, |_| {});
    market.pay_and_confirm(15);
    assert_eq!(market.node().check(txid()).state, PaymentState::Unknown);
    let (status, answer) = web::request(
        "GET",
        &market.url(&format!("blocks/{}/risk", market.chain[111].id())),
        &[],
        "",
    );
    assert!(
        status == 503 && answer.contains("minutes old") && answer.contains("\"release\":false"),
        "{answer}"
    );
}

#[test]
fn webhooks_wait_across_a_restart_and_a_release_that_no_longer_holds_is_not_sent_as_one() {
    let shop = Shop::open();
    shop.inbox.lock().is_down = true;
    let mut market = Market::new(110, 7, with_webhook(&shop));
    market.pay_and_confirm(7);
    assert_eq!(market.node().watch(Order::new(txid())).unwrap().state, PaymentState::Release);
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
}

#[test]
fn a_wrong_webhook_url_raises_an_alert_and_its_events_go_to_the_corrected_one() {
    let wrong = Shop::open();
    wrong.inbox.lock().is_down = true;
    let mut market = Market::new(110, 7, with_webhook(&wrong));
    market.pay_and_confirm(7);
    market.node().watch(Order::new(txid())).unwrap();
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
    assert_eq!(market.node().watch(Order::new(txid())).unwrap().state, PaymentState::Release);
    market.config.policy.attacker = Probability::saturating(0.5);
    market.restart();
    shop.inbox.lock().is_down = false;
    shop.event("watch.superseded");
}

#[test]
fn the_strictest_limit_stands_and_a_watch_without_one_follows_the_policy() {
    let mut market = Market::new(1, 0, |_| {});
    let loose = Txid::from_bytes([1; 32]);
    market.node().watch(Order::new(txid())).unwrap();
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
fn two_agents_on_one_stream_raise_an_alert() {
    let market = Market::new(1, 0, |_| {});
    let tip = &market.chain[1];
    for sequence in [1000, 9000] {
        let mut pool = Pool::new(1);
        let report = pool.report_of(tip.id(), Vec::new(), tip.time(), 60);
        let bytes = Report { sequence, ..report }.sign(&pool.key);
        market.node().intake().receive(&bytes, Route::Gossip).unwrap();
    }
    wait("the alert is raised", || {
        market.get("alerts").to_string().contains("Small reports the same")
    });
}

#[test]
fn watching_a_payment_again_renews_the_watch() {
    let market = Market::new(1, 0, |_| {});
    let other = Txid::from_bytes([1; 32]);
    for txid in [txid(), other, txid()] {
        market.node().watch(Order::new(txid)).unwrap();
        let watched = UnixTime::now();
        wait("the clock moves on", || UnixTime::now() > watched);
    }
    assert_eq!(market.get("watches")["watches"][0]["txid"], txid().to_string());
}

#[test]
fn old_reports_shrink_to_sums_and_a_restart_counts_nothing_twice() {
    let mut market = Market::new(230, 0, |_| {});
    let before = market.get("pools?window=230&method=min-hash");
    assert_eq!(totals(market.node()), (460, 230 * 64));
    market.restart();
    assert_eq!(totals(market.node()), (460, 230 * 64));
    assert_eq!(market.get("pools?window=230&method=min-hash"), before);
    let oldest =
        hex::decode(market.get("reports?after=0")["reports"][0].as_str().unwrap()).unwrap();
    assert_eq!(
        hashbeat_verifier::Report::decode(&oldest, network()).unwrap().parent,
        market.chain[30].id()
    );
}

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
fn btcpay_starts_a_watch_and_only_a_fully_paid_and_released_invoice_is_settled() {
    let server = Shop::open();
    let link = BtcPay::new(Secret::new("hook")).settling(&server.url, Secret::new("api-key"));
    let mut market = Market::new(110, 7, |config| config.btcpay = Some(link));
    let payment = json!({ "id": format!("{}-1", txid()), "value": "0.01", "status": "Processing" });
    let announce = |market: &Market, invoice: &str, secret: &str| {
        let event = json!({ "type": "InvoiceReceivedPayment", "invoiceId": invoice, "paymentMethodId": "BTC-CHAIN", "payment": payment });
        let signature = web::signature(secret, &event.to_string());
        web::request(
            "POST",
            &market.url("btcpay"),
            &[("btcpay-sig", &signature)],
            &event.to_string(),
        )
        .0
    };
    let owe = |due: &str| {
        let methods =
            json!([{ "paymentMethodId": "BTC-CHAIN", "due": due, "payments": [payment] }]);
        server.inbox.lock().answers = vec![
            ("payment-methods", methods),
            ("Marked", json!({ "status": "Invalid" })),
            ("", json!({ "status": "Processing" })),
        ];
    };
    let paths = || {
        server
            .inbox
            .lock()
            .received
            .iter()
            .map(|(path, ..)| path.replace("/api/v1/invoices/", ""))
            .collect::<Vec<_>>()
    };

    assert_eq!([announce(&market, "Part", "guess"), announce(&market, "Part", "hook")], [401, 200]);
    owe("0.005");
    market.pay_and_confirm(7);
    wait("the first invoice is looked at", || paths().len() == 1);
    owe("0");
    announce(&market, "Marked", "hook");
    announce(&market, "Full", "hook");
    wait("the last is settled", || paths().len() == 6);
    assert_eq!(
        paths(),
        [
            "Part/payment-methods",
            "Marked/payment-methods",
            "Marked",
            "Full/payment-methods",
            "Full",
            "Full/status"
        ]
    );
    let (_, headers, body) = server.inbox.lock().received.pop().unwrap();
    assert_eq!(
        (headers["authorization"].to_str().unwrap(), body.as_str()),
        ("token api-key", r#"{"status":"Settled"}"#)
    );
}

#[test]
fn each_documented_route_answers_with_its_documented_fields() {
    let mut market = Market::new(110, 2, |_| {});
    market.pay_and_confirm(2);
    market.node().watch(Order::new(txid())).unwrap();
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
