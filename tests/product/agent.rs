//! The agent as a pool runs it: the share input, its state, and what it publishes when.

use std::collections::HashMap;
use std::io::Write;
use std::time::Duration;

use hashbeat_agent::{Agent, Config};
use hashbeat_verifier::{
    BlockId, Header, Interval, Link, Lowest, Report, SecretKey, Stream, Target, UnixTime,
    merkle_root,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::chain::{
    BITS, Pool, address_of, block, blocks, hashes, network, node_config, start_node, totals,
};
use crate::support::process::{Process, assert_fails, hashbeat, json_of};
use crate::support::{block_on, until, wait, web};

struct Site(TempDir);

impl Site {
    fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        json_of(&mut site.command("keygen --out key"));
        site
    }

    fn command(&self, arguments: &str) -> std::process::Command {
        let mut command = hashbeat(arguments);
        command.current_dir(&self.0);
        command
    }

    fn agent(&self, more: &str) -> std::process::Command {
        self.command(&format!(
            "agent --key key --data-dir data --network {} --report-log log {more}",
            network()
        ))
    }

    fn log(&self) -> Vec<Value> {
        let text = std::fs::read_to_string(self.0.path().join("log")).unwrap_or_default();
        text.lines().map_while(|line| serde_json::from_str(line).ok()).collect()
    }
}

fn lines(shares: &[Header]) -> String {
    shares.iter().map(|share| hex::encode(share.as_bytes()) + "\n").collect()
}

fn feed(agent: &mut Process, shares: &[Header]) {
    agent.child.stdin.as_mut().unwrap().write_all(lines(shares).as_bytes()).unwrap();
}

#[test]
fn killed_again_and_again_it_signs_each_slot_once_and_delivers_when_a_peer_returns() {
    let site = Site::new();
    let chain = blocks(3, UnixTime::now());
    for round in 0..12 {
        let mut agent = Process::start(&mut site.agent("--stdin --interval 0.1"));
        let before = site.log().len();
        // Enough for several reports, so that the kill falls among their writes.
        feed(&mut agent, &Pool::new(round).shares(&chain[1], 1200));
        wait("a report is out", || site.log().len() > before);
    }
    let folder = tempfile::tempdir().unwrap();
    let subscriber = start_node(node_config(folder.path(), &[]), &chain);
    let _agent =
        Process::start(&mut site.agent(&format!("--stdin --peer {}", address_of(&subscriber))));

    let stored = std::fs::read_dir(site.0.path().join("data/outbox")).unwrap().flatten();
    let stored = stored.filter(|file| !file.file_name().to_string_lossy().starts_with('.')).count();
    wait("every stored report is delivered", || totals(&subscriber).0 == stored as u64);
    let mut slots = HashMap::new();
    for line in site.log() {
        assert_eq!(*slots.entry(line["sequence"].to_string()).or_insert(line.clone()), line);
    }
    let verified = json_of(&mut site.command("verify log"));
    assert_eq!(
        (&verified["valid"], &verified["streams"][0]["missing"]),
        (&json!(stored), &json!(0))
    );
}

#[test]
fn a_test_chains_shares_under_the_main_network_are_called_out() {
    let site = Site::new();
    let mut agent = Process::start(&mut site.command("agent --key key --data-dir data --network bitcoin --stdin --interval 0.1 --http 127.0.0.1:0"));
    feed(&mut agent, &Pool::new(1).shares(&blocks(1, UnixTime::now())[0], 1));
    agent.word_after("check --network");
}

#[test]
#[cfg(unix)]
fn standard_input_that_cannot_be_read_ends_the_agent_with_the_cause() {
    let site = Site::new();
    let folder = std::fs::File::open(&site.0).unwrap();
    let mut agent = site.agent("--stdin --http 127.0.0.1:0");
    assert_fails(agent.stdin(folder), "cannot read standard input");
}

#[test]
fn a_second_agent_on_the_same_folder_is_refused() {
    let site = Site::new();
    let first = Process::start(&mut site.agent("--stdin"));
    first.word_after("reporting on");
    assert_fails(&mut site.agent("--stdin"), "another Hashbeat process is using it");
}

#[test]
fn a_block_is_published_only_once_the_pool_builds_on_it() {
    let site = Site::new();
    let parent = blocks(1, UnixTime::now()).remove(0);
    let found = block(parent.id(), 1, UnixTime::now());
    let mut agent = Process::start(&mut site.agent("--stdin --interval 0.1 --http 127.0.0.1:0"));
    let url = agent.word_after("serving HTTP on ");
    feed(&mut agent, std::slice::from_ref(&found));
    wait("later reports are out", || site.log().len() >= 2);
    let is_public = || {
        let header = hex::encode(found.as_bytes());
        [json!(site.log()), web::get(&format!("{url}/v1/reports?after=0"))]
            .map(|place| place.to_string().contains(&header))
    };
    assert_eq!(is_public(), [false; 2]);
    feed(&mut agent, &Pool::new(1).shares(&found, 1));
    wait("the block is published", || is_public() == [true; 2]);
}

#[test]
fn the_feed_takes_public_pools_post_behind_a_token_and_publishes_no_miner() {
    let site = Site::new();
    let parent = blocks(1, UnixTime::now()).remove(0);
    assert_fails(&mut site.agent("--http 0.0.0.0:0"), "needs a token");
    std::fs::write(site.0.path().join("token"), "sesame\n").unwrap();
    let mut agent = Process::start(
        site.agent("--http 127.0.0.1:0 --token-file token").env("HASHBEAT_LOG", "trace"),
    );
    let url = agent.word_after("serving HTTP on ");
    let shares = Pool::new(1).shares(&parent, 3);
    let body = json!({ "worker": "alice", "address": "bc1qalice", "userAgent": "bitaxe", "header": hex::encode(shares[0].as_bytes()) });
    let post = |path: &str, token, body: &str| {
        web::request("POST", &format!("{url}{path}"), &[("x-api-key", token)], body)
    };

    assert_eq!(post("/api/share", "wrong", &body.to_string()).0, 401);
    assert_eq!(post("/api/share", "sesame", &format!("{body:#}")).0, 200);
    let (status, answer) = post("/v1/shares", "sesame", &format!("zz\n{}", lines(&shares[1..])));
    assert!(
        status == 400 && answer.contains("line 1") && answer.contains("\"accepted\":2"),
        "{answer}"
    );
    let misbuilt = json!([{ "header": body["header"], "share_difficulty": 1 }]).to_string();
    assert!(post("/v1/shares", "sesame", &misbuilt).1.contains("check the byte order"));
    assert!(agent.terminate().success());
    assert_eq!(site.log()[0]["weak_shares"], 2);
    let published = agent.log() + &json!(site.log()).to_string();
    assert!(
        ["alice", &hex::encode("alice"), "sesame"]
            .iter()
            .all(|private| !published.contains(private))
    );
}

#[test]
fn a_pool_that_puts_the_commitment_in_its_coinbase_is_committed() {
    let site = Site::new();
    let parent = BlockId::from_bytes([3; 32]);
    let mut agent = Process::start(&mut site.agent("--http 127.0.0.1:0 --commit --stream 5"));
    let url = agent.word_after("serving HTTP on ");
    let commitment = web::get(&format!("{url}/v1/commitment?parent={parent}"))["commitment"]
        .as_str()
        .unwrap()
        .to_owned();
    let coinbase = format!("0100000001{}ffffffff28{commitment}", "00".repeat(32));
    let root = merkle_root(&hex::decode(&coinbase).unwrap(), &[[5; 32]]);
    let header =
        hashes(parent, root, UnixTime::now(), BITS).find(|header| !header.is_block()).unwrap();
    let share = json!({ "header": hex::encode(header.as_bytes()), "coinbase": coinbase, "merkle_branch": ["05".repeat(32)] });
    assert_eq!(web::post(&format!("{url}/v1/shares"), &share).0, 200);
    agent.terminate();
    let line = until("the report is logged", || site.log().pop());
    assert_eq!((&line["level"], &line["stream"]), (&json!("committed"), &json!(5)));

    let mut tampered = line;
    tampered["header"] = "00".repeat(80).into();
    std::fs::write(site.0.path().join("tampered"), tampered.to_string()).unwrap();
    assert_fails(
        &mut site.command("verify tampered"),
        "\"header\" is not what the signed report says",
    );
}

#[test]
fn shares_that_miss_the_commitment_are_called_out() {
    let site = Site::new();
    let mut agent = Process::start(site.agent("--stdin --interval 3").env("HASHBEAT_COMMIT", "1"));
    feed(&mut agent, &Pool::new(1).shares(&blocks(1, UnixTime::now())[0], 1));
    agent.word_after("none held its commitment");
}

#[test]
fn flags_beat_the_environment_which_beats_the_file() {
    let site = Site::new();
    let config = "\u{feff}version = 1\r\nkey = 'key'\r\ndata-dir = 'data'\r\nnetwork = 'signet'\r\nstdin = true\r\nstream = 1\r\n";
    std::fs::write(site.0.path().join("agent.toml"), config).unwrap();
    for (variable, flag, stream) in
        [(None, "", "1,"), (Some("2"), "", "2,"), (Some("2"), "--stream 3", "3,")]
    {
        let mut command = site.command(&format!("agent --config agent.toml {flag}"));
        assert_eq!(
            Process::start(command.envs(variable.map(|value| ("HASHBEAT_STREAM", value))))
                .word_after(", stream "),
            stream
        );
    }
    for (typo, cause) in [
        ("intervall = 5", "did you mean \"interval\""),
        ("interval = 'soon'", "`interval` is not valid"),
        ("http = ", "line 7"),
    ] {
        std::fs::write(site.0.path().join("typo.toml"), format!("{config}{typo}\n")).unwrap();
        assert_fails(&mut site.command("agent --config typo.toml"), cause);
    }
}

#[test]
fn a_mistyped_variable_is_refused_and_a_foreign_one_is_noted() {
    let site = Site::new();
    assert_fails(site.agent("--stdin").env("HASHBEAT_PEERS", "x"), "did you mean HASHBEAT_PEER?");
    assert_fails(site.agent("--stdin").env("HASHBEAT_PEER", "x"), "value of HASHBEAT_PEER is not");
    let variables = [
        ("HASHBEAT_SERVICE_HOST", "x"),
        ("HASHBEAT_RISK_LIMIT", "0.1%"),
        ("HASHBEAT_PEER", ""),
        ("HASHBEAT_CONFIG", ""),
        ("HASHBEAT_COMMIT", "yes"),
    ];
    let agent = Process::start(site.agent("--stdin --commit=false").envs(variables));
    assert_eq!(agent.word_after(", stream 0, "), "linked");
    assert!(agent.log().contains("SERVICE_HOST is no option") && !agent.log().contains("RISK"));
}

#[test]
fn verify_reads_a_log_however_jq_has_left_it() {
    let site = Site::new();
    let mut agent = Process::start(&mut site.agent("--stdin --interval 0.1"));
    feed(&mut agent, &Pool::new(1).shares(&blocks(1, UnixTime::now())[0], 3));
    wait("there are two reports", || site.log().len() >= 2);
    let [first, second] = [0, 1].map(|index| site.log().remove(index));
    for text in [
        format!("{:#}", json!([first, second])),
        format!("{first:#}\n{second:#}\n"),
        format!("{}\n{}\n", first["report"], second["report"]),
        json!([first["report"], second["report"]]).to_string(),
    ] {
        std::fs::write(site.0.path().join("saved"), &text).unwrap();
        let found = json_of(&mut site.command("verify saved"));
        assert!(found["valid"] == 2 && found["network"] == "regtest/64", "{text}: {found}");
    }
    std::fs::write(site.0.path().join("saved"), format!("[\n{first},\n{{}}\n]")).unwrap();
    assert_fails(&mut site.command("verify saved"), "the first is on line 3");
}

#[test]
fn a_saved_file_is_read_the_same_from_standard_input_and_over_http() {
    let site = Site::new();
    let shares = Pool::new(1).shares(&blocks(1, UnixTime::now())[0], 4);
    let saved = |shares: &[Header]| {
        let objects = shares.iter().map(|share| json!({ "header": hex::encode(share.as_bytes()) }));
        let text = format!("\u{feff}{:#}", Value::from_iter(objects)).replace('\n', "\r\n");
        text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>()
    };
    let mut agent = Process::start(&mut site.agent("--stdin --http 127.0.0.1:0"));
    let url = agent.word_after("serving HTTP on ");
    agent.child.stdin.as_mut().unwrap().write_all(&saved(&shares[..2])).unwrap();
    let client = ureq::Agent::from(ureq::Agent::config_builder().proxy(None).build());
    client.post(format!("{url}/v1/shares")).send(saved(&shares[2..])).unwrap();
    wait("all are read", || web::metric(&url, "hashbeat_agent_shares_total ") == 4);
}

#[test]
fn a_stored_report_from_a_clock_that_was_years_off_is_kept_and_holds_up_no_other() {
    let parent = blocks(1, UnixTime::now()).remove(0);
    let years = Duration::from_secs(5 * 365 * 86_400);
    for start in [UnixTime::now() + years, UnixTime::now() - years] {
        let site = Site::new();
        let key = SecretKey::from_seed([1; 32]);
        let stream = Stream { key: key.pool_key(), index: 0 };
        let stored = Report {
            network: network(),
            stream,
            sequence: start.to_millis(),
            interval: Interval { start, end: start + Duration::from_secs(60) },
            parent: parent.id(),
            lowest: Lowest::Above(Target::MAX),
            link: Link::first(parent.id(), stream),
            weak_shares: Vec::new(),
        };
        let file = site.0.path().join(format!("outbox/{}.ready", stored.sequence));
        std::fs::create_dir(file.parent().unwrap()).unwrap();
        std::fs::write(&file, stored.sign(&key)).unwrap();

        let mut config = Config::new(network(), key, site.0.path());
        config.interval = Duration::from_millis(100);
        config.report_log = Some(site.0.path().join("log"));
        let agent = block_on(Agent::start(config)).unwrap();
        agent.begin_job(parent.id());
        wait("reports go on", || site.log().len() >= 2);
        let next = site.log().remove(0);
        assert!(next["end_ms"].as_u64().unwrap().abs_diff(UnixTime::now().to_millis()) < 600_000);
        assert!(next["sequence"].as_u64() > Some(stored.sequence) && file.exists());
    }
}
