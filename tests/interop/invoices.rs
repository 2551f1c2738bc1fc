//! Invoices and watches beside a real, pruned Bitcoin Core with no wallet and no index.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::peers::{Coin, Core};
use crate::support::chain::address;
use crate::support::process::{Process, hashbeat, json_of};
use crate::support::web::{self, Shop};
use crate::support::{until, wait};

struct Till {
    core: Core,
    shop: Shop,
    subscriber: Option<Process>,
    api: String,
    rule: Option<&'static str>,
}

impl Till {
    fn new(options: &'static str) -> Self {
        Self::under(Some("risk"), options)
    }

    /// With no rule, the subscriber has its default.
    fn under(rule: Option<&'static str>, options: &'static str) -> Self {
        let (core, shop) = (Core::start("regtest", options), Shop::open());
        core.mine_history(130);
        std::fs::write(core.folder.path().join("secret"), Shop::SECRET).unwrap();
        let mut till = Self { core, shop, subscriber: None, api: String::new(), rule };
        till.start();
        till
    }

    fn start(&mut self) {
        self.subscriber = None;
        let flags =
            format!("--http 127.0.0.1:0 --webhook {} --webhook-secret-file secret", self.shop.url);
        let subscriber = Process::start(
            self.core
                .hashbeat(&format!("subscribe --data-dir data --network regtest {flags}"))
                .env("HASHBEAT_RULE", self.rule.unwrap_or("")),
        );
        self.api = subscriber.word_after("serving HTTP on ");
        self.subscriber = Some(subscriber);
        wait("it is ready", || web::get(&format!("{}/health", self.api))["status"] == "ok");
    }

    fn try_open(&self, index: u32, mut request: Value) -> Option<String> {
        request["address"] = json!(address(index));
        request["amount_sat"] = request["amount_sat"].as_u64().unwrap_or(100_000).into();
        Some(web::post(&format!("{}/v1/invoices", self.api), &request).1["id"].as_str()?.into())
    }

    fn open(&self, index: u32) -> String {
        self.try_open(index, json!({})).unwrap()
    }

    /// Pays addresses by their index.
    fn pay(&self, coin: Coin, fee: u64, outputs: &[(u32, u64)]) -> (String, Coin) {
        let outputs: Vec<_> = outputs.iter().map(|(index, sat)| (address(*index), *sat)).collect();
        self.core.pay(coin, fee, &outputs)
    }

    /// Waits until the shop has been told of a state, and returns the invoice or payment then.
    #[track_caller]
    fn told(&self, id: &str, state: &str) -> Value {
        until(&format!("{id} is {state}"), || {
            self.history(id).pop().filter(|last| last["state"] == state)
        })
    }

    fn history(&self, id: &str) -> Vec<Value> {
        let events = self.shop.events().into_iter();
        let about = events.flat_map(|event| [event["invoice"].clone(), event["payment"].clone()]);
        about.filter(|about| about["id"] == id || about["txid"] == id).collect()
    }
}

#[test]
fn each_way_of_paying_an_invoice_ends_as_it_should() {
    let till = Till::new("-prune=550");
    till.pay(till.core.coin(1), 1000, &[(8, 100_000), (9, 100_000)]);
    till.core.mine(1);
    let [bumped, parts, short, over, batched, replaced, mined, reused, reused_again] =
        [1, 2, 3, 4, 5, 6, 7, 8, 8].map(|index| till.open(index));
    let earlier = till.try_open(9, json!({ "count_earlier": true })).unwrap();
    let late = till.try_open(10, json!({ "expires_in": 1 })).unwrap();

    till.pay(till.core.coin(2), 1000, &[(1, 100_000)]);
    till.pay(
        till.core.coin(3),
        1000,
        &[(2, 60_000), (3, 99_999), (4, 150_000), (5, 100_000), (8, 100_000)],
    );
    till.pay(till.core.coin(4), 1000, &[(6, 100_000)]);
    for (id, state) in [
        (&bumped, "unconfirmed"),
        (&parts, "underpaid"),
        (&replaced, "unconfirmed"),
        (&late, "expired"),
    ] {
        till.told(id, state);
    }
    let (bump, _) = till.pay(till.core.coin(2), 9000, &[(1, 100_000)]);
    let (thief, _) = till.pay(till.core.coin(4), 9000, &[]);
    till.pay(till.core.coin(5), 1000, &[(2, 40_000), (10, 100_000)]);
    assert_eq!(till.told(&replaced, "withdrawn")["outputs"][0]["replaced_by"], thief);
    till.core.rpc("generatetoaddress", json!([1, address(7)]));
    till.core.mine(6);

    for id in [&parts, &batched, &reused, &earlier] {
        assert_eq!(till.told(id, "release")["paid_sat"], 100_000);
    }
    assert_eq!(till.told(&bumped, "release")["outputs"][0]["txid"], bump);
    assert!(till.history(&bumped).iter().all(|told| told["paid_sat"] == 100_000));
    assert_eq!(till.told(&over, "release")["paid_sat"], 150_000);
    assert_eq!(till.told(&short, "underpaid")["paid_sat"], 99_999);
    wait("the late payment shows", || till.told(&late, "expired")["late_sat"] == 100_000);
    assert!(till.told(&mined, "waiting")["reason"].to_string().contains("coinbase"));
    assert!(till.history(&reused_again).is_empty());
    assert!(till.shop.events().iter().all(|event| event["payment"].is_null()));

    till.core.mine(94);
    till.told(&mined, "release");
    till.core.rpc("invalidateblock", json!([till.core.block(132)["hash"]]));
    till.told(&over, "withdrawn");
    // Its payment is still in the chain, but only one block deep again.
    assert_eq!(till.told(&earlier, "waiting")["outputs"][0]["state"], "waiting");
    assert!(till.history(&earlier).iter().all(|told| told["state"] != "withdrawn"));
}

#[test]
fn by_default_three_orders_in_one_block_wait_as_safe_value_says_however_often_it_is_killed() {
    let mut till = Till::under(None, "");
    let table = json_of(&mut hashbeat("safe-value --network regtest --height 131"));
    let safe = |depth: usize| table["rows"][depth - 1]["safe_value_sat"].as_u64().unwrap();
    // Orders add up, so each fills what the smaller ones leave of a depth's safe value.
    let orders = [(1, 1, safe(1)), (2, 3, safe(3) - safe(1)), (3, 5, safe(5) - safe(3))];
    let ids = orders
        .map(|(index, _, sat)| till.try_open(index, json!({ "amount_sat": sat - 1 })).unwrap());
    till.pay(till.core.coin(1), 1000, &orders.map(|(index, _, sat)| (index, sat - 1)));
    for depth in 1..=5 {
        till.core.mine(1);
        till.start();
        for (id, (_, due, _)) in ids.iter().zip(orders) {
            let state = if depth >= due { "release" } else { "waiting" };
            let told = till.told(id, state);
            let now = until("it has read the block", || {
                let now = web::get(&format!("{}/v1/invoices/{id}", till.api));
                (now["outputs"][0]["depth"] == depth && now["state"] != "unknown").then_some(now)
            });
            assert_eq!(now["state"], state, "{now}");
            assert!(
                depth < due
                    || (told["outputs"][0]["depth"] == due && told["released_by"] == "cost"),
                "{told}"
            );
        }
    }
}

#[test]
fn only_a_conflict_withdraws_a_watch_and_an_outage_loses_none() {
    let mut till = Till::new("-prune=550 -persistmempool=0");
    let (_, change) = till.pay(till.core.coin(1), 1000, &[]);
    let (child, _) = till.pay(change, 1000, &[]);
    let (replaced, _) = till.pay(till.core.coin(2), 1000, &[]);
    for txid in [&child, &replaced] {
        web::post(&format!("{}/v1/watches", till.api), &json!({ "txid": txid }));
        till.told(txid, "unconfirmed");
    }
    let (bump, _) = till.pay(till.core.coin(2), 9000, &[]);
    assert_eq!(till.told(&replaced, "withdrawn")["replaced_by"], bump);

    // The node forgets both the payment and the change that it spends.
    till.core.process.terminate();
    till.core.resume();
    till.told(&child, "unseen");
    till.subscriber = None;
    till.pay(till.pay(till.core.coin(1), 1000, &[]).1, 1000, &[]);
    till.core.mine(200);
    till.start();
    assert_eq!(till.told(&child, "release")["depth"], 200);
    assert!(till.history(&child).iter().all(|told| told["state"] != "withdrawn"));
}

#[test]
fn fifty_kills_lose_no_invoice_and_release_each_under_one_event_id() {
    let mut till = Till::new("");
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let (mut acknowledged, mut coin, mut next) = (Vec::new(), till.core.coin(1), 0);
    for _ in 0..50 {
        // The moment of the kill is the random input here, not a wait for anything.
        let life = Duration::from_millis(random.random_range(0..600));
        let first = next;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(life);
                till.subscriber.as_ref().unwrap().signal("KILL");
            });
            // As a shop would, it asks again for the invoice that it got no answer for.
            while next < first + 10
                && let Some(id) = till.try_open(next, json!({ "label": next.to_string() }))
            {
                acknowledged.push(id);
                next += 1;
            }
        });
        coin = till
            .pay(coin, 5000, &(first..next).map(|index| (index, 100_000)).collect::<Vec<_>>())
            .1;
        till.core.mine(2);
        till.start();
    }
    till.core.mine(20);
    assert!(acknowledged.len() > 100);
    let releases =
        || till.shop.events().into_iter().filter(|event| event["type"] == "invoice.release");
    wait("all are released", || {
        releases().map(|event| event["invoice"]["id"].to_string()).collect::<BTreeSet<_>>().len()
            == acknowledged.len()
    });
    wait("nothing waits", || web::get(&format!("{}/v1/status", till.api))["pending_webhooks"] == 0);
    assert_eq!(
        releases().map(|event| event["id"].to_string()).collect::<BTreeSet<_>>().len(),
        acknowledged.len()
    );
}
