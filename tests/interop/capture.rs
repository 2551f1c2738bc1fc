//! Passive capture of a real miner at each real pool. Each capture watches one port of its test's.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use hashbeat_verifier::{BlockId, Header, Report};

use crate::peers::{Core, command};
use crate::support::process::{Process, hashbeat, json_of};
use crate::support::{tcpdump, until, wait, web};
use crate::tap::Tap;

#[derive(Debug, Clone, Copy)]
enum Means {
    Tcpdump(&'static str),
    Interface(&'static str),
}

/// Dropping it kills the agent, and then tcpdump.
struct Watcher {
    agent: Process,
    _tcpdump: Option<Process>,
    http: String,
}

impl Watcher {
    fn start(mut agent: Command, means: Means, port: u16) -> Self {
        agent.args(["--http", "127.0.0.1:0", "--capture-port", &port.to_string()]);
        let (agent, _tcpdump) = match means {
            Means::Interface(name) => {
                (Process::start(agent.args(["--capture-interface", name])), None)
            }
            Means::Tcpdump(name) => {
                let mut agent = Process::start(agent.args(["--capture", "-"]));
                let tcpdump = tcpdump::pipe_into(&mut agent, name, port);
                (agent, Some(tcpdump))
            }
        };
        agent.word_after("capturing Stratum on port ");
        Self { http: agent.word_after("serving HTTP on "), agent, _tcpdump }
    }

    fn metric(&self, name: &str) -> u64 {
        web::metric(&self.http, &format!("hashbeat_agent_{name} "))
    }
}

/// Returns every header in the reports that a subscriber has taken.
fn headers_at(api: &str) -> HashSet<BlockId> {
    let (mut headers, mut cursor) = (HashSet::new(), 0);
    loop {
        let page = web::get(&format!("{api}/v1/reports?after={cursor}"));
        let reports = page["reports"].as_array().unwrap();
        for report in reports {
            let bytes = hex::decode(report.as_str().unwrap()).unwrap();
            let report = Report::decode(&bytes, "signet/64".parse().unwrap()).unwrap();
            headers.extend(report.headers().map(Header::id));
        }
        if reports.is_empty() {
            return headers;
        }
        cursor = page["cursor"].as_u64().unwrap();
    }
}

fn watch_through_a_kill(pool: &str, means: Means) {
    let core = Core::start("signet", "");
    let (_pool, port) = core.pool(pool);
    let tap = Tap::before(port);
    json_of(&mut core.in_folder("keygen --out key"));
    let subscriber = Process::start(&mut core.hashbeat(
        "subscribe --data-dir subscriber --network signet/64 --http 127.0.0.1:0 --listen /ip4/127.0.0.1/tcp/0",
    ));
    let peer = subscriber.word_after("listening for peers on ");
    let api = subscriber.word_after("serving HTTP on ");
    let agent = format!(
        "agent --key key --data-dir agent --network signet/64 --interval 0.5 --report-log log --peer {peer}"
    );
    // The tap's port has the miner's own segments.
    let start = || Watcher::start(core.in_folder(&agent), means, tap.port);
    let watcher = start();
    let miner = core.miner(&format!("127.0.0.1:{}", tap.port), "");
    let mine = |blocks: u64| {
        let (height, accepted) = (core.height() + blocks, tap.counts().accepted + 50);
        wait("blocks are found", || core.height() >= height && tap.counts().accepted >= accepted);
    };
    // Waits until all shares from some job on are accounted for.
    let check = |watcher: &Watcher, first_job: u64| {
        miner.signal("STOP");
        let shares = until("each share is rebuilt", || {
            let rebuilt = watcher.metric("shares_total");
            let mut shares = tap.shares();
            shares.retain(|share| share.job >= first_job);
            (rebuilt >= shares.len() as u64).then_some(shares)
        });
        // A report with a block that lost its race leaves only when the chain is two blocks on.
        miner.signal("CONT");
        let weak: HashSet<_> = shares.iter().filter_map(|share| share.weak).collect();
        wait("each weak share is delivered", || weak.is_subset(&headers_at(&api)));
        let (shares, weak) = (shares.len(), weak.len());
        println!("{pool} {means:?}: {shares} shares, {weak} weak, from job {first_job} on");
        assert!(weak > 0);
        for fault in
            ["capture_gaps", "capture_packets_unreadable", "lines_unparsed", "shares_above_target"]
        {
            assert_eq!(watcher.metric(&format!("{fault}_total")), 0, "{fault}");
        }
        assert_eq!(web::get(&format!("{}/health", watcher.http))["capture"]["coverage"], 1.0);
    };
    mine(2);
    check(&watcher, 0);

    mine(0);
    drop(watcher);
    mine(1);
    let mut watcher = start();
    let next_job = tap.counts().jobs;
    mine(3);
    check(&watcher, next_job);
    assert_eq!(watcher.metric("capture_connections_resumed_total"), 1);

    let counts = tap.counts();
    assert!(counts.connections == 1 && counts.refused.is_empty(), "{counts:?}");
    assert!(watcher.agent.terminate().success());
    assert_eq!(json_of(&mut core.in_folder("verify log"))["invalid"], 0);
}

#[test]
fn tcpdump_on_loopback_watches_para_through_a_kill() {
    watch_through_a_kill("para", Means::Tcpdump("lo"));
}

#[test]
fn tcpdump_on_any_interface_watches_foundation_through_a_kill() {
    watch_through_a_kill("foundation", Means::Tcpdump("any"));
}

#[test]
fn a_live_capture_watches_foundation_through_a_kill() {
    watch_through_a_kill("foundation", Means::Interface("lo"));
}

/// Plays a miner with one share, and a job so long that loopback needs several segments for it.
fn mine_once(pool: &TcpListener) {
    let mut miner = TcpStream::connect(pool.local_addr().unwrap()).unwrap();
    let mut at_pool = pool.accept().unwrap().0;
    let job = format!(
        r#"{{"id":1,"result":[[],"01",4]}}
{{"method":"mining.set_difficulty","params":[1e-12]}}
{{"method":"mining.notify","params":["j","{}","aa","{}",[],"20000000","1d00ffff","00000000",true]}}
"#,
        "ab".repeat(32),
        "cd".repeat(20_000)
    );
    at_pool.write_all(job.as_bytes()).unwrap();
    miner.read_exact(&mut vec![0; job.len()]).unwrap();
    let share =
        br#"{"id":2,"method":"mining.submit","params":["w","j","00000000","00000000","00000000"]}
"#;
    miner.write_all(share).unwrap();
    at_pool.read_exact(&mut vec![0; share.len()]).unwrap();
}

#[test]
fn a_live_capture_gets_its_own_port_alone_over_ipv4_and_ipv6() {
    // Some containers have no IPv6.
    let pools = ["127.0.0.1:0", "[::1]:0"].into_iter().flat_map(TcpListener::bind);
    for (pool, interface) in pools.zip(["any", "lo"]) {
        let folder = tempfile::tempdir().unwrap();
        json_of(hashbeat("keygen --out key").current_dir(&folder));
        let mut agent = hashbeat("agent --key key --data-dir data --network bitcoin");
        agent.current_dir(&folder);
        let address = pool.local_addr().unwrap();
        let watcher = Watcher::start(agent, Means::Interface(interface), address.port());
        mine_once(&TcpListener::bind((address.ip(), 0)).unwrap());
        mine_once(&pool);
        wait("the share is rebuilt", || watcher.metric("shares_total") == 1);
        assert_eq!(watcher.metric("capture_packets_ignored_total"), 0);
        println!("{address} on {interface}: {} packets", watcher.metric("capture_packets_total"));
    }
}

/// `setpriv` gives the command its user and capability. `scripts/check-units` has the real systemd.
#[test]
fn the_units_command_captures_and_leaves_the_agent_no_capability() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name).display().to_string();
    std::fs::copy(env!("CARGO_BIN_EXE_hashbeat"), at("hashbeat")).unwrap();
    std::fs::set_permissions(&folder, std::fs::Permissions::from_mode(0o777)).unwrap();
    let config = include_str!("../../deploy/capture.toml").replace(":8340", ":0");
    std::fs::write(at("capture.toml"), config).unwrap();
    let as_service = || {
        let user = "--reuid=65534 --regid=65534 --clear-groups --no-new-privs";
        let capabilities =
            "--bounding-set=-all,+net_raw --inh-caps=+net_raw --ambient-caps=+net_raw";
        command("setpriv", &format!("{user} {capabilities}"))
    };
    json_of(as_service().args([&at("hashbeat"), "keygen", "--out", &at("pool.key")]));

    let unit = include_str!("../../deploy/hashbeat-capture.service");
    let script = unit.split_once("ExecStart=/bin/bash -c '").unwrap().1.split('\'').next().unwrap();
    let script = script.replace("\\\n", " ").replace("$$", "$");
    let script = script.replace("/usr/local/bin/", &at("")).replace("/etc/hashbeat/", &at(""));
    let pools = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let ports = pools.each_ref().map(|pool| pool.local_addr().unwrap().port().to_string());
    let agent = Process::start(as_service().args(["bash", "-c", &script]).envs([
        ("INTERFACE", "lo"),
        ("PORTS", &ports.join(",")),
        ("CREDENTIALS_DIRECTORY", &at("")),
        ("STATE_DIRECTORY", &at("state")),
    ]));
    agent.word_after("tcpdump: listening on ");
    let http = agent.word_after("serving HTTP on ");
    let pid = agent.child.id();
    let about = |file: &str| std::fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap();
    let tcpdump = EndOnDrop(about(&format!("task/{pid}/children")));
    pools.iter().for_each(mine_once);
    wait("both shares are rebuilt", || web::metric(&http, "hashbeat_agent_shares_total ") == 2);
    for set in ["CapInh", "CapPrm", "CapEff", "CapAmb"] {
        assert!(about("status").contains(&format!("{set}:\t0000000000000000")), "{set}");
    }
    drop(tcpdump);
    let mut agent = agent;
    assert!(until("the agent ends with tcpdump", || agent.child.try_wait().unwrap()).success());
}

/// The id of a process that one of ours has started.
struct EndOnDrop(String);

impl Drop for EndOnDrop {
    fn drop(&mut self) {
        _ = Command::new("sh").args(["-c", &format!("kill {}", self.0)]).status();
    }
}
