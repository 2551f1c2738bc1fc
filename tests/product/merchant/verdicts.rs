//! When the live node releases, holds and alerts.

use std::io::{BufRead, BufReader};

use hashbeat_subscriber::WhenCutOff;
use hashbeat_subscriber::live::{Config, PaymentState, WatchRequest};
use hashbeat_verifier::{Report, Route, Txid, UnixTime};

use super::{Market, with_webhook};
use crate::support::chain::{Pool, block, connect, network, start_node, totals, txid};
use crate::support::process::hashbeat;
use crate::support::web::{self, Shop};
use crate::support::{block_on, wait};

fn falling_back(config: &mut Config) {
    config.policy.when_cut_off = WhenCutOff::BlocksAlone;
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
    let mut market = Market::new(110, 8, falling_back);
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
    market.node().watch(&WatchRequest::new(txid())).unwrap();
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
fn a_payment_made_after_gossip_was_lost_goes_by_blocks_alone_if_the_merchant_asks() {
    let mut market = Market::new(110, 0, falling_back);
    market.peer = None;
    wait("gossip is lost", || market.get("alerts").to_string().contains("gossip-lost"));
    for depth in 1..=6 {
        let found = block(market.chain.last().unwrap().id(), 0, UnixTime::now());
        let txids: &[Txid] = if depth == 1 { &[txid()] } else { &[] };
        connect(market.node(), &market.source, &found, txids);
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
fn two_agents_that_keep_running_on_one_stream_raise_an_alert() {
    let market = Market::new(1, 0, |_| {});
    let tip = &market.chain[1];
    let mut agents = [1000, 9000].map(|first| (first, Pool::new(1)));
    for _ in 0..4 {
        for (first, pool) in &mut agents {
            let report = pool.report_of(tip.id(), Vec::new(), tip.time(), 60);
            let bytes = Report { sequence: *first + report.sequence, ..report }.sign(&pool.key);
            market.node().intake().receive(&bytes, Route::Gossip).unwrap();
        }
    }
    wait("the alert is raised", || {
        market.get("alerts").to_string().contains("Small reports the same")
    });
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
