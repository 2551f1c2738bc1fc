//! The Stratum relay beside bare hashing and HAProxy, with 300-byte coinbases and 12 Merkle levels.

use std::hint::black_box;
use std::process::Command;
use std::time::Instant;

use futures::future::join_all;
use hashbeat_agent::stratum::{Batch, Conversation, Event, Side};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::support::process::{Process, cpu_seconds, free_port, hashbeat, json_of, resident};
use crate::support::{block_on, wait, web};
use crate::{bare_share_hashes, shortest, target};

/// Ten minutes' jobs, which is how long the relay keeps them.
const JOBS: usize = 20;

/// What the pool says to a new miner. As in a solo pool, each miner's coinbase is its own.
pub(crate) fn opening(miner: usize) -> Vec<String> {
    let job = |job: usize| {
        let end = format!("{miner:0228x}{job:0228x}");
        let branch = vec![format!("{job:064x}"); 12];
        let params = json!([
            format!("{job:08x}"),
            "ab".repeat(32),
            "cd".repeat(60),
            end,
            branch,
            "20000000",
            "17023a04",
            "685468d7",
            false
        ]);
        json!({ "id": null, "method": "mining.notify", "params": params })
    };
    // Every hash meets this difficulty, so every share is rebuilt and tracked.
    let start = [
        json!({ "id": 1, "result": [[], "01020304", 8] }),
        json!({ "method": "mining.set_difficulty", "params": [1e-12] }),
    ];
    start.into_iter().chain((0..JOBS).map(job)).map(|message| format!("{message}\n")).collect()
}

/// Each share has its own extranonce2, and they go round the jobs, so no two have one Merkle root.
pub(crate) fn share(nonce: usize) -> String {
    let params = json!([
        "bc1q9vza2e8x573nczrlzms0wvx3gsqjx7vavgkx0l.rig7",
        format!("{:08x}", nonce * 7 % JOBS),
        format!("{:016x}", (nonce as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)),
        "685468d7",
        format!("{nonce:08x}"),
        "00b44000"
    ]);
    format!("{}\n", json!({ "id": nonce, "method": "mining.submit", "params": params }))
}

/// From a share's bytes to its header. The relay and capture hash together what has come together.
pub(crate) fn rebuild() -> Vec<bool> {
    const SHARES: usize = 2000;
    let shares = &(0..SHARES).map(share).collect::<Vec<_>>();
    let rebuild = |is_alone: bool| {
        let mut batch = Batch::default();
        let mut miners: Vec<Conversation> = (0..64).map(|_| Conversation::default()).collect();
        for (number, miner) in miners.iter_mut().enumerate() {
            miner.read(Side::Pool, opening(number).concat().as_bytes(), (), &mut batch);
        }
        move || {
            let mut rebuilt = 0;
            let mut count = |(), event| {
                rebuilt += usize::from(matches!(black_box(&event), Event::Share(_)));
            };
            for (number, line) in shares.iter().enumerate() {
                miners[number % 64].read(Side::Miner, line.as_bytes(), (), &mut batch);
                if is_alone || batch.is_full() {
                    batch.drain(&mut count);
                }
            }
            batch.drain(&mut count);
            assert_eq!(rebuilt, SHARES);
        }
    };
    let mut hash = || (0..SHARES).for_each(|_| _ = bare_share_hashes(&[1; 300]));
    let [together, alone, bare] =
        shortest(200, [&mut rebuild(false), &mut rebuild(true), &mut hash]);
    let micros = 1e6 / SHARES as f64;
    let detail = |ours: f64| format!("{:.2} µs against {:.2}", micros * ours, micros * bare);
    vec![
        target(
            "rebuilding a share over its bare hashes",
            together / bare,
            ..=0.9,
            detail(together),
        ),
        target("the same for a share that comes alone", alone / bare, ..=1.3, detail(alone)),
    ]
}

/// Starts a pool that accepts everything, and returns its port.
pub(crate) fn pool() -> u16 {
    let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let port = listener.local_addr().unwrap().port();
    let serve = async move {
        for miner in 0.. {
            let mut socket = BufReader::with_capacity(512, listener.accept().await.unwrap().0);
            socket.get_ref().set_nodelay(true).unwrap();
            tokio::spawn(async move {
                let mut line = String::new();
                let mut answer = opening(miner).concat();
                while socket.write_all(answer.as_bytes()).await.is_ok()
                    && socket.read_line(&mut line).await.is_ok_and(|read| read > 0)
                {
                    line.clear();
                    answer = "{\"id\":1,\"result\":true,\"error\":null}\n".into();
                }
            });
        }
    };
    block_on(async { drop(tokio::spawn(serve)) });
    port
}

pub(crate) async fn connect(port: u16) -> BufReader<TcpStream> {
    let mut miner =
        BufReader::with_capacity(2048, TcpStream::connect(("127.0.0.1", port)).await.unwrap());
    miner.get_ref().set_nodelay(true).unwrap();
    for _ in 0..JOBS + 2 {
        miner.read_line(&mut String::new()).await.unwrap();
    }
    miner
}

/// Submits shares one after another, and returns each round trip in microseconds.
pub(crate) async fn submit(miner: &mut BufReader<TcpStream>, shares: &[String]) -> Vec<f64> {
    let mut trips = Vec::new();
    for share in shares {
        let started = Instant::now();
        miner.write_all(share.as_bytes()).await.unwrap();
        assert!(miner.read_line(&mut String::new()).await.unwrap() > 0);
        trips.push(1e6 * started.elapsed().as_secs_f64());
    }
    trips
}

pub(crate) struct Agent {
    pub(crate) process: Process,
    http: String,
    _folder: tempfile::TempDir,
}

impl Agent {
    /// Starts one that gets its shares by the options in `source`.
    pub(crate) fn start(source: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        json_of(hashbeat("keygen --out key").current_dir(&folder));
        let agent = "agent --key key --data-dir data --network bitcoin --http 127.0.0.1:0";
        let process = Process::start(hashbeat(&format!("{agent} {source}")).current_dir(&folder));
        process.word_after("reporting on");
        Self { http: process.word_after("serving HTTP on "), process, _folder: folder }
    }

    pub(crate) fn wait_for_shares(&self, count: usize) {
        let rebuilt = || web::metric(&self.http, "hashbeat_agent_shares_total ");
        wait("every share is rebuilt", || rebuilt() == count as u64);
    }
}

pub(crate) fn sidecar(pool: u16) -> (Agent, u16) {
    let port = free_port();
    let relaying = format!(
        "--stratum-listen 127.0.0.1:{port} --stratum-upstream 127.0.0.1:{pool} --stratum-threads 1"
    );
    (Agent::start(&relaying), port)
}

/// Both relays have one thread.
pub(crate) fn speed() -> Vec<bool> {
    const MINERS: usize = 64;
    let folder = tempfile::tempdir().unwrap();
    let pool = pool();
    let port = free_port();
    let config = format!(
        "global\n nbthread 1\n maxconn 500\nlisten stratum\n mode tcp\n timeout connect 5s\n timeout client 10m\n timeout server 10m\n \
         bind 127.0.0.1:{port}\n server pool 127.0.0.1:{pool}\n"
    );
    std::fs::write(folder.path().join("haproxy.cfg"), config).unwrap();
    let mut haproxy = Command::new("haproxy");
    let haproxy = Process::start(haproxy.args(["-db", "-f", "haproxy.cfg"]).current_dir(&folder));
    wait("HAProxy listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    let (agent, relayed) = sidecar(pool);
    let shares = (0..3000).map(share).collect::<Vec<_>>();

    // They take turns, so that a change in the machine's load falls on both.
    let mut relays = [(&agent.process, relayed), (&haproxy, port)].map(|(process, port)| {
        let miners = block_on(join_all((0..MINERS).map(|_| connect(port))));
        (process, miners, cpu_seconds(process.child.id()))
    });
    for turn in shares.chunks(300) {
        for (_, miners, _) in &mut relays {
            block_on(join_all(miners.iter_mut().map(|miner| submit(miner, turn))));
        }
    }
    let [ours, theirs] = relays.map(|(process, _, before)| {
        (MINERS * shares.len()) as f64 / (cpu_seconds(process.child.id()) - before)
    });
    agent.wait_for_shares(MINERS * shares.len());

    let mut paths = [relayed, port, pool].map(|port| (block_on(connect(port)), Vec::new()));
    for _ in 0..50 {
        for (miner, trips) in &mut paths {
            trips.extend(block_on(submit(miner, &shares[..1000])));
        }
    }
    let [through_ours, through_theirs, direct] = paths.map(|(_, mut trips)| {
        trips.sort_by(f64::total_cmp);
        trips[trips.len() * 99 / 100]
    });
    let added = through_ours - direct;
    let added_by_them = through_theirs - direct;
    vec![
        target(
            "shares a CPU second over HAProxy's",
            ours / theirs,
            0.9..,
            format!("{ours:.0} against {theirs:.0}"),
        ),
        target(
            "added p99 latency over HAProxy's",
            added / added_by_them,
            ..=2.0,
            format!("{added:.0} µs against {added_by_them:.0}"),
        ),
    ]
}

pub(crate) fn memory() -> Vec<bool> {
    let ((agent, port), mut miners) = (sidecar(pool()), Vec::new());
    let mut used_at = |count: usize| {
        while miners.len() < count {
            let mut miner = block_on(connect(port));
            block_on(submit(&mut miner, &[share(miners.len())]));
            miners.push(miner);
        }
        resident(agent.process.child.id())
    };
    let idle = used_at(1);
    let [few, many] =
        [500, 5000].map(|count| (used_at(count) - idle) / (count - 1) as f64 / 1024.0);

    // A hundred of them start a line that never ends.
    let before = resident(agent.process.child.id());
    let endless = [b"{\"id\":\"".to_vec(), vec![b'x'; 1 << 20]].concat();
    for miner in miners.iter_mut().take(100) {
        block_on(miner.write_all(&endless)).unwrap();
    }
    let junk = (resident(agent.process.child.id()) - before) / 100.0 / 1024.0;
    vec![
        target("KiB a connection at 5,000", many, ..=32.0, format!("{JOBS} jobs each")),
        target("the same over that at 500", many / few, ..=1.2, format!("{few:.1} KiB at 500")),
        target(
            "KiB more for a connection sent 1 MiB of one line",
            junk,
            ..=128.0,
            "100 connections".into(),
        ),
    ]
}
