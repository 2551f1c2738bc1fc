//! An agent through the chores and mishaps of a server. Miners must not notice, and nothing may be
//! blamed on the pool.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::Command;

use hashbeat_verifier::{BlockId, UnixTime};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::support::chain::{BITS, hashes, network};
use crate::support::process::{Process, hashbeat, json_of};
use crate::support::{DEADLINE, wait, web};

/// Moves the wall clock of the process that preloads it by the seconds in the file `offset`.
const SHIFTED_CLOCK: &str = r#"
    #define _GNU_SOURCE
    #include <dlfcn.h>
    #include <fcntl.h>
    #include <stdlib.h>
    #include <time.h>
    #include <unistd.h>
    int clock_gettime(clockid_t id, struct timespec *time) {
        static int (*real)(clockid_t, struct timespec *);
        if (!real) real = dlsym(RTLD_NEXT, "clock_gettime");
        int result = real(id, time), file;
        char text[24] = {0};
        if (id == CLOCK_REALTIME && (file = open("offset", O_RDONLY)) >= 0) {
            if (read(file, text, 23) > 0) time->tv_sec += atol(text);
            close(file);
        }
        return result;
    }"#;

struct Site {
    folder: tempfile::TempDir,
    pool: TcpListener,
}

struct Running {
    agent: Process,
    stratum: String,
    http: String,
}

impl Site {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        json_of(hashbeat("keygen --out key").current_dir(&folder));
        Self { folder, pool: TcpListener::bind("127.0.0.1:0").unwrap() }
    }

    fn at(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(&self.folder);
        command
    }

    fn run(&self, script: &str) {
        assert!(self.shell(script).status().unwrap().success(), "{script}");
    }

    /// Starts a relay, after the shell's commands in `setup`.
    fn start(&self, setup: &str, options: &str) -> Running {
        let agent = Process::start(&mut self.shell(&format!(
            "{setup}\nexec '{}' agent --key key --network {} --report-log log --interval 0.1 \
             --http 127.0.0.1:0 --stratum-threads 1 --stratum-listen 127.0.0.1:0 \
             --stratum-upstream {} {options}",
            env!("CARGO_BIN_EXE_hashbeat"),
            network(),
            self.pool.local_addr().unwrap()
        )));
        let stratum = agent.word_after("relaying miners from ");
        Running { http: agent.word_after("serving HTTP on "), stratum, agent }
    }

    /// Returns the two ends of a miner that has a job on a block.
    fn join(&self, running: &Running, block: u8) -> Miner {
        let miner = TcpStream::connect(&running.stratum).unwrap();
        let mut ends = Miner([miner, self.pool.accept().unwrap().0].map(|end| {
            end.set_read_timeout(Some(DEADLINE)).unwrap();
            BufReader::new(end)
        }));
        let parent = hex::encode([block; 32]);
        let job = json!(["j", parent, "aa", "bb", [], "20000000", "1d00ffff", "00000000", true]);
        ends.pass(1, &json!({ "id": 1, "result": [[], "01", 4] }));
        ends.pass(1, &json!({ "method": "mining.set_difficulty", "params": [1e-12] }));
        ends.pass(1, &json!({ "method": "mining.notify", "params": job }));
        ends
    }

    fn logged(&self) -> usize {
        fs::read(self.at("log")).unwrap_or_default().iter().filter(|byte| **byte == b'\n').count()
    }

    fn verify(&self) -> Value {
        json_of(hashbeat("verify log").current_dir(&self.folder))
    }
}

impl Running {
    fn await_problem(&self, problem: &str) {
        let health = format!("{}/health", self.http);
        wait(problem, || web::get(&health)["problems"].to_string().contains(problem));
    }
}

/// The miner's end of a connection, and the pool's.
struct Miner([BufReader<TcpStream>; 2]);

impl Miner {
    fn pass(&mut self, from: usize, message: &Value) {
        let (sent, mut received) = (format!("{message}\n"), String::new());
        self.0[from].get_ref().write_all(sent.as_bytes()).unwrap();
        self.0[1 - from].read_line(&mut received).unwrap();
        assert_eq!(received, sent);
    }

    /// Checks that a share reaches the pool.
    fn submit(&mut self, nonce: u32) {
        let share = json!(["w", "j", "00000000", "00000000", format!("{nonce:08x}")]);
        self.pass(0, &json!({ "id": 7, "method": "mining.submit", "params": share }));
    }
}

#[test]
fn no_kill_restore_copy_clock_step_or_damage_costs_a_share_or_gets_the_pool_blamed() {
    let site = Site::new();
    let mut random = Xoshiro256PlusPlus::seed_from_u64(27);
    fs::write(site.at("clock.c"), SHIFTED_CLOCK).unwrap();
    site.run("cc -shared -fPIC -o clock.so clock.c -ldl; mkdir main standby backup");
    let set_clock = |random: &mut Xoshiro256PlusPlus| {
        let offset = [0, 0, 400, -400, 1000, -1000, 7200, -200_000].choose(random).unwrap();
        site.run(&format!("echo {offset} > next; mv next offset"));
    };
    for round in 0..40 {
        let folder = ["main", "main", "standby"].choose(&mut random).unwrap();
        let chores = [
            "rm -rf backup; cp -r $F backup",
            "rm -rf $F; cp -r backup $F",
            "cp -r backup/. $F",
            "rm -rf standby; cp -r main standby",
            "rm -rf $F/outbox",
            "rm -rf $F; mkdir $F",
            ": > $F/state",
            "head -c 24 /dev/zero > $F/state",
            "for file in $(find $F -name '*.ready' | sort | tail -n 1); do : > $file; done",
        ];
        for chore in chores.sample(&mut random, 2) {
            site.run(&format!("F={folder}; {chore}"));
        }
        if random.random_bool(0.3) {
            set_clock(&mut random);
        }
        let mut running =
            site.start("export LD_PRELOAD=./clock.so", &format!("--data-dir {folder}"));
        let mut miner = site.join(&running, round / 10);
        for _ in 0..2 {
            let signed = || web::metric(&running.http, "hashbeat_agent_reports_signed_total ");
            let before = (site.logged(), signed());
            miner.submit(random.random());
            wait("a report is out", || site.logged() > before.0 && signed() > before.1);
            if random.random_bool(0.3) {
                set_clock(&mut random);
            }
        }
        drop(miner);
        if random.random_bool(0.3) {
            assert!(running.agent.terminate().success());
        }
    }
    let found = site.verify();
    assert!(found["valid"].as_u64() >= Some(40) && found["faults"] == json!([]), "{found}");
}

#[test]
fn whatever_keeps_it_from_reporting_the_relay_goes_on_and_health_names_it() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let listen = format!("--listen /ip4/127.0.0.1/tcp/{}", taken.local_addr().unwrap().port());
    for (setup, options, problem) in [
        (": > data", "", "reports cannot be stored"),
        ("mkdir data; printf '\\2\\0\\0\\0' > data/state", "", "reports cannot be stored"),
        ("ulimit -f 0", "", "reports cannot be stored"),
        ("head -c 4096 /dev/zero > log; ulimit -f 2", "", "the report log cannot be written"),
        ("mkdir log", "", "the report log cannot be written"),
        ("mkfifo log", "", "the report log cannot be written"),
        ("mkdir data; mkfifo data/state", "", "the disk does not answer"),
        (
            "mkdir -p data/stream-0; mkfifo data/stream-0/peer.key",
            "--listen /ip4/127.0.0.1/tcp/0",
            "its peer id lasts only",
        ),
        (": > key", "", "the key cannot be read"),
        ("echo > key", "", "the key cannot be read"),
        ("", "--token-file missing", "the token cannot be read"),
        ("", &listen, "could not listen for peers"),
        (": > data", "--listen /ip4/127.0.0.1/tcp/0", "its peer id lasts only"),
    ] {
        let site = Site::new();
        let running = site.start(setup, &format!("--data-dir data {options}"));
        let mut miner = site.join(&running, 1);
        miner.submit(1);
        running.await_problem(problem);
        miner.submit(2);
    }
}

#[test]
fn a_folder_that_comes_back_gets_the_reports_that_went_out_meanwhile() {
    let site = Site::new();
    let running = site.start(": > data", "--data-dir data");
    let _miner = site.join(&running, 1);
    wait("reports go out", || site.logged() >= 2);
    fs::remove_file(site.at("data")).unwrap();
    wait("the disk works", || web::metric(&running.http, "hashbeat_agent_disk_failing ") == 0);
    let log = fs::read_to_string(site.at("log")).unwrap();
    let first: Value = serde_json::from_str(log.lines().next().unwrap()).unwrap();
    assert!(site.at(&format!("data/outbox/{}.ready", first["sequence"])).exists());
}

#[test]
fn miners_leave_files_for_reports_and_health_and_the_next_one_is_hung_up_on() {
    let site = Site::new();
    let running = site.start("ulimit -n 128", "--data-dir data");
    let room = running.agent.word_after("leaves room for ").parse().unwrap();
    let mut miners: Vec<Miner> = (0..room).map(|_| site.join(&running, 1)).collect();
    let mut late = TcpStream::connect(&running.stratum).unwrap();
    late.set_read_timeout(Some(DEADLINE)).unwrap();
    let end = late.read(&mut [0]).map_err(|error| error.kind());
    assert!(matches!(end, Ok(0) | Err(ErrorKind::ConnectionReset)), "{end:?}");
    running.await_problem("the relay is full");
    let before = site.logged();
    miners[0].submit(1);
    wait("reports go on", || site.logged() > before + 1);
    assert!(miners.len() > 40 && !running.agent.log().contains("cannot store"));
}

#[test]
fn copies_of_a_folder_have_a_peer_id_for_each_stream_and_the_original_keeps_its_own() {
    let site = Site::new();
    let peer_id = |options: &str| {
        let running =
            site.start("", &format!("--listen /ip4/127.0.0.1/tcp/0 --data-dir {options}"));
        let (before, _miner) = (site.logged(), site.join(&running, 1));
        wait("a report is out", || site.logged() > before);
        running.agent.word_after("/p2p/")
    };
    let original = peer_id("image");
    // As an earlier release left it.
    site.run("mv image/stream-0/peer.key image; cp -r image one; cp -r image two");
    let [one, two] = ["one --stream 1", "two --stream 2"].map(peer_id);
    assert!(one != two && one != original && two != original);
    assert_eq!([peer_id("image"), peer_id("one --stream 1")], [original, one.clone()]);
    site.run(": > one/stream-1/peer.key");
    assert_ne!(peer_id("one --stream 1"), one);
}

#[test]
fn a_share_file_with_more_reports_than_may_wait_is_reported_whole() {
    const BLOCKS: u32 = 1500;
    let site = Site::new();
    let line = |number: u32| {
        let parent = BlockId::from_bytes(std::array::from_fn(|at| number.to_le_bytes()[at % 4]));
        let share = hashes(parent, [0; 32], UnixTime::now(), BITS).find(|one| !one.is_block());
        hex::encode(share.unwrap().as_bytes()) + "\n"
    };
    fs::write(site.at("shares"), (0..BLOCKS).map(line).collect::<String>()).unwrap();
    let mut agent = hashbeat(&format!(
        "agent --key key --data-dir data --network {} --report-log log --stdin",
        network()
    ));
    agent.current_dir(&site.folder).stdin(fs::File::open(site.at("shares")).unwrap());
    assert!(agent.output().unwrap().status.success());
    let found = site.verify();
    assert!(found["valid"] == BLOCKS && found["streams"][0]["missing"] == 0, "{found}");
}

#[test]
fn a_blank_token_opens_nothing_and_stops_no_report() {
    let site = Site::new();
    let running = site.start("echo > token", "--data-dir data --token-file token");
    let _miner = site.join(&running, 1);
    running.await_problem("the token cannot be read");
    wait("reports go out", || site.logged() >= 2);
    assert_eq!(web::request("POST", &format!("{}/v1/shares", running.http), &[], "").0, 401);
}

#[test]
fn a_folder_that_is_taken_away_is_made_again_with_its_lock_and_its_reports() {
    let site = Site::new();
    let running = site.start("", "--data-dir data");
    let _miner = site.join(&running, 1);
    wait("reports go out", || site.logged() >= 2);
    site.run("mv data gone");
    let log = fs::read_to_string(site.at("log")).unwrap();
    let first: Value = serde_json::from_str(log.lines().next().unwrap()).unwrap();
    let file = site.at(&format!("data/outbox/{}.ready", first["sequence"]));
    wait("the first report is stored again", || file.exists());
    assert!(fs::File::open(site.at("data/lock")).unwrap().try_lock().is_err());
}
