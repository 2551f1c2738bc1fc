//! What finished orders cost, and what the total acceptable loss adds to a release.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use hashbeat_subscriber::live::{Config, Subscriber, Webhook};
use hashbeat_verifier::{Header, Secret, UnixTime};
use rustix::time::{ClockId, clock_gettime};
use serde_json::{Value, json};

use crate::invoices::{extend, full_blocks};
use crate::support::chain::{address, blocks, paying, source_of, start_node};
use crate::support::process::resident;
use crate::support::web::{self, Shop};
use crate::support::{block_on, wait};
use crate::{config_of, target, url};

/// The argument that makes this program measure one store, so that its memory is its own.
pub(crate) const NODE: &str = "finished-orders-node";
const IDLE: Duration = Duration::from_secs(10);

/// Copies orders 1 and 2, each with all its rows, until there are `?1`. The log keeps 500,000 events.
const MULTIPLY: [&str; 8] = [
    "CREATE TEMP TABLE copies AS WITH RECURSIVE numbers (n) AS (SELECT 3 UNION ALL SELECT n + 1
        FROM numbers WHERE n < ?1) SELECT n, 1 + n % 2 AS number, 'inv-' || lower(hex(randomblob(12)))
        AS name, randomblob(32) AS hash FROM numbers",
    "INSERT INTO orders SELECT n, name, name, finished_ms, archived_at, replace(body, id, name)
        FROM copies JOIN orders USING (number)",
    "INSERT INTO transactions SELECT hash, facts
        FROM copies JOIN parts USING (number) JOIN transactions USING (txid)",
    "INSERT INTO credits SELECT hash, 0, name, 1 FROM copies JOIN parts USING (number)",
    "INSERT INTO parts SELECT hash, n FROM copies JOIN parts USING (number)",
    "INSERT INTO expired_addresses SELECT random() >> 16, n
        FROM copies JOIN expired_addresses USING (number)",
    "INSERT INTO listing SELECT n, name, kind, state, created_ms FROM copies JOIN listing USING (number)",
    "INSERT INTO events SELECT NULL, name, name, name, is_release, is_owed, time_ms, body
        FROM copies, (SELECT * FROM events WHERE is_release) WHERE n < 499000",
];

/// Returns the CPU time of this process, with that of the threads that have ended.
fn cpu_seconds() -> f64 {
    Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap().as_secs_f64()
}

fn invoice(node: &Subscriber, index: u32, mut terms: Value) {
    (terms["address"], terms["amount_sat"]) = (json!(address(index)), 1000.into());
    assert_eq!(web::post(&url(node, "invoices"), &terms).0, 200);
}

/// Returns the chain that ends at `time`, after giving it to a source. It has one buried payment.
fn history(config: &Config, time: UnixTime) -> Vec<Header> {
    let (source, chain) = (source_of(config), blocks(260, time));
    for (height, header) in chain.iter().enumerate() {
        let paid = (height == 140).then(|| source.prepare(paying(u32::MAX, &[(900_000, 1000)])));
        source.add(header.clone(), Vec::from_iter(paid));
    }
    chain
}

/// Makes a store of `count` finished invoices, of which half were released and half have expired.
fn seed(count: u32, time: UnixTime) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let config = config_of(folder.path());
    let node = start_node(config.clone(), &history(&config, time));
    invoice(&node, 900_000, json!({ "count_earlier": true }));
    invoice(&node, 900_001, json!({ "expires_in": 1 }));
    wait("both are finished", || web::get(&url(&node, "status"))["open_orders"] == 0);
    block_on(node.stop());
    let mut store = rusqlite::Connection::open(folder.path().join("hashbeat.sqlite")).unwrap();
    store.execute_batch("PRAGMA journal_mode = OFF; PRAGMA cache_size = -1000000").unwrap();
    let transaction = store.transaction().unwrap();
    transaction.execute(MULTIPLY[0], [count]).unwrap();
    MULTIPLY[1..].iter().for_each(|sql| transaction.execute_batch(sql).unwrap());
    transaction.commit().unwrap();
    folder
}

/// Prints the seconds to start, the idle CPU, the bytes of memory and the seconds of a full block.
pub(crate) fn measure(folder: &Path, time: UnixTime, count: u64) {
    let config = config_of(folder);
    let mut chain = history(&config, time);
    let timed_start = |_| {
        let started = Instant::now();
        let node = start_node(config.clone(), &[]);
        assert_eq!(web::get(&url(&node, "status"))["invoices"], count);
        let seconds = started.elapsed().as_secs_f64();
        block_on(node.stop());
        seconds
    };
    let start = (0..10).map(timed_start).fold(f64::MAX, f64::min);
    let (node, source, pid) =
        (start_node(config.clone(), &[]), source_of(&config), std::process::id());
    (0..300).for_each(|index| invoice(&node, index, json!({})));
    let before = cpu_seconds();
    std::thread::sleep(IDLE);
    let (idle, memory) = ((cpu_seconds() - before) / IDLE.as_secs_f64(), resident(pid));
    let timed_block = |transactions| {
        let started = Instant::now();
        extend(&node, &source, &mut chain, transactions);
        started.elapsed().as_secs_f64()
    };
    let block = full_blocks().into_iter().map(timed_block).fold(f64::MAX, f64::min);
    wait("every payment is found", || web::get(&url(&node, "invoices?state=unseen"))["total"] == 0);
    println!("{}", json!([start, idle, memory, block]));
}

pub(crate) fn finished() -> Vec<bool> {
    let time = UnixTime::now();
    let stores = [5000, 1_000_000].map(|count| (seed(count, time), count));
    let [few, many] = stores.map(|(folder, count)| -> [f64; 4] {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command
            .arg(NODE)
            .arg(folder.path())
            .args([time.to_millis().to_string(), count.to_string()]);
        let output = command.stderr(std::process::Stdio::inherit()).output().unwrap();
        serde_json::from_slice(&output.stdout).unwrap()
    });
    let figures = [
        ("the time to start", 1e3, "ms"),
        ("idle CPU", 1e2, "% of a core"),
        ("memory", 1e-6, "MB"),
        ("a full block's time", 1e3, "ms"),
    ];
    let compare = |(index, (what, scale, unit)): (usize, (&str, f64, &str))| {
        target(
            &format!("{what} with a million finished orders over that with 5,000"),
            many[index] / few[index],
            ..=1.5,
            format!("{:.2} {unit} against {:.2}", scale * many[index], scale * few[index]),
        )
    };
    figures.into_iter().enumerate().map(compare).collect()
}

/// Returns the CPU seconds from the first of 200 payments, five to a block, to the last webhook.
fn release_200(total: Option<f64>) -> f64 {
    let (folder, shop) = (tempfile::tempdir().unwrap(), Shop::open());
    let mut config = config_of(folder.path());
    let webhook = Webhook::new(&shop.url, Secret::new(Shop::SECRET)).only(["invoice.release"]);
    (config.webhooks, config.total_acceptable_loss) = (vec![webhook], total);
    let mut chain = blocks(260, UnixTime::now() - Duration::from_secs(600));
    let (source, node) = (source_of(&config), start_node(config, &chain));
    (0..200).for_each(|index| invoice(&node, index, json!({})));
    let before = cpu_seconds();
    for round in 0..60 {
        let paid = Vec::from_iter((5 * round..200).take(5).map(|index| (index, 1000)));
        extend(&node, &source, &mut chain, vec![paying(round, &paid)]);
        // Each block gets a review of its own.
        std::thread::sleep(Duration::from_millis(110));
    }
    wait("all are delivered", || shop.inbox.lock().received.len() == 200);
    cpu_seconds() - before
}

pub(crate) fn total_loss() -> Vec<bool> {
    // This total is a tenth of what the limit allows one order, so it is what holds each of them.
    let [without, with] = [None, Some(0.1)].map(release_200);
    vec![target(
        "the CPU to release 200 orders with a total acceptable loss over that without",
        with / without,
        ..=2.0,
        format!("{:.0} ms against {:.0}", 1e3 * with, 1e3 * without),
    )]
}
