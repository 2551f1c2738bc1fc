//! `hashbeat agent --capture`: coverage, restarts, secrets and the dry run.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use hashbeat_verifier::{Network, SignedReport, UnixTime};
use serde_json::Value;
use tempfile::TempDir;

use super::traffic::{PASSWORD, Traffic, WORKER, busy_pool};
use super::{Headers, in_hex};
use crate::support::packets::{Format, Packet};
use crate::support::process::{Process, assert_fails, hashbeat, json_of};
use crate::support::{until, wait, web};

/// Returns the headers in the folder's report log.
pub(super) fn logged(folder: &Path) -> Headers {
    let text = std::fs::read_to_string(folder.join("log")).unwrap_or_default();
    let lines = text.lines().map_while(|line| serde_json::from_str::<Value>(line).ok());
    let headers = |line: Value| {
        let bytes = hex::decode(line["report"].as_str().unwrap()).unwrap();
        in_hex(SignedReport::check(&bytes, Network::REGTEST).unwrap().report().headers())
    };
    lines.flat_map(headers).collect()
}

struct Site(TempDir);

impl Site {
    fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        json_of(hashbeat("keygen --out key").current_dir(&site.0));
        site
    }

    fn command(&self, options: &str) -> Command {
        let mut command = hashbeat(&format!("agent --network regtest {options}"));
        command.current_dir(&self.0).env("HASHBEAT_LOG", "trace");
        command
    }

    fn agent(&self, source: &str) -> Command {
        self.command(&format!(
            "--key key --data-dir data --report-log log --capture-port 3333 --capture-port 4444 \
             --capture {source}"
        ))
    }

    fn save(&self, capture: &[u8]) {
        std::fs::write(self.0.path().join("pool.pcap"), capture).unwrap();
    }

    /// Runs an agent to the end of a file, and returns its log.
    fn read_file(&self, packets: &[Packet]) -> String {
        self.save(&Format::USUAL.write(packets));
        let output = self.agent("pool.pcap --http 127.0.0.1:0").output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    fn stream(&self, options: &str) -> Stream {
        let mut agent = Process::start(&mut self.agent(&format!("- --http 127.0.0.1:0 {options}")));
        agent.child.stdin.as_mut().unwrap().write_all(&Format::USUAL.header()).unwrap();
        Stream { http: agent.word_after("serving HTTP on "), agent }
    }

    fn logged(&self) -> Headers {
        logged(self.0.path())
    }
}

/// An agent that reads standard input.
struct Stream {
    agent: Process,
    http: String,
}

impl Stream {
    fn send(&mut self, packets: &[Packet]) {
        let records = Format::USUAL.records(packets);
        self.agent.child.stdin.as_mut().unwrap().write_all(&records).unwrap();
    }

    fn metric(&self, name: &str) -> u64 {
        web::metric(&self.http, &format!("hashbeat_agent_{name} "))
    }

    /// Waits for a problem in `/health`, and returns what that says of the capture.
    fn problem(&self, text: &str) -> Value {
        until(text, || {
            let mut health = web::get(&format!("{}/health", self.http));
            health["problems"].to_string().contains(text).then(|| health["capture"].take())
        })
    }
}

fn everything_in(folder: &Path) -> Vec<u8> {
    let read = |entry: std::fs::DirEntry| {
        std::fs::read(entry.path()).unwrap_or_else(|_| everything_in(&entry.path()))
    };
    std::fs::read_dir(folder).unwrap().flatten().flat_map(read).collect()
}

#[test]
fn a_file_is_reported_to_its_end_and_no_worker_or_password_is_kept() {
    let site = Site::new();
    let log = site.read_file(&busy_pool().packets);
    assert_eq!(site.logged(), busy_pool().shares);
    assert_eq!(json_of(hashbeat("verify log").current_dir(&site.0))["invalid"], 0);

    std::fs::remove_file(site.0.path().join("pool.pcap")).unwrap();
    let kept = log + &String::from_utf8_lossy(&everything_in(site.0.path()));
    for secret in [WORKER, PASSWORD, &hex::encode(WORKER), "192.0.2.7"] {
        assert!(!kept.contains(secret), "{secret}");
    }
}

#[test]
fn a_file_does_not_spare_the_next_run_its_wait_for_coverage() {
    let site = Site::new();
    site.read_file(&busy_pool().packets);
    assert_eq!(site.stream("").problem("has seen no share")["reporting"], false);
}

#[test]
fn from_a_file_or_a_pipe_reports_cover_the_time_that_their_packets_did() {
    let mut packets = busy_pool().packets.clone();
    // They begin 20 minutes ago, and take 10.
    let (start, step) = (UnixTime::now().to_millis() - 1_200_000, 600_000 / packets.len() as u64);
    let stamps = (0..).map(|index| start + step * index);
    packets.iter_mut().zip(stamps).for_each(|(packet, ms)| packet.micros = 1000 * ms);
    for source in ["pool.pcap", "-"] {
        let site = Site::new();
        site.save(&Format::USUAL.write(&packets));
        let input = std::fs::File::open(site.0.path().join("pool.pcap")).unwrap();
        assert!(site.agent(source).stdin(input).output().unwrap().status.success());
        assert_eq!(site.logged(), busy_pool().shares);
        let log = std::fs::read_to_string(site.0.path().join("log")).unwrap();
        let span = |line: &str| {
            let line: Value = serde_json::from_str(line).unwrap();
            ["start_ms", "end_ms"].map(|name| line[name].as_u64().unwrap() - start)
        };
        let spans: Vec<[u64; 2]> = log.lines().map(span).collect();
        let (last, whole) = spans.split_last().unwrap();
        assert!(spans[0][0] < 60_000 && last[1].abs_diff(600_000) < 30_000, "{spans:?}");
        assert!(spans.windows(2).all(|pair| pair[0][1] == pair[1][0]), "{spans:?}");
        assert!(whole.iter().all(|[start, end]| end - start < 70_000), "{spans:?}");
    }
}

#[test]
fn a_restart_on_other_ports_waits_for_their_coverage() {
    let site = Site::new();
    let mut stream = site.stream("");
    stream.send(&busy_pool().packets);
    wait("all are read", || stream.metric("shares_total") == 48);
    assert!(stream.agent.terminate().success());
    assert_eq!(site.stream("").problem("no gossip peer")["reporting"], true);

    let options = "--key key --data-dir data --capture - --capture-port 5555 --http 127.0.0.1:0";
    let agent = Process::start(&mut site.command(options));
    let stream = Stream { http: agent.word_after("serving HTTP on "), agent };
    assert_eq!(stream.problem("has seen no share")["reporting"], false);
}

#[test]
fn damage_ends_the_command_with_its_place_and_what_came_before_is_reported() {
    let site = Site::new();
    let capture = Format::USUAL.write(&busy_pool().packets);
    site.save(&[&capture[..], &[0xff; 40]].concat());
    assert_fails(&mut site.agent("pool.pcap"), &format!("damaged at byte {}", capture.len()));
    assert_eq!(site.logged(), busy_pool().shares);
}

#[test]
fn reports_start_only_once_the_coverage_is_high_and_go_on_when_it_falls() {
    let site = Site::new();
    let mut stream = site.stream("--interval 0.2");
    assert_eq!(stream.problem("has seen no share")["coverage"], Value::Null);
    let metrics = web::request("GET", &format!("{}/metrics", stream.http), &[], "").1;
    for name in ["gaps_total 0", "coverage_ratio 0", r#"shares_missed_total{cause="no_room"} 0"#] {
        assert!(metrics.contains(&format!("\nhashbeat_agent_capture_{name}")), "{metrics}");
    }

    let mut traffic = Traffic::default();
    let [early, other_early] = [(); 2].map(|()| traffic.join());
    traffic.take();
    let new = traffic.join();
    traffic.mine(&[early, new], 40);
    let (packets, first_shares) = traffic.take();
    stream.send(&packets);
    wait("all are read", || stream.metric("shares_total") == 40);
    let capture = stream.problem("reports start at 90%: miners connected before the capture");
    assert!(capture["reporting"] == false && capture["coverage"].as_f64() < Some(0.6), "{capture}");
    assert_eq!(stream.metric(r#"capture_shares_missed_total{cause="joined_late"}"#), 40);
    wait("it is counted", || stream.metric("capture_connections_unknown") == 1);
    assert_eq!(stream.metric("reports_signed_total"), 0);

    traffic.leave(early);
    let again = traffic.join_again(early);
    traffic.mine(&[again, new], 55);
    let last = traffic.share(again);
    stream.send(&traffic.take().0);
    wait("reports start", || site.logged().contains(&last));
    assert!(site.logged().is_disjoint(&first_shares));

    traffic.mine(&[other_early, new], 15);
    let (packets, shares) = traffic.take();
    stream.send(&packets);
    assert_eq!(stream.problem("reports go on")["reporting"], true);
    wait("reports go on", || site.logged().intersection(&shares).count() == 15);
    stream.agent.word_after("reports go on");
    assert!(stream.agent.terminate().success());
    let verified = json_of(hashbeat("verify log").current_dir(&site.0));
    assert!(verified["invalid"] == 0 && verified["streams"][0]["missing"] == 0, "{verified}");
}

#[test]
fn a_file_with_too_little_in_sight_is_not_reported_and_the_log_says_why() {
    let mut traffic = Traffic::default();
    let early = traffic.join();
    traffic.take();
    let new = traffic.join();
    traffic.mine(&[new, early], 12);
    let site = Site::new();
    let log = site.read_file(&traffic.packets);
    assert!(log.contains("nothing was reported: the capture rebuilds 50%"), "{log}");
    assert!(site.logged().is_empty());
}

#[test]
fn after_a_kill_sessions_resume_with_the_next_job_but_not_on_a_reused_port() {
    let site = Site::new();
    let mut traffic = Traffic::default();
    let miners = [(); 3].map(|()| traffic.join());
    traffic.change_extranonce(miners[0]);
    traffic.mine(&miners, 4);
    let (packets, mut expected) = traffic.take();
    let mut stream = site.stream("--interval 0.2");
    stream.send(&packets);
    wait("all are reported", || site.logged() == expected);
    // After the file's version comes the time of the last report, which is 0 until then.
    let sessions = || std::fs::read(site.0.path().join("data/sessions")).unwrap_or_default();
    wait("the sessions are saved", || sessions().len() > 3 * 50 && sessions()[4] != 0);
    drop(stream);

    // While the agent is down, one miner's port passes to another.
    traffic.mine(&miners, 1);
    let successor = traffic.join_again(miners[2]);
    traffic.take();
    traffic.mine(&miners[..2], 1);
    traffic.shares.clear();
    for miner in [miners[0], miners[1], successor] {
        traffic.job(miner, "next", 2);
    }
    traffic.mine(&miners[..2], 2);
    expected.append(&mut traffic.shares);
    traffic.share(successor);
    let mut stream = site.stream("--interval 0.2");
    stream.send(&traffic.packets);
    wait("reports resume", || site.logged() == expected);
    let counts = ["connections_resumed", "connections_joined_late", "shares_before_job"];
    assert_eq!(counts.map(|name| stream.metric(&format!("capture_{name}_total"))), [2, 1, 2]);
    assert!(stream.agent.terminate().success(), "it stops while its input is open");
}

#[test]
fn a_restart_does_not_take_a_stranger_for_the_pool() {
    let (site, mut traffic) = (Site::new(), Traffic::default());
    let [miner, stranger] = [(); 2].map(|()| traffic.join());
    // Of the second connection, only what a pool would say is ever sent.
    let sent = |traffic: &mut Traffic| {
        let mut packets = traffic.take().0;
        packets.retain(|packet| packet.to.port() != 4444);
        packets
    };
    site.read_file(&sent(&mut traffic));
    [stranger, miner].into_iter().for_each(|end| traffic.job(end, "next", 2));
    traffic.share(miner);
    let mut stream = site.stream("");
    stream.send(&sent(&mut traffic));
    wait("the share is rebuilt", || stream.metric("shares_total") == 1);
    wait("the miner is resumed", || stream.metric("capture_connections_resumed_total") > 0);
    assert_eq!(stream.metric("capture_connections_resumed_total"), 1);
}

#[test]
fn a_pool_that_puts_the_commitment_in_its_coinbase_is_committed() {
    let site = Site::new();
    let mut stream = site.stream("--commit --interval 3600");
    let answer = web::get(&format!("{}/v1/commitment?parent={}", stream.http, "01".repeat(32)));
    let mut traffic = Traffic::default();
    // The rest of the version, and one input that spends nothing.
    let input = format!("00000001{}ffffffff", "00".repeat(32));
    traffic.coinbase_start = hex::decode(input + answer["commitment"].as_str().unwrap()).unwrap();
    let miner = traffic.join();
    traffic.mine(&[miner], 2);
    stream.send(&traffic.packets);
    assert!(stream.agent.child.wait().unwrap().success());
    let verified = json_of(hashbeat("verify log").current_dir(&site.0));
    assert_eq!(verified["streams"][0]["level"], "committed");
}

#[test]
fn saved_sessions_of_version_1_open_and_damaged_ones_do_not_stop_the_start() {
    let fixture = include_bytes!("../../fixtures/sessions-v1/sessions");
    // It holds the sessions of these three miners.
    let mut traffic = Traffic::default();
    let miners = [(); 3].map(|()| traffic.join());
    traffic.take();
    miners.iter().for_each(|miner| traffic.job(*miner, "next", 2));
    traffic.mine(&miners, 1);
    for (saved, cause) in [
        (&fixture[..], None),
        (&fixture[..40], Some("the file is damaged")),
        (&[9, 0, 0, 0], Some("has version 9")),
    ] {
        let site = Site::new();
        std::fs::create_dir(site.0.path().join("data")).unwrap();
        std::fs::write(site.0.path().join("data/sessions"), saved).unwrap();
        let log = site.read_file(&traffic.packets);
        match cause {
            None => assert_eq!(site.logged(), traffic.shares),
            Some(cause) => assert!(log.contains(cause) && site.logged().is_empty(), "{log}"),
        }
    }
}

#[test]
fn a_dry_run_needs_no_key_stores_nothing_and_shows_each_header() {
    let site = Site(tempfile::tempdir().unwrap());
    site.save(&Format::USUAL.write(&busy_pool().packets));
    let dry_run = |ports: &str| {
        site.command(&format!("--dry-run --capture pool.pcap --interval 1 --capture-port {ports}"))
    };
    let found = json_of(&mut dry_run("3333,4444"));
    assert!(found["counts"]["shares"] == 48 && found["coverage"] == 1.0, "{found}");
    let reports = found["reports"].as_array().unwrap();
    let lengths = reports
        .iter()
        .map(|one| one["end_ms"].as_u64().unwrap() - one["start_ms"].as_u64().unwrap());
    assert_eq!(lengths.max(), Some(1000), "reports go by the packets' times");
    let text = String::from_utf8(dry_run("3333,4444").output().unwrap().stdout).unwrap();
    for shown in [&text, &found.to_string()] {
        assert!(busy_pool().shares.iter().all(|share| shown.contains(share)));
        assert!(!shown.contains(WORKER) && !shown.contains(PASSWORD) && !shown.contains("192.0"));
    }
    assert_eq!(std::fs::read_dir(&site.0).unwrap().count(), 1);

    let text = String::from_utf8(dry_run("5555").output().unwrap().stdout).unwrap();
    assert!(
        text.contains("--capture-port") && text.contains("Nothing would be published"),
        "{text}"
    );
    let problems = found["problems"].to_string();
    assert!(!problems.contains("--capture-port") && !problems.contains("too easy"), "{problems}");
    let problems = json_of(&mut dry_run("3333"))["problems"].to_string();
    assert!(problems.contains("port 4444; add it") && !problems.contains("3333"), "{problems}");
    let mut on_bitcoin = hashbeat("agent --dry-run --capture pool.pcap --capture-port 3333,4444");
    let problems = json_of(on_bitcoin.current_dir(&site.0))["problems"].to_string();
    assert!(problems.contains("too easy to be Bitcoin's"), "{problems}");
}

#[test]
fn mistaken_options_are_named() {
    let site = Site::new();
    for (options, cause) in [
        ("--capture -", "--capture-port"),
        ("--capture-port 3333", "needs --capture"),
        ("--dry-run", "needs --capture"),
        ("--capture - --capture-port 0", "from 1 to 65535"),
        ("--capture - --capture-interface lo --capture-port 1", "not both"),
        ("--capture - --capture-port 1 --stdin", "--stdin"),
        ("--capture - --capture-port 1 --commit", "--commit needs --http"),
        (
            "--capture - --capture-port 1 --stratum-listen 127.0.0.1:0 --stratum-upstream 127.0.0.1:1",
            "its own",
        ),
        ("--capture missing.pcap --capture-port 1", "cannot open the capture \"missing.pcap\""),
        ("--capture-interface missing0 --capture-port 1", "cannot watch the interface"),
    ] {
        assert_fails(&mut site.command(&format!("--key key --data-dir data {options}")), cause);
    }
    assert_fails(&mut site.command("--capture - --capture-port 1 --data-dir data"), "--key");
}

#[test]
fn a_saved_capture_is_signed_once_and_one_odd_stamp_in_it_moves_nothing() {
    let mut packets = busy_pool().packets.clone();
    let middle = packets.len() / 2;
    packets[middle].micros += 540_000_000;
    let site = Site::new();
    let log = || std::fs::read_to_string(site.0.path().join("log")).unwrap();
    site.read_file(&packets);
    let first = log();
    assert_eq!(site.logged(), busy_pool().shares);
    let last: Value = serde_json::from_str(first.lines().last().unwrap()).unwrap();
    let end = packets.last().unwrap().micros / 1000;
    assert!(last["end_ms"].as_u64().unwrap().abs_diff(end) < 10, "{last}");
    assert!(site.read_file(&packets).contains("older than the stream's last report"));
    assert_eq!(log(), first);
}
