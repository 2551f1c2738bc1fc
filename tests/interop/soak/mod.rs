//! The whole system for twenty minutes. `scripts/soak` runs it.
//!
//! One pool's agent is a Stratum relay, and the other's reads a capture. One subscriber has Core's
//! RPC, and the other only a peer-to-peer link. Both read Rootstock, and have a shop.

mod buyer;
mod daemon;
mod merged;

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbeat_subscriber::stand_in::Rskj;

use self::daemon::Daemon;
use crate::peers::{Core, SHARE_DIFFICULTY};
use crate::support::process::{free_port, json_of};
use crate::support::web::{self, Shop};
use crate::support::{block_on, until, wait};
use crate::tap::{Counts, Tap};

/// The order of the daemons, each with its bound on memory in MB.
const DAEMONS: [(&str, f64); 5] = [
    ("gossip relay", 100.0),
    ("agent as a Stratum relay", 50.0),
    ("agent on a capture", 50.0),
    ("subscriber on RPC", 100.0),
    ("subscriber on peers", 100.0),
];
const STRATUM_RELAY: usize = 1;
const CAPTURE: usize = 2;

#[test]
#[ignore = "takes twenty minutes"]
fn everything_runs_through_kills_and_ends_in_agreement() {
    let length = Duration::from_secs(
        std::env::var("SOAK_SECONDS").map_or(1200, |seconds| seconds.parse().unwrap()),
    );
    let (core, bitcoin_peer) = Core::listening("signet", "");
    let pools = ["para", "foundation"].map(|name| core.pool(name));
    let taps = [0, 1].map(|index| Tap::before(pools[index].1));
    let rskj = Rskj::default();
    let rootstock = block_on(rskj.serve()).unwrap();
    let shops = [(); 2].map(|()| Shop::open());
    let apis = [(); 2].map(|()| format!("http://127.0.0.1:{}", free_port()));
    let stratum = [free_port(), taps[1].port];
    std::fs::write(core.folder.path().join("secret"), Shop::SECRET).unwrap();

    let relay = format!("/ip4/127.0.0.1/tcp/{}", free_port());
    let common = format!("--network signet/64 --peer {relay}");
    let agent = |index: usize, input: String| {
        json_of(&mut core.in_folder(&format!("keygen --out key{index}")));
        let own = format!("--key key{index} --data-dir agent{index} --interval 1");
        core.in_folder(&format!("agent {own} {common} {input}"))
    };
    let subscribe = |index: usize| {
        format!(
            "subscribe --data-dir subscriber{index} {common} --http {} --webhook {} \
             --webhook-secret-file secret --rootstock http://{} --rootstock-calls 1000000",
            apis[index].trim_start_matches("http://"),
            shops[index].url,
            rootstock.address()
        )
    };
    let relaying = format!(
        "--commit --stratum-listen 127.0.0.1:{} --stratum-upstream 127.0.0.1:{}",
        stratum[0], taps[0].port
    );
    let peering = format!("--bitcoin-peer {bitcoin_peer} --signet-challenge 51");
    let mut daemons = [
        (
            core.hashbeat(&format!("relay --data-dir relay --network signet/64 --listen {relay}")),
            None,
        ),
        (agent(0, relaying), None),
        (agent(1, format!("--capture - --capture-port {}", stratum[1])), Some(stratum[1])),
        (core.hashbeat(&subscribe(0)), None),
        (core.in_folder(&format!("{} {peering}", subscribe(1))), None),
    ]
    .map(|(command, captures)| Daemon::start(command, captures));
    let miner = |index: usize| {
        wait("the port is open", || {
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

    let mut restarts = Vec::new();
    let (settled, orders, merged) = std::thread::scope(|scope| {
        // The threads end when this is dropped, by a panic too.
        let running = Arc::new(());
        let [mining, buying] = [(); 2].map(|()| Arc::downgrade(&running));
        let (core, rskj, apis) = (&core, &rskj, &apis);
        let merged = scope.spawn(move || merged::mine(core, rskj, || mining.strong_count() > 0));
        let is_open = move || buying.strong_count() > 0 && started.elapsed() < length.mul_f64(0.85);
        let orders = scope.spawn(move || buyer::shop(core, apis, is_open));

        // The second round comes among the first payments, once a coinbase is mature.
        for round in [0.04, 0.38] {
            for (index, daemon) in daemons.iter_mut().enumerate() {
                run_until(round + 0.04 * index as f64);
                let submitted = taps[1].shares().len();
                daemon.kill_and_restart();
                match index {
                    STRATUM_RELAY => miners[0] = miner(0),
                    CAPTURE => restarts.push((submitted, taps[1].counts().jobs)),
                    _ => {}
                }
            }
        }
        run_until(0.7);
        let settled = daemons.each_ref().map(Daemon::megabytes);
        run_until(1.0);
        let orders = orders.join().unwrap();
        orders
            .iter()
            .zip(&shops)
            .for_each(|(orders, shop)| orders.assert_each_is_released_once(shop));
        at_next_block();
        drop((miners, running));
        (settled, orders, merged.join().unwrap())
    });
    let last = core.height();
    let after = taps.each_ref().map(Tap::counts);
    let since = |count: fn(&Counts) -> u64| {
        after.iter().map(count).sum::<u64>() - before.iter().map(count).sum::<u64>()
    };
    let accepted = since(|counts| counts.accepted);
    let stale = since(|counts| counts.stale);
    let weak = since(|counts| counts.weak);
    // After a restart, a capture cannot rebuild the shares on jobs from before it.
    let shares = taps[1].shares();
    let on_old_jobs = restarts.iter().flat_map(|(submitted, jobs)| {
        shares[*submitted..].iter().filter(|share| share.weak.is_some() && share.job < *jobs)
    });
    let on_old_jobs = on_old_jobs.count() as u64;
    let merged = merged::count_on(&core, first..last, &merged);

    // A subscriber that is a block behind would answer for another window.
    let ask =
        |api: &String, route: &str| web::get(&format!("{api}/v1/{route}?window={}", last - first));
    for api in &apis {
        wait("the last block is known", || web::get(&format!("{api}/v1/status"))["height"] == last);
    }
    let estimate = until("the subscribers agree", || {
        let [a, b] = apis.each_ref().map(|api| ask(api, "hashrate"));
        (a["shares"].is_u64()
            && ["shares", "reports", "blocks_found"].iter().all(|total| a[total] == b[total]))
        .then_some(a)
    });
    let number = |name: &str| estimate[name].as_f64().unwrap();
    let by_shares = accepted as f64 * SHARE_DIFFICULTY * 2f64.powi(32) / number("seconds");
    println!("both subscribers: {estimate}");
    println!("the pools accepted {accepted} shares: {by_shares:.0} H/s");
    println!("they refused {stale} as stale; {weak} of all were weak shares");
    println!("{on_old_jobs} of those were on jobs from before the capture's restarts");
    println!("{merged} shares were merge-mined");
    println!(
        "{} invoices were paid, and {} underpaid",
        orders[0].paid.len(),
        orders[0].short.len()
    );
    let memory = daemons.each_ref().map(|daemon| (daemon.megabytes(), daemon.peak_megabytes()));
    for ((name, _), (settled, (end, peak))) in DAEMONS.iter().zip(settled.iter().zip(memory)) {
        println!("{name}: {settled:.1} MB at 70%, {end:.1} at the end, at most {peak:.1}");
    }

    for api in &apis {
        wait("each merged share counts once", || {
            let pools = ask(api, "pools")["merged"].take();
            let counts =
                pools.as_array().into_iter().flatten().map(|pool| pool["headers"].as_u64());
            counts.sum::<Option<u64>>() == Some(merged)
        });
    }
    // Each of four kills loses a second of one pool's shares, and the ends are a moment apart.
    assert!((-60.0..=15.0).contains(&(number("shares") - (weak - on_old_jobs) as f64)));
    assert!(number("low") <= by_shares && by_shares <= number("high"));
    for ((name, bound), (settled, (end, peak))) in DAEMONS.iter().zip(settled.iter().zip(memory)) {
        assert!(end <= 1.15 * settled && peak <= *bound, "{name}");
    }
    assert!(taps.iter().all(|tap| tap.counts().refused.is_empty()));
    assert_eq!(after[1].connections, before[1].connections, "the capture's miner was dropped");
}
