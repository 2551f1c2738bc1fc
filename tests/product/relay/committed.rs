//! Committed mode, in the cases where it could do worse than the plain relay.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::{Value, json};

use super::work::{DIFFICULTY, Work, job, mine};
use super::{Rig, assert_passes, line, notice};
use crate::support::{block_on, wait};

const FIRST: &str = "aabbccdd";

fn rig() -> Rig {
    Rig::new(|config, _| {
        config.commit = true;
        config.interval = Duration::from_secs(3600);
        config.report_log = Some(config.data_dir.join("log"));
    })
}

/// Stops the agent, and returns its reports.
fn reports(rig: Rig) -> Vec<Value> {
    block_on(rig.agent.stop());
    let log = std::fs::read_to_string(rig.folder.path().join("log")).unwrap();
    log.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn pass(from: &BufReader<TcpStream>, to: &mut BufReader<TcpStream>, message: &Value) -> Value {
    let (mut from, mut received) = (from.get_ref(), String::new());
    std::thread::scope(|scope| {
        scope.spawn(move || from.write_all(&line(message)).unwrap());
        to.read_line(&mut received).unwrap();
    });
    serde_json::from_str(&received).unwrap()
}

struct Link {
    miner: BufReader<TcpStream>,
    pool: BufReader<TcpStream>,
    /// The size of extranonce2 that the miner was told, where the pool said 8.
    size: usize,
}

impl Link {
    fn new(rig: &Rig, user_agent: &str) -> Self {
        let (miner, pool) = rig.connect(b"");
        let mut link = Self { miner: BufReader::new(miner), pool: BufReader::new(pool), size: 0 };
        link.up(&notice("subscribe", json!([user_agent])));
        let answer = link.down(&json!({ "id": 1, "result": [[], FIRST, 8] }));
        link.size = answer["result"][2].as_u64().unwrap() as usize;
        link.down(&notice("set_difficulty", json!([DIFFICULTY])));
        link
    }

    fn up(&mut self, message: &Value) -> Value {
        pass(&self.miner, &mut self.pool, message)
    }

    fn down(&mut self, message: &Value) -> Value {
        pass(&self.pool, &mut self.miner, message)
    }

    /// Returns the job as the miner got it, and a share of it with an extranonce2 of 1.
    fn work_on(&mut self, sent: &Value) -> (Value, Work) {
        let given = self.down(sent);
        let work = mine(&given, &format!("{FIRST}{:01$x}", 1, 2 * self.size), 0x2000_0000);
        (given, work)
    }

    /// Submits a share, and checks that the pool builds the same header from its own job.
    fn assert_accepted(&mut self, sent: &Value, submit: &Value, work: &Work) {
        let params = self.up(submit)["params"].take();
        assert_eq!(params[1], sent["params"][0]);
        let extranonce = format!("{FIRST}{}", params[2].as_str().unwrap());
        assert_eq!(mine(sent, &extranonce, 0x2000_0000).header, work.header);
    }

    fn share(&mut self, sent: &Value) -> Work {
        let (given, work) = self.work_on(sent);
        let submit = work.submit(&given, &format!("{:01$x}", 1, 2 * self.size));
        self.assert_accepted(sent, &submit, &work);
        work
    }

    /// Hangs up as the miner, and waits until the pool hears of it.
    fn hang_up(mut self) {
        drop(self.miner);
        self.pool.read_to_end(&mut Vec::new()).unwrap();
    }
}

#[test]
fn an_interval_keeps_its_lowest_header_whatever_the_coinbase_holds() {
    let rig = rig();
    let mut link = Link::new(&rig, "cgminer");
    let cases = [
        ("0014".to_owned(), "committed-short"),
        // The short marker on parent 2, the full marker, and more than a report can hold.
        ("82820000".to_owned(), "linked"),
        (format!("f8686265617431f8{}", "00".repeat(32)), "linked"),
        ("00".repeat(900_000), "linked"),
    ];
    let found = (1..).zip(&cases).map(|(parent, (outputs, level))| {
        json!([hex::encode(link.share(&job("1", parent, outputs, 2)).header), level])
    });
    let found: Vec<Value> = found.collect();
    drop(link);
    let reported =
        reports(rig).into_iter().map(|report| json!([report["header"], report["level"]]));
    assert_eq!(reported.collect::<Vec<_>>(), found);
}

#[test]
fn a_proxy_keeps_its_whole_extranonce() {
    let rig = rig();
    for proxy in ["btccom-agent/2.0.0-mu", "ckpool/1.0", "NiceHash/1.0.0", "Stratum-Proxy"] {
        assert_eq!(Link::new(&rig, proxy).size, 8, "{proxy}");
    }
    let (miner, pool) = rig.connect(b"");
    assert_passes(
        &pool,
        &miner,
        &line(&json!({ "id": 1, "result": [[], FIRST, 8], "client_id": 1 })),
    );
    assert_eq!(Link::new(&rig, "bitaxe/BM1370").size, 4);
}

#[test]
fn a_client_that_hangs_up_on_a_short_extranonce_gets_the_whole_at_its_third_try() {
    let rig = rig();
    for size in [4, 4, 8, 8] {
        let link = Link::new(&rig, "farm/1");
        assert_eq!(link.size, size);
        link.hang_up();
    }
    for parent in 1..4 {
        let mut link = Link::new(&rig, "cgminer");
        assert_eq!(link.size, 4);
        link.share(&job("1", parent, "", 0));
        link.hang_up();
    }
}

#[test]
fn a_miner_that_ignores_the_shorter_size_is_made_to_connect_again_and_then_left_alone() {
    let rig = rig();
    let mut link = Link::new(&rig, "stubborn/1");
    link.size = 8;
    let (given, work) = link.work_on(&job("1", 1, "", 0));
    link.up(&work.submit(&given, "0000000000000001"));
    assert_eq!(link.pool.read(&mut [0]).unwrap(), 0);
    assert_eq!(Link::new(&rig, "stubborn/1").size, 8);
}

#[test]
fn an_extranonce2_written_as_a_number_is_padded_as_btcpool_would() {
    let rig = rig();
    let (mut link, sent) = (Link::new(&rig, "cgminer"), job("1", 1, "", 0));
    let (given, work) = link.work_on(&sent);
    link.assert_accepted(&sent, &work.submit(&given, "1"), &work);
}

#[test]
fn a_share_that_is_saved_over_a_reconnection_reaches_a_pool_that_resumes_the_session() {
    let rig = rig();
    let (mut link, sent) = (Link::new(&rig, "cgminer"), job("1", 1, "", 0));
    let (given, work) = link.work_on(&sent);
    link.hang_up();
    let mut link = Link::new(&rig, "cgminer");
    link.down(&job("2", 1, "00", 0));
    link.assert_accepted(&sent, &work.submit(&given, "00000001"), &work);
}

#[test]
fn binary_messages_wait_for_no_line_feed_and_hide_no_job() {
    let rig = rig();
    let mut link = Link::new(&rig, "cgminer");
    assert_passes(link.pool.get_ref(), link.miner.get_ref(), b"\x7f\x05\x09\0\x0d\x01\0\x01\0");
    link.share(&job("1", 1, "", 0));
    wait("the share is rebuilt", || rig.metric("shares_total") == 1);

    let (miner, pool) = rig.connect(b"");
    assert_passes(&miner, &pool, b"\x16\x03\x01\n{\x7f");
    assert_passes(&pool, &miner, b"\x7f\x03\xff\xff");
}

#[test]
fn the_name_of_an_unreadable_job_is_seen_however_it_is_cut() {
    let rig = rig();
    let mut link = Link::new(&rig, "cgminer");
    assert_passes(link.pool.get_ref(), link.miner.get_ref(), b"[{\"method\":\"mining.no");
    link.pool.get_ref().write_all(b"tify\"}]\n").unwrap();
    assert_eq!(link.miner.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_job_comes_again_under_each_new_link_once_the_pool_has_spoken() {
    let rig = Rig::new(|config, _| config.commit = true);
    let (mut link, sent) = (Link::new(&rig, "cgminer"), job("1", 1, "", 0));
    let mut given = vec![link.down(&sent)];
    while given.len() < 3 {
        let mut text = String::new();
        link.miner.read_line(&mut text).unwrap();
        let message: Value = serde_json::from_str(&text).unwrap();
        if message["method"] == "mining.notify" {
            given.push(message);
            link.pool.get_ref().write_all(b"{\"id\":4,\"result\":true}\n").unwrap();
        }
    }
    assert!(given[1]["params"][0] != given[2]["params"][0] && given[2]["params"][8] == false);
    let work = mine(&given[2], &format!("{FIRST}00000001"), 0x2000_0000);
    link.assert_accepted(&sent, &work.submit(&given[2], "00000001"), &work);
}
