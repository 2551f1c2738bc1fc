//! The subscriber beside real Bitcoin Core, with no reports.

use serde_json::{Value, json};

use crate::peers::Core;
use crate::support::process::{Process, assert_fails, json_of};
use crate::support::web::{self, Shop};
use crate::support::{until, wait};

const SUBSCRIBE: &str = "subscribe --data-dir subscriber --network regtest --http 127.0.0.1:0";

#[track_caller]
fn state_becomes(api: &str, txid: &str, state: &str) -> Value {
    until(state, || {
        Some(web::get(&format!("{api}/v1/payments/{txid}")))
            .filter(|payment| payment["state"] == state)
    })
}

#[test]
fn a_payment_goes_from_unconfirmed_to_release_and_a_reorganisation_withdraws_it() {
    let manual = include_str!("../../docs/merchants.md");
    let calls =
        manual.lines().find_map(|line| line.strip_prefix("rpcwhitelist=hashbeat:")).unwrap();
    let options = format!("-prune=550 -rpcwhitelistdefault=0 -rpcwhitelist=__cookie__:{calls}");
    let core = Core::start("regtest", options.leak());
    let shop = Shop::open();
    std::fs::write(core.folder.path().join("secret"), Shop::SECRET).unwrap();
    let subscriber = Process::start(&mut core.hashbeat(&format!(
        "{SUBSCRIBE} --webhook {}/private-path --webhook-secret-file secret",
        shop.url
    )));
    let api = subscriber.word_after("serving HTTP on ");
    wait("the initial sync shows", || {
        web::get(&format!("{api}/v1/status"))["problem"].to_string().contains("initial sync")
    });
    core.mine_history(130);

    let [txid, replaced] = [1, 2].map(|height| core.spend(height, 1000));
    for txid in [&txid, &replaced] {
        assert_eq!(web::post(&format!("{api}/v1/watches"), &json!({ "txid": txid })).0, 200);
        wait("the watch is unconfirmed", || {
            web::get(&format!("{api}/v1/watches/{txid}"))["state"] == "unconfirmed"
        });
    }
    core.spend(2, 5000);
    assert!(state_becomes(&api, &replaced, "withdrawn")["reason"].to_string().contains("replaced"));
    core.mine(1);
    let block = state_becomes(&api, &txid, "waiting")["block"].clone();
    core.mine(5);
    assert_eq!(
        json_of(&mut core.in_folder(&format!("wait {txid} --http {api}")))["state"],
        "release"
    );
    assert_eq!(shop.event("watch.release")["payment"]["txid"], *txid);

    core.rpc("invalidateblock", json!([block]));
    let is_withdrawal =
        |event: &Value| event["type"] == "watch.withdrawn" && event["payment"]["txid"] == *txid;
    wait("the withdrawal arrives", || shop.events().iter().any(is_withdrawal));

    // A branch without the payment draws level with the one that has it.
    for _ in 0..6 {
        core.rpc("generateblock", json!([core.address().to_string(), []]));
    }
    core.rpc("reconsiderblock", json!([block]));
    wait("the race is shown", || {
        web::get(&format!("{api}/v1/alerts")).to_string().contains("fork-race")
    });
    assert_eq!(web::get(&format!("{api}/v1/branches"))["branches"][0]["rival"]["blocks"], 6);
    assert_ne!(web::get(&format!("{api}/v1/payments/{txid}"))["state"], "release");
    assert!(!subscriber.log().contains("private-path") && !subscriber.log().contains(Shop::SECRET));
}

#[test]
fn no_release_is_given_once_the_node_has_a_rival_or_has_dropped_the_block() {
    let [rival, core] = [(); 2].map(|()| Core::start("regtest", ""));
    rival.mine_history(130);
    core.take_from(&rival, "submitblock", 1..=130);
    let subscriber = Process::start(&mut core.hashbeat(SUBSCRIBE));
    let api = subscriber.word_after("serving HTTP on ");
    let txid = core.spend(1, 1000);
    let state = || web::get(&format!("{api}/v1/payments/{txid}"))["state"].clone();
    core.mine(6);
    rival.mine(6);

    state_becomes(&api, &txid, "release");
    core.take_from(&rival, "submitblock", 131..=136);
    assert_eq!(state(), "waiting");
    core.mine(10);
    let block = state_becomes(&api, &txid, "release")["block"].clone();
    core.rpc("invalidateblock", json!([block]));
    assert_ne!(state(), "release");
}

#[test]
fn a_node_that_stops_or_hangs_gives_unknown_until_it_is_back() {
    let mut core = Core::start("regtest", "-txindex");
    core.mine_history(300);
    let subscriber = Process::start(&mut core.hashbeat(SUBSCRIBE));
    // Only the node's index finds a payment this old.
    let api = subscriber.word_after("serving HTTP on ");
    let txid = core.block(140)["tx"][0].as_str().unwrap().to_owned();
    assert_eq!(state_becomes(&api, &txid, "release")["depth"], 161);
    let risk = format!("{api}/v1/blocks/{}/risk", core.block(140)["hash"].as_str().unwrap());

    core.process.terminate();
    state_becomes(&api, &txid, "unknown");
    wait("the health route fails", || {
        web::request("GET", &format!("{api}/health"), &[], "").0 == 503
    });
    core.resume();
    state_becomes(&api, &txid, "release");

    core.process.signal("STOP");
    wait("the hang shows", || web::get(&risk)["error"].to_string().contains("stopped answering"));
    core.process.signal("CONT");
    wait("verdicts are back", || web::get(&risk)["release"] == true);
}

#[test]
fn a_payment_orphaned_by_a_long_branch_that_came_headers_first_is_withdrawn() {
    let [network, core] = [(); 2].map(|()| Core::start("regtest", ""));
    network.mine_history(130);
    core.take_from(&network, "submitblock", 1..=130);
    let subscriber = Process::start(&mut core.hashbeat(SUBSCRIBE));
    let api = subscriber.word_after("serving HTTP on ");
    let status = || web::get(&format!("{api}/v1/status"));
    let txid = core.spend(1, 1000);
    core.mine(1);
    web::post(&format!("{api}/v1/watches"), &json!({ "txid": txid }));
    wait("the watch has its block", || {
        web::get(&format!("{api}/v1/watches/{txid}"))["events"].to_string().contains("waiting")
    });

    // The subscriber takes the newest 201 of the headers, and is held while the node gets to them.
    network.mine(400);
    core.take_from(&network, "submitheader", 131..=530);
    core.take_from(&network, "submitblock", 131..=320);
    wait("it follows the node", || status()["height"] == 320);
    subscriber.signal("STOP");
    core.take_from(&network, "submitblock", 321..=530);
    subscriber.signal("CONT");

    wait("it is level again", || status()["height"] == 530 && status()["healthy"] == true);
    assert_eq!(web::get(&format!("{api}/v1/hashrate?window=500"))["blocks"], 500);
    let state = until("the new blocks have been searched", || {
        Some(web::get(&format!("{api}/v1/payments/{txid}"))["state"].take())
            .filter(|state| state != "unknown")
    });
    assert_eq!(state, "withdrawn");
}

#[test]
fn the_hash_rate_agrees_with_the_nodes_own_and_with_an_export() {
    let core = Core::start("regtest", "");
    core.mine_history(130);
    core.mine(10);
    let subscriber = Process::start(&mut core.hashbeat(SUBSCRIBE));
    let api = subscriber.word_after("serving HTTP on ");
    json_of(&mut core.hashbeat("export --from 1 --out headers.csv"));
    for blocks in [20_u32, 120] {
        let expected = core.rpc("getnetworkhashps", json!([blocks])).as_f64().unwrap()
            * f64::from(blocks - 1)
            / f64::from(blocks);
        let live = until("there is a rate", || {
            web::get(&format!("{api}/v1/hashrate?window={blocks}"))["hash_rate"].as_f64()
        });
        let from_file = json_of(
            &mut core.in_folder(&format!("estimate --headers headers.csv --window {blocks}")),
        )["hash_rate"]
            .as_f64();
        // Core rounds a block's work down to a whole number of hashes.
        assert!(
            (live / expected - 1.0).abs() < 1e-6 && from_file == Some(live),
            "{live} {expected} {from_file:?}"
        );
    }
}

#[test]
fn the_usual_mistakes_are_named_at_once() {
    let core = Core::start("regtest", "");
    assert_fails(
        &mut core.hashbeat("subscribe --data-dir other --network signet --http 127.0.0.1:0"),
        "is on \"regtest\", not signet",
    );
    assert_fails(&mut core.hashbeat("export --network signet"), "is on \"regtest\", not signet");
    let first =
        Process::start(&mut core.hashbeat(&format!("{SUBSCRIBE} --listen /ip4/127.0.0.1/tcp/0")));
    let peer = first.word_after("listening for peers on ");
    let api = first.word_after("serving HTTP on http://");
    assert_fails(&mut core.hashbeat(SUBSCRIBE), "another Hashbeat process");
    let second = "subscribe --data-dir second --network regtest";
    assert_fails(&mut core.hashbeat(&format!("{second} --http {api}")), "choose another --http");
    assert_fails(
        &mut core.hashbeat(&format!("{second} --listen {peer}")),
        "choose another --listen",
    );
    let stranger = Process::start(&mut core.hashbeat(&format!(
        "subscribe --data-dir third --network regtest/8 --http 127.0.0.1:0 --peer {peer}"
    )));
    stranger.word_after("on another network");
    std::fs::write(core.folder.path().join("regtest/.cookie"), "u:wrong").unwrap();
    assert_fails(&mut core.hashbeat(second), "refused the credentials");
}
