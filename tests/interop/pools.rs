//! The whole chain: miner, sidecar, pool, Bitcoin Core, gossip, subscriber and verdict.

use serde_json::Value;

use crate::peers::Core;
use crate::support::process::{Process, json_of};
use crate::support::{until, wait, web};
use crate::tap::Tap;

/// Mines `blocks` through a sidecar, and returns the subscriber's view of the pool.
fn mine_through_sidecar(
    pool: &str,
    options: &str,
    blocks: u64,
    then: impl FnOnce(&Core, &str),
) -> Value {
    let core = Core::start("signet", "");
    let (_pool, port) = core.pool(pool);
    let tap = Tap::before(port);
    let key = json_of(&mut core.in_folder("keygen --out key"))["key"].clone();
    std::fs::write(
        core.folder.path().join("pools.json"),
        format!(r#"[{{"name": "Ours", "keys": [{key}]}}]"#),
    )
    .unwrap();
    let subscriber = Process::start(&mut core.hashbeat(
        "subscribe --data-dir subscriber --network signet/64 --http 127.0.0.1:0 --listen /ip4/127.0.0.1/tcp/0 --pool-list pools.json --pre-window 20",
    ));
    let peer = subscriber.word_after("listening for peers on ");
    let api = subscriber.word_after("serving HTTP on ");
    let mut agent = Process::start(&mut core.in_folder(&format!(
        "agent --key key --data-dir agent --network signet/64 --interval 0.5 --report-log log --http 127.0.0.1:0 --peer {peer} \
         --stratum-listen 127.0.0.1:0 --stratum-upstream 127.0.0.1:{} {options}",
        tap.port
    )));
    let miner = core.miner(&agent.word_after("relaying miners from "), "");
    for height in 1..=blocks {
        wait("Core accepts a block", || core.height() >= height);
    }
    then(&core, &api);
    // Each block that Core accepted reaches the subscriber in one of the pool's reports. The miner
    // goes on, as a report that also has a losing block leaves only when the chain is two blocks on.
    let tip = Some(core.height());
    wait("the blocks are reported", || {
        let page = web::get(&format!("{api}/v1/blocks"));
        let blocks = page["blocks"].as_array().unwrap();
        let is_due = |block: &&Value| (Some(1)..=tip).contains(&block["height"].as_u64());
        blocks.iter().any(|block| block["height"].as_u64() == tip)
            && blocks.iter().filter(is_due).all(|block| block["attribution"] == "report")
    });
    drop(miner);

    let metric = |name: &str| {
        web::metric(&agent.word_after("serving HTTP on "), &format!("hashbeat_agent_{name} "))
    };
    wait("the miner is gone", || metric("connections") == 0);
    let counts = tap.counts();
    println!("{pool} {options}: {counts:?}");
    assert_eq!(metric("shares_total"), counts.submitted, "every share is rebuilt");
    assert!(counts.refused.is_empty() && counts.accepted > 100, "only stale shares are refused");
    assert_eq!(metric("lines_unparsed_total"), 0);

    assert!(agent.terminate().success());
    json_of(&mut core.hashbeat("export --network signet --out headers.csv"));
    assert_eq!(json_of(&mut core.in_folder("verify log"))["invalid"], 0);
    let from_files =
        json_of(&mut core.in_folder("estimate --headers headers.csv --reports log --window 4"));
    assert!(from_files["shares"].as_u64() > Some(4), "{from_files}");
    let pools = json_of(&mut core.in_folder(&format!("pools --http {api} --window 4")));
    pools["pools"].as_array().unwrap().iter().find(|pool| pool["name"] == "Ours").unwrap().clone()
}

#[test]
fn para_is_linked_without_commitments() {
    assert_eq!(mine_through_sidecar("para", "", 6, |_, _| {})["level"], "linked");
}

#[test]
fn para_is_committed_and_its_reports_release_a_payment() {
    let pool = mine_through_sidecar("para", "--commit", 24, |core, api| {
        // The block holds only its coinbase, which would wait for its maturity.
        let block = core.block(24)["hash"].as_str().unwrap().to_owned();
        let payment = until("a payment in the block is released", || {
            let (_, verdict) =
                web::request("GET", &format!("{api}/v1/blocks/{block}/risk"), &[], "");
            serde_json::from_str::<Value>(&verdict).ok().filter(|found| found["release"] == true)
        });
        println!("{}", payment["reason"]);
        assert!(
            payment["reporting"].as_f64() > Some(0.9) && payment["depth"].as_u64() >= Some(4),
            "{payment}"
        );
    });
    assert_eq!(pool["level"], "committed-short");
}

#[test]
fn foundation_has_no_room_and_passes_through() {
    assert_eq!(mine_through_sidecar("foundation", "--commit", 6, |_, _| {})["level"], "linked");
}
