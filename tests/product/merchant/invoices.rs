//! Invoices through the API, the command line and the example shop, and limits that fit a shop.

use std::process::Command;

use hashbeat_subscriber::live::Webhook;
use hashbeat_verifier::{Secret, Txid};
use serde_json::{Value, json};

use super::{Market, with_webhook};
use crate::support::chain::{address, network, paying, txid};
use crate::support::process::{Process, free_port, hashbeat, json_of};
use crate::support::wait;
use crate::support::web::{self, Shop};

fn command(market: &Market, arguments: &str) -> Command {
    hashbeat(&format!("{arguments} --http {}", market.node().http_address().unwrap()))
}

#[test]
fn a_script_waits_for_an_address_and_tells_each_end_by_its_exit_code() {
    let shop = Shop::open();
    let mut market = Market::new(110, 7, |config| {
        with_webhook(&shop)(config);
        config.webhooks = vec![config.webhooks[0].clone().only(["invoice.release"])];
    });
    let exit_code = |market: &Market, arguments: &str| {
        command(market, arguments).output().unwrap().status.code().unwrap()
    };
    let paid = format!("bitcoin:{}?amount=0.00001 --label 42", address(1));
    let short = format!("{} --amount-sat 1000 --label 43", address(2));
    let id = json_of(&mut command(&market, &format!("invoice {paid}")))["id"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(exit_code(&market, &format!("wait {short} --timeout 0")), 3);
    market.source.send(paying(1, &[(1, 1000), (2, 999)]));
    (0..7).for_each(|_| market.mine(&[]));

    assert_eq!(json_of(&mut command(&market, &format!("wait {paid}")))["id"], id);
    assert_eq!(exit_code(&market, &format!("wait {short} --timeout 0")), 6);
    assert_eq!(shop.event("invoice.release")["invoice"]["label"], "42");
    assert_eq!(shop.events().len(), 1);
    wait("it is listed", || market.get("invoices?state=underpaid")["invoices"][0]["label"] == "43");
    assert_eq!(
        [&market.get("invoices")["total"], &market.get("invoices?state=release&count=0")["total"]],
        [2, 1]
    );
    market.reorganise(7);
    assert_eq!(shop.event("invoice.withdrawn")["ends"], shop.event("invoice.release")["id"]);
    assert_eq!(
        ["wait", "unwatch", "check"].map(|name| exit_code(&market, &format!("{name} {id}"))),
        [4, 0, 1]
    );
}

#[test]
fn a_payment_shows_while_it_is_in_the_mempool_and_its_replacement_is_the_one_mined() {
    let mut market = Market::new(1, 1, |_| {});
    let request = json!({ "address": address(1), "amount_sat": 1000 });
    let invoice = web::post(&market.url("invoices"), &request).1;
    let path = format!("invoices/{}", invoice["id"].as_str().unwrap());
    market.source.send(paying(1, &[(1, 1000)]));
    wait("it is seen", || market.get(&path)["state"] == "unconfirmed");
    market.source.send(paying(1, &[(1, 1001)]));
    market.mine(&[]);
    assert_eq!(market.get(&path)["paid_sat"], 1001);
    assert_eq!(market.source.unconfirmed(), []);
}

#[test]
fn a_wait_that_is_run_again_gets_its_payment_once_and_ends_if_its_order_is_deleted() {
    let mut market = Market::new(110, 7, |_| {});
    let arguments = format!("wait {} --amount-sat 1000", address(1));
    let waiting = |market: &Market, arguments: &str| {
        let process = Process::start(&mut command(market, arguments));
        let id = process.word_after("note: ");
        (process, id)
    };
    let (killed, id) = waiting(&market, &arguments);
    drop(killed);
    market.source.send(paying(1, &[(1, 1000)]));
    (0..7).for_each(|_| market.mine(&[]));
    assert_eq!(json_of(&mut command(&market, &arguments))["id"], id);

    let unpaid = Txid::from_bytes([1; 32]).to_string();
    let ((next, next_id), (watch, _)) =
        (waiting(&market, &arguments), waiting(&market, &format!("wait {unpaid}")));
    assert_ne!(next_id, id);
    for (mut process, order) in [(next, next_id), (watch, unpaid)] {
        json_of(&mut command(&market, &format!("unwatch {order}")));
        process.word_after("its order is gone");
        assert_eq!(process.child.wait().unwrap().code(), Some(1));
    }
}

#[test]
fn a_bad_invoice_is_refused_with_the_cause() {
    let market = Market::new(1, 0, |_| {});
    for (request, cause) in [
        (
            json!({ "address": "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4", "amount_sat": 1 }),
            "another network",
        ),
        (
            json!({ "address": format!("{}q", address(1)), "amount_sat": 1 }),
            "not a Bitcoin address",
        ),
        (json!({ "address": address(1) }), "give the amount"),
        (json!({ "address": address(1), "amount": 0.5 }), "give the amount"),
        (json!({ "address": address(1), "amount_sat": 0.5 }), "amount_sat"),
        (json!({ "address": address(1), "amount_sat": u64::MAX }), "21 million"),
        (json!({ "address": address(1), "amount_sat": 1, "expires_in": 1_900_000_000 }), "seconds"),
        (json!({ "address": address(1), "amount_sat": 1, "expires": 5 }), "unknown field"),
        (json!({ "amount_sat": 1 }), "an address or a uri"),
    ] {
        let (status, answer) = web::post(&market.url("invoices"), &request);
        assert!(
            status == 400 && answer["error"].to_string().contains(cause),
            "{request}: {answer}"
        );
    }
    assert_eq!(market.get("invoices")["total"], 0);
}

#[test]
#[ignore = "needs Node.js"]
fn the_example_shop_ships_a_paid_order() {
    let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
    let mut market = Market::new(110, 7, |config| {
        config.webhooks =
            vec![Webhook::new(format!("http://127.0.0.1:{port}/hashbeat"), Secret::new("sesame"))];
    });
    std::fs::write(folder.path().join("secret"), "sesame").unwrap();
    let mut shop = Command::new("node");
    shop.arg("examples/checkout.mjs")
        .arg(folder.path().join("secret"))
        .env("SHOP_PORT", port.to_string());
    let shop = Process::start(shop.env("SUBSCRIBER_URL", market.url("").trim_end_matches("/v1/")));
    shop.word_after("the shop is open on ");
    assert_eq!(
        web::request(
            "POST",
            &format!("http://127.0.0.1:{port}/orders/42"),
            &[],
            &address(1).to_string()
        )
        .0,
        200
    );
    market.source.send(paying(1, &[(1, 250_000)]));
    (0..7).for_each(|_| market.mine(&[]));
    assert_eq!(shop.word_after("ship order "), "42:");
}

#[test]
fn the_largest_pool_is_measured_and_blocks_without_a_name_count_as_one() {
    let tagged = |tag: &str| {
        let mut coinbase = paying(0, &[(1, 1)]);
        coinbase.input[0] =
            bitcoin::TxIn { script_sig: tag.as_bytes().to_vec().into(), ..Default::default() };
        Some(coinbase)
    };
    let names = ["A", "B", "C", "D", "E", "F", "G", "H", "I", "J"];
    let list: Value = names
        .iter()
        .map(|name| json!({ "name": name, "tags": [format!("/pool {name}/")] }))
        .collect();
    for (tags, name, share) in
        [("AAABCDEFGH", "A", 0.3), ("AABCDE????", "unknown", 0.4), ("ABCDEFGHIJ", "J", 0.1)]
    {
        let mut market = Market::new(0, 117, |config| {
            config.pools = Default::default();
            config.pools.add_json(&list.to_string(), network()).unwrap();
            config.policy.assumes_largest_pool = true;
        });
        for (height, tag) in (1..=117).zip(tags.chars().cycle()) {
            market.coinbase = tagged(&format!("/pool {tag}/"));
            market.mine((height == 111).then(txid).as_slice());
        }
        let verdict =
            crate::support::until("there is a verdict", || market.node().check(txid()).verdict);
        let largest = verdict.largest_pool.unwrap();
        assert_eq!((&*largest.name, largest.share.get()), (name, share));
        assert_eq!((verdict.attacker.get(), verdict.release), (share.max(0.127), share < 0.127));
        assert_eq!(largest.risk == verdict.risk.standard, share > 0.127);
    }
}

#[test]
fn a_secret_that_is_typed_in_the_wrong_place_is_not_shown() {
    let folder = tempfile::tempdir().unwrap();
    let subscribe = "subscribe --data-dir data --network regtest --rpc-url http://127.0.0.1:1 --http 127.0.0.1:0";
    for mistake in [
        "--rpc-cookie user:hunter2",
        "--rpc-cookie user hunter2",
        "--rpc-cookie .cookie --token-file hunter2",
        "--rpc-cookie .cookie --btcpay-key-file ab/hunter2==",
        "--rpc-cookie .cookie --webhook http://127.0.0.1:1 --webhook-secret-file hunter2",
        "--rpc-cookie .cookie --peer user:hunter2@127.0.0.1",
    ] {
        let process =
            Process::start(hashbeat(&format!("{subscribe} {mistake}")).current_dir(&folder));
        process.word_after("not shown");
        assert!(!process.log().contains("hunter2"), "{}", process.log());
    }
}
