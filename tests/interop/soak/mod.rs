//! The whole system for twenty minutes. `scripts/soak` runs it.

use std::process::Command;
use std::time::{Duration, Instant};

use crate::peers::{Core, SHARE_DIFFICULTY};
use crate::support::process::{Process, free_port, json_of, resident};
use crate::support::{until, wait, web};
use crate::tap::{Counts, Tap};

struct Daemon {
    command: Command,
    process: Option<Process>,
}

impl Daemon {
    fn start(mut command: Command) -> Self {
        Self { process: Some(Process::start(&mut command)), command }
    }

    fn kill_and_restart(&mut self) {
        self.process = None;
        self.process.insert(Process::start(&mut self.command)).word_after("INFO");
    }

    fn megabytes(&self) -> f64 {
        resident(self.process.as_ref().unwrap().child.id()) / 1e6
    }
}

#[test]
#[ignore = "takes twenty minutes"]
fn everything_runs_through_kills_and_ends_in_agreement() {
    let length = Duration::from_secs(
        std::env::var("SOAK_SECONDS").map_or(1200, |seconds| seconds.parse().unwrap()),
    );
    let core = Core::start("signet", "");
    let pools = ["para", "foundation"].map(|name| core.pool(name));
    let taps = [0, 1].map(|index| Tap::before(pools[index].1));
    let relay = format!("/ip4/127.0.0.1/tcp/{}", free_port());
    let stratum = [(); 2].map(|()| free_port());
    let apis = [(); 2].map(|()| free_port());

    let mut daemons = vec![Daemon::start(
        core.hashbeat(&format!("relay --data-dir relay --network signet/64 --listen {relay}")),
    )];
    for index in 0..2 {
        let common = format!("--network signet/64 --peer {relay}");
        json_of(&mut core.in_folder(&format!("keygen --out key{index}")));
        let relaying = format!(
            "--stratum-listen 127.0.0.1:{} --stratum-upstream 127.0.0.1:{}",
            stratum[index], taps[index].port
        );
        daemons.push(Daemon::start(core.in_folder(&format!("agent --key key{index} --data-dir agent{index} {common} --interval 1 --commit {relaying}"))));
        daemons.push(Daemon::start(core.hashbeat(&format!(
            "subscribe --data-dir subscriber{index} {common} --http 127.0.0.1:{}",
            apis[index]
        ))));
    }
    let miner = |index: usize| {
        wait("the sidecar listens", || {
            std::net::TcpStream::connect(("127.0.0.1", stratum[index])).is_ok()
        });
        core.miner(&format!("127.0.0.1:{}", stratum[index]), "--throttle 500K")
    };
    let mut miners = [0, 1].map(miner);
    // Returns the next block's height, and the pools' counts by then.
    let at_next_block = || {
        let before = core.height();
        (
            until("a block comes", || Some(core.height()).filter(|height| *height > before)),
            taps.each_ref().map(Tap::counts),
        )
    };
    at_next_block();
    let ((first, before), started) = (at_next_block(), Instant::now());
    let run_until =
        |part: f64| std::thread::sleep(length.mul_f64(part).saturating_sub(started.elapsed()));

    for turn in 0..10_u8 {
        run_until(0.04 * f64::from(turn + 1));
        let index = usize::from(turn % 5);
        daemons[index].kill_and_restart();
        if index % 2 == 1 {
            miners[index / 2] = miner(index / 2);
        }
    }
    run_until(0.7);
    let settled: Vec<f64> = daemons.iter().map(Daemon::megabytes).collect();
    run_until(1.0);
    at_next_block();
    drop(miners);
    let last = core.height();
    let after = taps.each_ref().map(Tap::counts);
    let since = |count: fn(&Counts) -> u64| {
        after.iter().map(count).sum::<u64>() - before.iter().map(count).sum::<u64>()
    };
    let accepted = since(|counts| counts.accepted);
    let stale = since(|counts| counts.stale);
    let weak = since(|counts| counts.weak);

    // A subscriber that is a block behind would answer for another window.
    for port in apis {
        let status = format!("http://127.0.0.1:{port}/v1/status");
        wait("the last block is known", || web::get(&status)["height"] == last);
    }
    let estimate = until("the subscribers agree", || {
        let [a, b] = apis.map(|port| {
            web::get(&format!("http://127.0.0.1:{port}/v1/hashrate?window={}", last - first))
        });
        (a["shares"].is_u64()
            && ["shares", "reports", "blocks_found"].iter().all(|total| a[total] == b[total]))
        .then_some(a)
    });
    let number = |name: &str| estimate[name].as_f64().unwrap();
    let by_shares = accepted as f64 * SHARE_DIFFICULTY * 2f64.powi(32) / number("seconds");
    let finally: Vec<f64> = daemons.iter().map(Daemon::megabytes).collect();
    println!(
        "both subscribers: {estimate}\nthe pools accepted {accepted} shares: {by_shares:.0} H/s"
    );
    println!(
        "MB of relay, agent, subscriber, agent, subscriber\n  at 70%: {settled:.1?}\n  at the end: {finally:.1?}"
    );
    println!("they refused {stale} as stale; {weak} of all were weak shares");
    // Each of four kills loses a second of one pool's shares, and the ends are a moment apart.
    assert!((-60.0..=15.0).contains(&(number("shares") - weak as f64)));
    assert!(number("low") <= by_shares && by_shares <= number("high"));
    assert!(settled.iter().zip(&finally).all(|(before, after)| *after <= 1.15 * before));
    assert!(taps.iter().all(|tap| tap.counts().refused.is_empty()));
}
