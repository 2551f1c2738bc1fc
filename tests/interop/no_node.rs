//! The subscriber with no RPC, and only peer-to-peer links to real Bitcoin Core.

use bitcoin::{Address, ScriptBuf};
use hashbeat_verifier::UnixTime;
use serde_json::{Value, json};

use crate::peers::Core;
use crate::support::chain::{Pool, Sender};
use crate::support::process::{Process, assert_fails};
use crate::support::rootstock::{endpoint, merge_mine};
use crate::support::web::{self, Shop};
use crate::support::{block_on, until, wait};

const SUBSCRIBE: &str = "subscribe --data-dir light --network regtest --http 127.0.0.1:0";

fn start(core: &Core, arguments: &str) -> (Process, String) {
    let subscriber = Process::start(&mut core.in_folder(arguments));
    let api = subscriber.word_after("serving HTTP on ");
    (subscriber, api)
}

fn status(api: &str) -> Value {
    web::get(&format!("{api}/v1/status"))
}

#[track_caller]
fn wait_until_level(api: &str, core: &Core) {
    let tip = core.rpc("getbestblockhash", json!([]));
    wait("it has read the node's tip", || {
        let status = status(api);
        status["tip"] == tip && status["healthy"] == true && status["blocks_to_search"] == 0
    });
}

#[track_caller]
fn problem_becomes(api: &str, cause: &str) {
    wait(cause, || status(api)["problem"].to_string().contains(cause));
}

#[track_caller]
fn reaches(url: &str, state: &str) -> Value {
    until(state, || Some(web::get(url)).filter(|answer| answer["state"] == state))
}

fn mine_empty(core: &Core, count: u32) {
    // Another address than the other node's, so that the blocks differ.
    let elsewhere = Address::p2wsh(&ScriptBuf::from(vec![0x52]), bitcoin::Network::Regtest);
    for _ in 0..count {
        assert!(core.rpc("generateblock", json!([elsewhere.to_string(), []])).is_object());
    }
}

#[test]
fn an_invoice_goes_to_release_and_a_reorganisation_withdraws_it() {
    let (full, full_address) = Core::listening("regtest", "");
    let (pruned, pruned_address) = Core::listening("regtest", "-prune=1 -fastprune");
    full.mine_history(600);
    pruned.rpc("addnode", json!([full_address, "onetry"]));
    wait("the pruned node has the chain", || pruned.height() == 600);
    assert!(pruned.rpc("pruneblockchain", json!([300])).as_i64() > Some(0));
    assert!(pruned.block(1).is_null());
    let shop = Shop::open();
    std::fs::write(full.folder.path().join("secret"), Shop::SECRET).unwrap();
    let (_subscriber, api) = start(
        &full,
        &format!(
            "{SUBSCRIBE} --bitcoin-peer {pruned_address} --bitcoin-peer {full_address} \
             --webhook {} --webhook-secret-file secret",
            shop.url
        ),
    );
    wait_until_level(&api, &full);

    let till = Address::p2wsh(&ScriptBuf::from(vec![0x53]), bitcoin::Network::Regtest);
    let order = json!({ "address": till.to_string(), "amount_sat": 100_000_000, "expires_in": 1 });
    let id = web::post(&format!("{api}/v1/invoices"), &order).1["id"].take();
    let invoice = format!("{api}/v1/invoices/{}", id.as_str().unwrap());
    full.pay(full.coin(1), 1000, &[(till, 100_000_000)]);
    // No mempool shows that it was sent in time, and its block is stamped after the expiry.
    let expiry = UnixTime::from_millis(web::get(&invoice)["expires_ms"].as_u64().unwrap());
    wait("the expiry has passed", || UnixTime::now().since(expiry).as_secs() > 1);
    assert!(reaches(&invoice, "unseen")["reason"].to_string().contains("mempool is not seen"));
    full.mine(1);
    let paid = reaches(&invoice, "waiting");
    assert!(paid["paid_sat"] == 100_000_000 && paid["late_sat"] == 0, "{paid}");
    full.mine(5);
    reaches(&invoice, "release");
    assert_eq!(shop.event("invoice.release")["invoice"]["id"], id);

    // Only the pruned node has the branch without the payment, and so only it has those blocks.
    wait("the pruned node is level", || pruned.height() == 606);
    pruned.rpc("disconnectnode", json!([full_address]));
    wait("the nodes are apart", || full.rpc("getconnectioncount", json!([])) == 1);
    pruned.rpc("invalidateblock", json!([pruned.block(601)["hash"]]));
    mine_empty(&pruned, 7);
    reaches(&invoice, "withdrawn");
    assert_eq!(shop.event("invoice.withdrawn")["invoice"]["id"], id);
    wait_until_level(&api, &pruned);

    // The node was asked for headers and whole blocks, and for nothing else.
    let link = &pruned.rpc("getpeerinfo", json!([]))[0];
    let received = link["bytesrecv_per_msg"].as_object().unwrap().keys();
    assert_eq!(
        received.collect::<Vec<_>>(),
        ["getdata", "getheaders", "pong", "verack", "version"]
    );
    assert!(link["relaytxes"] == false && link["bytessent_per_msg"]["tx"].is_null(), "{link}");
}

#[test]
fn with_two_nodes_split_apart_it_follows_the_most_work_and_shows_the_rival() {
    let [(left, left_address), (right, right_address)] =
        [(); 2].map(|()| Core::listening("regtest", ""));
    left.mine_history(130);
    right.take_from(&left, "submitblock", 1..=130);
    let arguments = format!("{SUBSCRIBE} --bitcoin-peer {left_address},{right_address}");
    let (mut subscriber, api) = start(&left, &arguments);
    let payment = format!("/v1/payments/{}", left.spend(1, 1000));
    left.mine(6);
    reaches(&format!("{api}{payment}"), "release");

    mine_empty(&right, 6);
    problem_becomes(&api, "peers disagree: 1 on the chain with most work, 1 on a rival");
    reaches(&format!("{api}{payment}"), "unknown");

    let assert_race = |api: &str, best: &Core, rival: &Core| {
        wait_until_level(api, best);
        let race = &web::get(&format!("{api}/v1/branches"))["branches"][0];
        assert_eq!(race["tip"], rival.rpc("getbestblockhash", json!([])));
        assert_eq!(race["best"]["blocks"], best.height() - 130);
        assert_eq!(race["rival"]["blocks"], rival.height() - 130);
    };
    mine_empty(&right, 1);
    assert_race(&api, &right, &left);
    assert_ne!(web::get(&format!("{api}{payment}"))["state"], "release");
    left.mine(2);
    assert_race(&api, &left, &right);
    reaches(&format!("{api}{payment}"), "waiting");

    // Neither a restart nor the loss of the node that showed it makes the rival go away.
    assert!(subscriber.terminate().success());
    let (_subscriber, api) = start(&left, &format!("{SUBSCRIBE} --bitcoin-peer {left_address}"));
    assert_race(&api, &left, &right);
    reaches(&format!("{api}{payment}"), "waiting");
    // Nor does it fetch the headers again.
    let sent = &left.rpc("getpeerinfo", json!([]))[0]["bytessent_per_msg"]["headers"];
    assert!(sent.as_u64().unwrap() < 81 * 130, "{sent}");
}

#[test]
fn the_same_chain_and_reports_give_the_same_verdicts_through_rpc_and_through_peers() {
    let [(core, address), (rival, rival_address)] =
        [(); 2].map(|()| Core::listening("regtest", ""));
    core.mine_history(150);
    rival.take_from(&core, "submitblock", 1..=146);
    mine_empty(&rival, 2);
    core.take_from(&rival, "submitblock", 147..=148);
    let pools =
        json!([{ "id": 1, "name": "Home", "addresses": [core.address().to_string()], "tags": [] }]);
    std::fs::write(core.folder.path().join("pools.json"), pools.to_string()).unwrap();

    // The relay has no RPC either.
    let (relay, relay_api) = start(
        &core,
        &format!(
            "relay --data-dir relay --network regtest --bitcoin-peer {address} --no-discovery \
             --listen /ip4/127.0.0.1/tcp/0 --http 127.0.0.1:0"
        ),
    );
    let gossip = relay.word_after("listening for peers on ");
    relay.word_after("headers are checked up to block 150");
    wait("the relay is well", || {
        web::request("GET", &format!("{relay_api}/health"), &[], "").0 == 200
    });
    let parent = core.header(149);
    let mut pool = Pool { network: "regtest".parse().unwrap(), bits: 0x207f_ffff, ..Pool::new(1) };
    let sender = Sender::to(pool.network, gossip.parse().unwrap());
    assert!(sender.send(&pool.report(&parent, 3)));

    let common = format!("--pool-list pools.json --peer {gossip} --no-discovery");
    let (_light, light) =
        start(&core, &format!("{SUBSCRIBE} {common} --bitcoin-peer {address},{rival_address}"));
    let with_rpc = Process::start(
        &mut core.hashbeat(&format!("{} {common}", SUBSCRIBE.replace("light", "rpc"))),
    );
    let rpc = with_rpc.word_after("serving HTTP on ");
    for api in [&light, &rpc] {
        wait("the report has come", || web::get(&format!("{api}/v1/hashrate"))["shares"] == 3);
        wait_until_level(api, &core);
    }
    let both = |path: &str| [&light, &rpc].map(|api| web::get(&format!("{api}/v1/{path}")));

    let mut releases = Vec::new();
    for height in 135..=150 {
        let block = core.block(height);
        for depth in 1..=151 - height {
            let hash = block["hash"].as_str().unwrap();
            let [mut ours, mut theirs] = both(&format!("blocks/{hash}/risk?depth={depth}"));
            let [own, usual] =
                [&mut ours, &mut theirs].map(|verdict| verdict["assumptions"].take());
            let added = own.as_str().unwrap().strip_prefix(usual.as_str().unwrap()).unwrap();
            assert!(added.contains("to be valid") && added.contains("no mempool"), "{added}");
            assert_eq!(ours, theirs);
            releases.push(ours["release"] == true);
        }
        let [ours, theirs] = both(&format!("payments/{}", block["tx"][0].as_str().unwrap()));
        for field in ["state", "block", "depth"] {
            assert_eq!(ours[field], theirs[field], "{ours} {theirs}");
        }
    }
    assert!(releases.contains(&true) && releases.contains(&false), "{releases:?}");
    for (path, field) in [("branches", "branches"), ("hashrate", "hash_rate"), ("pools", "pools")] {
        let [ours, theirs] = both(path).map(|mut answer| answer[field].take());
        assert!(ours == theirs && !ours.is_null() && ours != json!([]), "{ours} {theirs}");
    }
    assert_eq!(both("blocks").map(|mut list| list["blocks"][0]["pool"].take()), ["Home"; 2]);
}

#[test]
fn merged_shares_count_the_same_through_peers_as_through_rpc() {
    let (core, address) = Core::listening("regtest", "");
    core.mine_history(130);
    let parents: Vec<_> = (1..130).map(|height| core.header(height)).collect();
    let rootstock = block_on(endpoint(&merge_mine(&parents, 4, 2)).serve()).unwrap();
    let option = format!("--rootstock http://{} --rootstock-calls 1000000", rootstock.address());
    let (_light, light) = start(&core, &format!("{SUBSCRIBE} {option} --bitcoin-peer {address}"));
    let arguments = format!("{} {option}", SUBSCRIBE.replace("light", "rpc"));
    let with_rpc = Process::start(&mut core.hashbeat(&arguments));
    let rpc = with_rpc.word_after("serving HTTP on ");
    let [ours, theirs] = [&light, &rpc].map(|api| {
        wait_until_level(api, &core);
        wait("Rootstock is read", || status(api)["rootstock"]["whole"] == true);
        let block = core.block(124)["hash"].take();
        let route = format!("{api}/v1/blocks/{}/risk?depth=6", block.as_str().unwrap());
        let mut verdict = web::get(&route);
        verdict["assumptions"].take();
        verdict
    });
    assert!(ours["merge_mining"].as_f64() > Some(0.0), "{ours}");
    assert_eq!(ours, theirs);
}

#[test]
fn a_peer_that_hangs_stops_or_drops_the_block_gives_no_release() {
    let (mut core, address) = Core::listening("regtest", "");
    core.mine_history(130);
    let (_subscriber, api) = start(&core, &format!("{SUBSCRIBE} --bitcoin-peer {address}"));
    let payment = format!("{api}/v1/payments/{}", core.spend(1, 1000));
    core.mine(6);
    let block = reaches(&payment, "release")["block"].take();
    let assert_unknown = |cause: &str| {
        let answer = web::get(&payment);
        assert!(
            answer["state"] == "unknown" && answer["reason"].to_string().contains(cause),
            "{answer}"
        );
    };

    core.process.signal("STOP");
    assert_unknown("stopped answering");
    core.process.signal("CONT");
    reaches(&payment, "release");

    core.process.terminate();
    assert_unknown("too few Bitcoin peers");
    core.resume();
    reaches(&payment, "release");

    // Core announces nothing when its tip moves back.
    core.rpc("invalidateblock", json!([block]));
    assert_unknown("0 on the chain with most work");
}

#[test]
fn a_private_signet_needs_its_challenge_and_the_usual_mistakes_are_named() {
    let (core, address) = Core::listening("signet", "");
    let signet = format!("subscribe --network signet --http 127.0.0.1:0 --bitcoin-peer {address}");
    let (right, _) = start(&core, &format!("{signet} --data-dir right --signet-challenge 51"));
    right.word_after("headers are checked up to block 0");
    let (_wrong, api) = start(&core, &format!("{signet} --data-dir wrong"));
    problem_becomes(&api, "another network");

    for (options, cause) in [
        ("", "--bitcoin-dns-seeds or --bitcoin-peer"),
        ("--bitcoin-peer 127.0.0.1:1 --rpc-cookie cookie", "only one of"),
        ("--bitcoin-peer 127.0.0.1:port", "HOST:PORT"),
        ("--bitcoin-peer 127.0.0.1:1 --signet-challenge 51", "only for --network signet"),
        ("--bitcoin-dns-seeds", "has no DNS seeds"),
    ] {
        assert_fails(&mut core.in_folder(&format!("{SUBSCRIBE} {options}")), cause);
    }
}
