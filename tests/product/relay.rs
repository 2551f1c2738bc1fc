//! The Stratum relay, against a scripted pool for what real pools and miners cannot be made to do.

mod committed;
mod crowd;
mod dialects;
mod work;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::Duration;

use hashbeat_agent::stratum::{Event, LineError, Side};
use hashbeat_agent::{Agent, Config, Share, StratumConfig};
use hashbeat_verifier::{SecretKey, UnixTime};
use serde_json::{Value, json};

use crate::support::chain::{blocks, network};
use crate::support::process::{Process, assert_fails, free_port, hashbeat, json_of};
use crate::support::stratum::Session;
use crate::support::{block_on, until, wait, web};

fn line(message: &Value) -> Vec<u8> {
    format!("{message}\n").into_bytes()
}

fn notice(method: &str, params: Value) -> Value {
    json!({ "id": null, "method": format!("mining.{method}"), "params": params })
}

fn notify(id: &str, coinbase_end: &str) -> Value {
    notice(
        "notify",
        json!([
            id,
            "ab".repeat(32),
            "aa",
            coinbase_end,
            [],
            "20000000",
            "1d00ffff",
            "00000000",
            true
        ]),
    )
}

fn submit(id: &str, nonce: u32) -> Value {
    json!({ "id": "7", "method": "mining.submit", "params": ["alice.rig", id, "00000000", "00000000", format!("{nonce:08x}")] })
}

/// Difficulties that one hash in 4,096 meets, and that every hash meets.
const HARD: f64 = 1.0 / 1_048_576.0;
const EASY: f64 = 1e-12;

fn session(messages: &[Value]) -> Session {
    let mut session = Session::default();
    let opening = [
        json!({ "id": 1, "result": [[], "01", 4], "error": null }),
        notice("set_difficulty", json!([HARD])),
    ];
    for message in opening.iter().chain(messages) {
        session.pool_line(&line(message));
    }
    session
}

/// Returns the first share of job `j` after these messages, and its header.
fn mine(messages: &[Value]) -> (Vec<u8>, hashbeat_verifier::Header) {
    let mut session = session(messages);
    let rebuild = |nonce| {
        let share = line(&submit("j", nonce));
        let header = session.share(&share)?.header().clone();
        Some((share, header))
    };
    (0..).find_map(rebuild).unwrap()
}

#[test]
fn a_share_is_rebuilt_however_the_miner_timed_a_change() {
    let job = notify("j", "bb");
    let other = notify("j", "cc");
    let extranonce = notice("set_extranonce", json!(["02", 4]));
    let easy = notice("set_difficulty", json!([EASY]));
    for (case, as_mined, as_relayed) in [
        ("a reused job id", vec![job.clone()], vec![job.clone(), other]),
        ("a stale job", vec![job.clone()], vec![job.clone(), notify("k", "cc")]),
        (
            "an extranonce from the next job",
            vec![job.clone()],
            vec![job.clone(), extranonce.clone()],
        ),
        (
            "an extranonce at once",
            vec![extranonce.clone(), job.clone()],
            vec![job.clone(), extranonce],
        ),
        ("a difficulty at once", vec![easy.clone(), job.clone()], vec![job.clone(), easy.clone()]),
        (
            "the first of two difficulties",
            vec![easy.clone(), job.clone()],
            vec![
                notify("i", "cc"),
                easy.clone(),
                notice("set_difficulty", json!([1024.0])),
                job.clone(),
            ],
        ),
        (
            "a difficulty a job late",
            vec![easy.clone(), job.clone()],
            vec![easy, notify("i", "cc"), notice("set_difficulty", json!([1024.0])), job],
        ),
    ] {
        let (share, header) = mine(&as_mined);
        assert_eq!(session(&as_relayed).share(&share).unwrap().header(), &header, "{case}");
    }
}

#[test]
fn each_line_that_gives_no_share_says_why() {
    let mut session =
        session(&[notice("set_difficulty", json!([1e6])), notify("i", "bb"), notify("j", "bb")]);
    for answer in [json!([21, "job not found"]), json!([2, "Stale", null]), json!({ "code": 23 })] {
        let refusal = line(&json!({ "id": 7, "result": null, "error": answer }));
        assert!(matches!(session.read(Side::Pool, &refusal), Some(Event::Refused(_))));
    }
    for (bytes, error) in [
        (line(&submit("j", 0)), LineError::AboveTarget),
        (line(&submit("never", 0)), LineError::UnknownJob),
        (line(&json!({ "method": "mining.submit", "params": [1] })), LineError::Unparsed),
    ] {
        let event = session.read(Side::Miner, &bytes);
        assert!(matches!(event, Some(Event::Missed { cause, .. }) if cause == error), "{event:?}");
    }
    assert!(matches!(session.read(Side::Miner, b"GET / HTTP/1.1\r\n"), Some(Event::Unparsed)));
}

struct Rig {
    agent: Agent,
    pool: TcpListener,
    folder: tempfile::TempDir,
}

impl Rig {
    fn new(change: impl FnOnce(&mut Config, &mut StratumConfig)) -> Self {
        let pool = TcpListener::bind("127.0.0.1:0").unwrap();
        let folder = tempfile::tempdir().unwrap();
        let mut stratum = StratumConfig::new([(
            "127.0.0.1:0".parse().unwrap(),
            pool.local_addr().unwrap().to_string(),
        )]);
        let mut config = Config::new(network(), SecretKey::from_seed([1; 32]), folder.path());
        config.http = Some("127.0.0.1:0".parse().unwrap());
        config.interval = Duration::from_millis(100);
        change(&mut config, &mut stratum);
        config.stratum = Some(stratum);
        Self { agent: block_on(Agent::start(config)).unwrap(), pool, folder }
    }

    /// Returns the miner's end and the pool's end of a new connection.
    fn connect(&self, first: &[u8]) -> (TcpStream, TcpStream) {
        let mut miner = TcpStream::connect(self.agent.stratum_addresses()[0]).unwrap();
        miner.write_all(first).unwrap();
        let ends = (miner, self.pool.accept().unwrap().0);
        for end in [&ends.0, &ends.1].iter() {
            end.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        }
        ends
    }

    fn metric(&self, name: &str) -> u64 {
        web::metric(
            &format!("http://{}", self.agent.http_address().unwrap()),
            &format!("hashbeat_agent_{name} "),
        )
    }

    fn has_problem(&self, problem: &str) -> bool {
        let health = format!("http://{}/health", self.agent.http_address().unwrap());
        web::get(&health)["problems"].to_string().contains(problem)
    }

    /// Has a new miner submit a share, one byte at a time, and checks that it is forwarded and rebuilt.
    fn assert_relays(&self) {
        let (before, (miner, pool)) = (self.metric("shares_total"), self.connect(b""));
        let opening = [
            json!({ "id": 1, "result": [[], "01", 4] }),
            notice("set_difficulty", json!([EASY])),
            notify("j", &"bb".repeat(16_000)),
        ];
        assert_passes(&pool, &miner, &opening.iter().flat_map(line).collect::<Vec<u8>>());
        for byte in format!("{}\r\n", submit("j", before as u32)).bytes() {
            assert_passes(&miner, &pool, &[byte]);
        }
        wait("the share is rebuilt", || self.metric("shares_total") == before + 1);
    }
}

fn assert_passes(mut from: &TcpStream, mut to: &TcpStream, bytes: &[u8]) {
    let mut received = vec![0; bytes.len()];
    std::thread::scope(|scope| {
        scope.spawn(move || from.write_all(bytes).unwrap());
        to.read_exact(&mut received).unwrap();
    });
    assert!(received == bytes);
}

#[test]
fn junk_and_oversized_lines_pass_unchanged_and_are_counted() {
    for commit in [false, true] {
        let rig = Rig::new(|config, _| config.commit = commit);
        let (miner, pool) = rig.connect(b"");
        let endless = [b"{\"id\":\"".to_vec(), vec![b'x'; 4 << 20], b"\n".to_vec()].concat();
        for junk in [&b"\x16\x03\x01\xff\xfe\n"[..], b"{not json}\n", &endless] {
            assert_passes(&miner, &pool, junk);
            assert_passes(&pool, &miner, junk);
        }
        wait("each is counted", || rig.metric("lines_unparsed_total") == 6);
    }
}

#[test]
fn a_stalled_miner_and_a_failing_disk_hold_up_no_other_miner() {
    let rig = Rig::new(|_, _| {});
    let (_never_reads, mut pool) = rig.connect(b"");
    pool.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
    // The relay stops reading from the pool once the sockets are full, and so buffers nothing.
    let written = (0..4096).take_while(|_| pool.write_all(&[b'x'; 65_536]).is_ok()).count();
    assert!(written < 4096);
    rig.assert_relays();

    let outbox = rig.folder.path().join("outbox");
    wait("a file has taken its place", || {
        _ = std::fs::remove_dir_all(&outbox);
        std::fs::write(&outbox, "").is_ok()
    });
    wait("the disk fails", || rig.metric("disk_failing") == 1);
    assert!(rig.has_problem("cannot be stored"));
    let signed = rig.metric("reports_signed_total");
    rig.assert_relays();
    wait("reports go on", || rig.metric("reports_signed_total") > signed + 1);
    std::fs::remove_file(&outbox).unwrap();
    wait("the waiting reports are stored", || rig.metric("disk_failing") == 0);
    assert!(outbox.read_dir().unwrap().count() > 1);
    assert!(!rig.has_problem("cannot be stored"));
}

#[test]
fn a_share_sent_just_before_hanging_up_reaches_the_pool_and_is_answered() {
    let rig = Rig::new(|_, _| {});
    let (miner, mut pool) = rig.connect(&line(&submit("j", 1)));
    miner.shutdown(Shutdown::Write).unwrap();
    let mut received = Vec::new();
    pool.read_to_end(&mut received).unwrap();
    assert_eq!(received, line(&submit("j", 1)));
    assert_passes(&pool, &miner, b"{\"id\":\"7\",\"result\":true}\n");
}

#[test]
fn the_proxy_protocol_carries_the_miners_address_through() {
    let rig = Rig::new(|_, stratum| (stratum.proxy_in, stratum.proxy_out) = (true, true));
    let (_miner, pool) = rig.connect(
        b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x01\xc0\0\x02\x02\0\x05\x0d\x05{}\n",
    );
    let lines: Vec<String> = BufReader::new(pool).lines().take(2).map(Result::unwrap).collect();
    assert_eq!(lines, ["PROXY TCP4 192.0.2.1 192.0.2.2 5 3333", "{}"]);
}

#[test]
fn set_ups_that_keep_miners_out_or_hide_shares_are_named() {
    let rig = Rig::new(|_, stratum| stratum.proxy_in = true);
    let shows = |problem: &str| wait(problem, || rig.has_problem(problem));
    let mut direct = TcpStream::connect(rig.agent.stratum_addresses()[0]).unwrap();
    direct.write_all(&line(&submit("j", 1))).unwrap();
    shows("did not begin with a PROXY header");
    drop(rig.connect(b"PROXY UNKNOWN\r\n{}\n"));
    shows("before the pool gave any job");

    let mut share = Share::new(blocks(1, UnixTime::now()).remove(0));
    share.target = Some(network().weak_target(share.header.target()));
    rig.agent.submit(&share);
    assert_eq!(rig.metric("shares_too_hard_total"), 0);
    share.target = Some(share.header.target());
    rig.agent.submit(&share);
    shows("merchants see hidden shares");
}

#[test]
fn a_job_that_cannot_be_committed_never_reaches_a_miner_with_a_short_extranonce() {
    let rig = Rig::new(|config, _| config.commit = true);
    let subscribed = line(&json!({ "id": 1, "result": [[], "01", 8] }));
    let (mut miner, mut pool) = rig.connect(b"");
    // Its coinbase is larger than any block. The relay may hang up before all of it is sent.
    _ = pool.write_all(&[subscribed.clone(), line(&notify("j", &"bb".repeat(1_200_000)))].concat());
    let mut received = String::new();
    miner.read_to_string(&mut received).unwrap();
    assert!(!received.contains("notify"));
    let (miner, pool) = rig.connect(b"");
    assert_passes(&pool, &miner, &subscribed);
}

#[test]
#[cfg(unix)]
fn a_log_that_nobody_reads_stalls_no_miner() {
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixStream;

    let (mut log, _unread) = UnixStream::pair().unwrap();
    log.set_nonblocking(true).unwrap();
    while log.write(b"x").is_ok() {}
    log.set_nonblocking(false).unwrap();

    let folder = tempfile::tempdir().unwrap();
    json_of(hashbeat("keygen --out key").current_dir(&folder));
    let [listen, upstream] = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
    let mut agent = hashbeat(&format!(
        "agent --key key --data-dir data --network regtest --stratum-threads 1 \
         --stratum-listen {listen} --stratum-upstream {upstream}"
    ));
    agent.current_dir(&folder).env_clear().stderr(OwnedFd::from(log));
    let _agent = Process::without_log(&mut agent);

    // The relay logs that the pool is down, and then that it is back.
    let mut early = until("the relay listens", || TcpStream::connect(&listen).ok());
    early.set_nonblocking(true).unwrap();
    wait("the miner is turned away", || matches!(early.read(&mut [0]), Ok(0)));
    let pool = TcpListener::bind(upstream).unwrap();
    let mut miner = TcpStream::connect(&listen).unwrap();
    miner.write_all(b"share\n").unwrap();
    pool.set_nonblocking(true).unwrap();
    let (upstream, _) = until("the miner is passed on", || pool.accept().ok());
    upstream.set_nonblocking(false).unwrap();
    assert_eq!(BufReader::new(upstream).lines().next().unwrap().unwrap(), "share");
}

#[test]
fn each_port_has_its_own_upstream_and_its_own_trouble() {
    let other_pool = TcpListener::bind("127.0.0.1:0").unwrap();
    let rig = Rig::new(|_, stratum| {
        let upstreams = [other_pool.local_addr().unwrap().port(), free_port()];
        let listen = stratum.ports[0].0;
        stratum.ports.extend(upstreams.map(|port| (listen, format!("127.0.0.1:{port}"))));
        stratum.threads = 3.try_into().unwrap();
    });
    let [_, second, down] = rig.agent.stratum_addresses() else { panic!() };
    assert_eq!(TcpStream::connect(down).unwrap().read(&mut [0]).unwrap(), 0);
    let miner = TcpStream::connect(second).unwrap();
    assert_passes(&miner, &other_pool.accept().unwrap().0, b"{}\n");
    (0..3).for_each(|_| rig.assert_relays());
    assert_eq!(rig.metric("pool_down"), 1);
}

#[test]
fn the_command_pairs_ports_with_upstreams_in_order() {
    let folder = tempfile::tempdir().unwrap();
    json_of(hashbeat("keygen --out key").current_dir(&folder));
    let pools = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [first, second] = [0, 1].map(|index| pools[index].local_addr().unwrap());
    let [one, two] = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
    let agent = |upstreams: String| {
        let mut command = hashbeat(&format!(
            "agent --key key --data-dir data --network regtest --stratum-listen {one} \
             --stratum-listen {two} --stratum-upstream {upstreams}"
        ));
        command.current_dir(&folder);
        command
    };
    assert_fails(&mut agent(format!("{first}")), "one upstream for each port");
    assert_fails(&mut agent(format!("{two},{second}")), "the relay's own address");
    let mut agent = Process::start(&mut agent(format!("{first},{second}")));
    agent.word_after("reporting on");
    // A closed terminal drops no miner.
    agent.signal("HUP");
    for (port, pool) in [one, two].iter().zip(&pools) {
        let miner = TcpStream::connect(port).unwrap();
        assert_passes(&miner, &pool.accept().unwrap().0, b"{}\n");
    }
    assert!(agent.terminate().success());
}

#[test]
#[cfg(target_os = "linux")]
fn a_pool_that_answers_no_connection_is_down() {
    let socket = block_on(async { tokio::net::TcpSocket::new_v4() }).unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let pool = block_on(async { socket.listen(0) }).unwrap();
    let address = pool.local_addr().unwrap();
    let _fills_its_queue = TcpStream::connect(address).unwrap();
    let rig = Rig::new(|_, stratum| stratum.ports[0].1 = address.to_string());
    let mut miner = TcpStream::connect(rig.agent.stratum_addresses()[0]).unwrap();
    assert_eq!(miner.read(&mut [0]).unwrap(), 0);
    assert!(rig.metric("pool_down") == 1 && rig.has_problem("cannot be reached"));
}

#[test]
fn a_share_that_is_not_rebuilt_shows_in_health_unless_the_pool_refuses_it() {
    let rig = Rig::new(|_, _| {});
    let (miner, pool) = rig.connect(b"");
    let is_shown = || rig.has_problem("could not be rebuilt");
    for result in [false, true] {
        assert_passes(&miner, &pool, &line(&submit("never", 0)));
        wait("it is shown", is_shown);
        assert_passes(&pool, &miner, &line(&json!({ "id": "7", "result": result })));
        wait("the answer counts", || is_shown() == result);
    }
    wait("it is counted", || rig.metric("shares_missed_total") == 1);
    assert!(is_shown() && rig.metric("shares_unknown_job_total") == 2);
}

#[test]
fn every_metric_is_there_from_the_start_at_zero() {
    let rig = Rig::new(|_, _| {});
    let url = format!("http://{}/metrics", rig.agent.http_address().unwrap());
    let text = web::request("GET", &url, &[], "").1;
    let series: Vec<&str> = text.lines().filter(|line| !line.starts_with('#')).collect();
    for declared in text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' ')) {
        assert!(series.iter().any(|line| line.starts_with(declared.0)), "{declared:?}");
    }
    assert!(series.iter().all(|line| line.ends_with(" 0") || line.ends_with(" 0.0")), "{text}");
    for released in [
        "shares_total",
        "shares_unknown_job_total",
        "shares_above_target_total",
        "lines_unparsed_total",
        "reconnects_total",
        "connections_failed_total",
        "connections_without_room_total",
        "reports_signed_total",
        "reports_sent_total",
        "shares_too_hard_total",
        "reports_uncommitted_total",
        "connections_without_proxy_header_total",
        "connections_without_job_total",
        "connections",
        "reports_held",
        "reports_unsent",
        "peers",
        "disk_failing",
        "pool_down",
        "wrong_network",
    ] {
        assert!(series.contains(&&*format!("hashbeat_agent_{released} 0")), "{released}");
    }
}

#[test]
fn a_miner_over_the_limit_is_hung_up_on_until_a_seat_is_free() {
    let rig = Rig::new(|_, stratum| stratum.max_connections = 1.try_into().unwrap());
    let first = rig.connect(b"");
    let mut second = TcpStream::connect(rig.agent.stratum_addresses()[0]).unwrap();
    assert_eq!(second.read(&mut [0]).unwrap(), 0);
    assert_passes(&first.0, &first.1, b"{}\n");
    assert!(rig.metric("connections") == 1 && rig.has_problem("the relay is full"));
    drop(first);
    wait("the seat is free", || rig.metric("connections") == 0);
    rig.assert_relays();
}

#[test]
fn all_that_a_slow_reader_is_sent_arrives_before_the_end() {
    for commit in [false, true] {
        let rig = Rig::new(|config, _| config.commit = commit);
        let (mut miner, mut pool) = rig.connect(b"");
        pool.set_write_timeout(Some(Duration::from_millis(100))).unwrap();
        let block: Vec<u8> = (b'a'..=b'z').cycle().take(65_521).collect();
        let mut sent = Vec::new();
        while let Ok(written) = pool.write(&block) {
            sent.extend_from_slice(&block[..written]);
        }
        pool.shutdown(Shutdown::Write).unwrap();
        let mut received = Vec::new();
        miner.read_to_end(&mut received).unwrap();
        assert!(received == sent);
    }
}

#[test]
fn a_miner_that_never_reads_loses_its_place_once_the_pool_has_reset_it() {
    let rig = Rig::new(|_, _| {});
    let (mut miner, mut pool) = rig.connect(b"");
    pool.set_write_timeout(Some(Duration::from_millis(100))).unwrap();
    while pool.write(&[b'a'; 65_536]).is_ok() {}
    // A socket that is closed with bytes unread sends a reset.
    miner.write_all(b"{}\n").unwrap();
    pool.peek(&mut [0]).unwrap();
    assert_eq!(rig.metric("connections"), 1);
    drop(pool);
    wait("the place is free", || rig.metric("connections") == 0);
}
