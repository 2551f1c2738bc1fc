//! How a pool learns what became of its reports: from its agent, from a relay and from `verify`.

use std::time::Duration;

use hashbeat_agent::{Agent, Config, Share};
use hashbeat_subscriber::live::Subscriber;
use hashbeat_verifier::{BlockId, Header, Network, Report, Route, Stream, UnixTime};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::chain::{
    BITS, Pool, address_of, blocks, hashes, network, node_config, start_node,
};
use crate::support::process::{Process, hashbeat, json_of};
use crate::support::{block_on, wait, web};

struct Scene {
    folder: TempDir,
    tip: Header,
    relay: Subscriber,
}

impl Scene {
    fn new() -> Self {
        let (folder, mut chain) = (tempfile::tempdir().unwrap(), blocks(3, UnixTime::now()));
        let mut config = node_config(&folder.path().join("relay"), &[]);
        config.relay_only = true;
        config.http = Some("127.0.0.1:0".parse().unwrap());
        Self { relay: start_node(config, &chain), tip: chain.remove(2), folder }
    }

    fn agent(&self, name: &str, network: Network) -> Agent {
        let mut config = Config::new(network, Pool::new(1).key, self.folder.path().join(name));
        config.interval = Duration::from_millis(300);
        config.peers = vec![address_of(&self.relay)];
        config.http = Some("127.0.0.1:0".parse().unwrap());
        block_on(Agent::start(config)).unwrap()
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}/v1/{path}", self.relay.http_address().unwrap())
    }

    fn of_key(&self) -> Value {
        web::get(&self.url(&format!("keys/{}", Pool::new(1).key.pool_key())))["streams"].take()
    }

    /// Gives an agent enough weak shares for hundreds of reports.
    fn mine(&self, agent: &Agent, seed: u32) {
        let shares = Pool::new(seed).shares(&self.tip, 64);
        shares.into_iter().for_each(|share| agent.submit(&Share::new(share)));
    }
}

fn metric(agent: &Agent, name: &str) -> u64 {
    let base = format!("http://{}", agent.http_address().unwrap());
    web::metric(&base, &format!("hashbeat_agent_{name} "))
}

fn problems(agent: &Agent) -> String {
    web::get(&format!("http://{}/health", agent.http_address().unwrap()))["problems"].to_string()
}

fn await_unheard(agent: &Agent, cause: &str, words: &str) {
    wait(cause, || metric(agent, &format!("unheard{{cause=\"{cause}\"}}")) == 1);
    assert!(problems(agent).contains(words), "{}", problems(agent));
}

#[test]
fn an_agent_learns_that_it_has_no_allowance_then_that_it_is_heard_then_of_a_foreign_block() {
    let scene = Scene::new();
    let agent = scene.agent("agent", network());
    agent.begin_job(scene.tip.id());
    await_unheard(&agent, "no_allowance", "no allowance yet");
    scene.mine(&agent, 1);
    wait("it is heard", || metric(&agent, "heard") == 1 && problems(&agent) == "[]");
    let told = scene.of_key();
    assert!(told[0]["accepted"] != 0 && told[0]["refused"]["no-allowance"].is_u64(), "{told}");
    agent.begin_job(BlockId::from_bytes([9; 32]));
    await_unheard(&agent, "network", "check --network");
    wait("it is not heard", || metric(&agent, "heard") == 0);
}

#[test]
fn an_agent_learns_that_its_peer_is_on_another_network() {
    let scene = Scene::new();
    await_unheard(&scene.agent("agent", Network::BITCOIN), "network", "another network");
}

#[test]
fn an_agent_learns_that_its_reports_are_from_the_future() {
    use std::io::Write;

    use crate::capture::traffic::busy_pool;
    use crate::support::packets::{Format, START};

    let scene = Scene::new();
    json_of(hashbeat("keygen --out key").current_dir(&scene.folder));
    let mut agent = hashbeat(&format!(
        "agent --key key --data-dir data --network {} --interval 0.3 --http 127.0.0.1:0 \
         --capture - --capture-port 3333,4444 --peer {}",
        network(),
        address_of(&scene.relay)
    ));
    let mut agent = Process::start(agent.current_dir(&scene.folder));
    let mut packets = busy_pool().packets.clone();
    let ahead = 1000 * (UnixTime::now() + Duration::from_secs(3600)).to_millis() - START;
    packets.iter_mut().for_each(|packet| packet.micros += ahead);
    agent.child.stdin.as_mut().unwrap().write_all(&Format::USUAL.write(&packets)).unwrap();
    let url = agent.word_after("serving HTTP on ");
    wait("it knows", || web::metric(&url, "hashbeat_agent_unheard{cause=\"clock\"}") == 1);
    assert!(web::get(&format!("{url}/health")).to_string().contains("set the clock"));
}

#[test]
fn two_live_agents_on_one_stream_find_out_but_a_successor_sees_no_other() {
    let scene = Scene::new();
    let first = scene.agent("first", network());
    scene.mine(&first, 1);
    wait("the first is heard", || metric(&first, "heard") == 1);
    block_on(first.stop());
    let second = scene.agent("second", network());
    scene.mine(&second, 2);
    wait("the second is heard", || metric(&second, "heard") == 1);
    assert_eq!(metric(&second, "stream_shared_total"), 0);
    let third = scene.agent("third", network());
    scene.mine(&third, 3);
    for agent in [&second, &third] {
        wait("each knows", || problems(agent).contains("another live agent"));
    }
}

#[test]
fn a_relay_holds_no_forgery_against_a_key_and_refuses_unknown_parameters() {
    let (scene, mut pool) = (Scene::new(), Pool::new(1));
    let unpaid = pool.report(&scene.tip, 0);
    let forged = Report::decode(&unpaid, network()).unwrap().sign(&Pool::new(2).key);
    let receive = |bytes: &[u8]| scene.relay.intake().receive(bytes, Route::Gossip).is_ok();
    assert!(!receive(&forged) && scene.of_key() == json!([]));
    let paid = pool.report(&scene.tip, 1);
    assert_eq!(
        [&unpaid, &unpaid, &paid, &paid].map(|one| receive(one)),
        [false, false, true, false]
    );
    let told = scene.of_key()[0].take();
    assert!(told["accepted"] == 1 && told["refused"] == json!({ "no-allowance": 1 }), "{told}");
    assert_eq!(told["latest"][1]["sequence"], 2);

    let key = pool.key.pool_key();
    for path in ["reports?key=00", "reports.atom?afer=1", "keys/00", &format!("keys/{key}?a=1")] {
        assert_eq!(web::request("GET", &scene.url(path), &[], "").0, 400, "{path}");
    }
}

#[test]
fn fresh_keys_that_are_refused_are_forgotten_before_those_that_are_accepted() {
    let scene = Scene::new();
    let send = |seed: u32, shares: usize| {
        _ = scene
            .relay
            .intake()
            .receive(&Pool::new(seed).report(&scene.tip, shares), Route::Gossip);
    };
    let is_known = |seed: u32| {
        let stream = Stream { key: Pool::new(seed).key.pool_key(), index: 0 };
        !scene.relay.intake().receipts(stream).is_empty()
    };
    (1000..3000).for_each(|seed| send(seed, 1));
    (2..402).for_each(|seed| send(seed, 0));
    assert!(is_known(2));
    (3000..5000).for_each(|seed| send(seed, 1));
    assert!((1..5000).filter(|seed| is_known(*seed)).count() <= 4096);
    assert!(!(2..402).any(is_known) && is_known(4999));
}

fn verify(text: &str) -> Value {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("log"), text).unwrap();
    let output = hashbeat("verify log --json").current_dir(&folder).output().unwrap();
    let found: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.success(), found["invalid"] == 0);
    found
}

fn places(faults: &Value) -> Value {
    let place = |fault: &Value| json!([fault["line"], fault["entry"], fault["code"]]);
    faults.as_array().unwrap().iter().map(place).collect()
}

#[test]
fn verify_gives_each_fault_its_own_place_and_takes_a_shared_header_for_none() {
    let (parent, mut pool) = (blocks(1, UnixTime::now()).remove(0), Pool::new(1));
    let [first, second] = [(); 2].map(|()| pool.report(&parent, 2));
    let [stolen, first, second] = [Pool::new(2).steal(&first), first, second].map(hex::encode);
    let page = json!({ "reports": [stolen, "00ff", first] });
    let found = verify(&format!("{page:#}\n{{\"report\":\"{}\n{second}\n", &second[..50]));
    assert_eq!(places(&found["faults"]), json!([[4, 2, "malformed"], [8, 4, "unreadable"]]));
    assert_eq!(places(&found["remarks"]), json!([[5, 3, "header-reused"]]));
    assert_eq!(found["valid"], 3);
}

#[test]
fn verify_counts_what_is_missing_and_blames_an_overlap_only_within_a_run() {
    let (parent, mut pool) = (blocks(1, UnixTime::now()).remove(0), Pool::new(1));
    let share = hashes(parent.id(), [1; 32], parent.time(), BITS).next();
    let first = pool.report_of(parent.id(), Vec::from_iter(share), parent.time(), 60);
    let mut later = pool.report_of(parent.id(), Vec::new(), parent.time(), 60);
    let mut with = |gap: u64, back: u64| {
        later.sequence = first.sequence + gap;
        later.interval.start = first.interval.end - Duration::from_secs(back);
        later.interval.end = later.interval.start + Duration::from_secs(60);
        let found =
            verify(&[&first, &later].map(|one| hex::encode(one.sign(&pool.key))).join("\n"));
        json!([
            found["streams"][0]["missing"],
            found["faults"][0]["code"],
            found["remarks"][0]["code"]
        ])
    };
    assert_eq!(with(Report::RUN_GAP - 1, 0), json!([Report::RUN_GAP - 2, null, null]));
    assert_eq!(with(Report::RUN_GAP - 1, 1), json!([0, "overlap", null]));
    assert_eq!(with(Report::RUN_GAP, 1), json!([0, null, "runs-overlap"]));
    assert_eq!(with(Report::RUN_GAP, 3600), json!([0, null, null]));
}

#[test]
fn verify_shows_what_a_pool_would_hide_by_making_each_report_a_run() {
    let (parent, mut pool) = (blocks(1, UnixTime::now()).remove(0), Pool::new(1));
    let mut reports = [(); 10].map(|()| pool.report_of(parent.id(), Vec::new(), parent.time(), 60));
    let mut with = |minute: fn(u64) -> u64, kept: usize| {
        for (number, report) in (0..).zip(&mut reports) {
            report.sequence = number * Report::RUN_GAP;
            report.interval.start = parent.time() + Duration::from_secs(60 * minute(number));
            report.interval.end = report.interval.start + Duration::from_secs(60);
        }
        let lines = reports.iter().step_by(kept).map(|one| hex::encode(one.sign(&pool.key)));
        let found = verify(&lines.collect::<Vec<_>>().join("\n"));
        let (row, remarks) = (&found["streams"][0], found["remarks"].as_array().unwrap());
        let code = &found["remarks"][0]["code"];
        json!([
            found["invalid"],
            row["runs"],
            row["uncovered_s"],
            row["repeated_s"],
            remarks.len(),
            code
        ])
    };
    assert_eq!(with(|number| number, 1), json!([0, 10, 0, 0, 0, null]));
    assert_eq!(with(|number| number % 2, 1), json!([0, 10, 0, 480, 8, "runs-overlap"]));
    assert_eq!(with(|number| number, 3), json!([0, 4, 360, 0, 3, "unknown-link"]));
}

#[test]
fn verify_reads_one_page_of_many_mebibytes() {
    let report = hex::encode(Pool::new(1).report(&blocks(1, UnixTime::now())[0], 1));
    let page = format!("{{\"reports\":[{}\"{report}\"]}}", " ".repeat(5 << 20));
    assert_eq!(verify(&page)["valid"], 1);
}

#[test]
fn an_agent_that_stops_has_delivered_every_report() {
    let scene = Scene::new();
    let agent = scene.agent("agent", network());
    wait("it has a peer", || metric(&agent, "peers") == 1);
    let shares = Pool::new(1).shares(&scene.tip, 250 * 100);
    shares.into_iter().for_each(|share| agent.submit(&Share::new(share)));
    block_on(agent.stop());
    let files = std::fs::read_dir(scene.folder.path().join("agent/outbox")).unwrap().flatten();
    let is_sent = |file: std::fs::DirEntry| file.path().extension().unwrap() == "sent";
    let sent: Vec<bool> = files.map(is_sent).collect();
    assert!(sent.len() >= 100 && !sent.contains(&false), "{sent:?}");
    wait("the relay has them all", || scene.of_key()[0]["accepted"] == sent.len());
}

#[test]
fn old_reports_that_are_sent_again_change_no_receipt() {
    let (scene, mut pool) = (Scene::new(), Pool::new(1));
    let unpaid = [(); 5].map(|()| pool.report(&scene.tip, 0));
    for report in unpaid.iter().cycle().take(20) {
        assert!(scene.relay.intake().receive(report, Route::Gossip).is_err());
    }
    let told = scene.of_key()[0].take();
    assert!(told["refused"]["no-allowance"] == 5 && told["latest"][3]["sequence"] == 5, "{told}");
}
