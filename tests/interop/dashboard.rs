//! The dashboard in Chromium.

use std::time::Duration;

use hashbeat_subscriber::live::{Subscriber, WatchRequest};
use hashbeat_verifier::http::Server;
use hashbeat_verifier::{Header, Network, Secret, UnixTime};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::browser::Browser;
use crate::peers::Core;
use crate::support::chain::{
    ORIGIN, address, block, blocks, connect, node_config, source_of, start_node,
};
use crate::support::process::{Process, hashbeat};
use crate::support::rootstock::{Share, endpoint, merge_mine_each};
use crate::support::{block_on, wait, web};

/// Each pool's name, its part of the hash power, and whether it merge-mines.
const POOLS: [(&str, f64, bool); 6] = [
    ("Pool A", 0.30, false),
    ("Pool B", 0.25, true),
    ("Pool C", 0.15, true),
    ("Pool D", 0.13, false),
    ("Pool E", 0.10, true),
    ("Pool F", 0.07, false),
];
const PAID_AT: usize = 150;

/// A block's second and pool, and those of each merge-mined share on it.
type Round = (u64, usize, Vec<(u64, usize)>);

/// A shop's node on a simulated chain at Bitcoin's pace, with about 40 merge-mined shares a block.
struct Shop {
    _node: Subscriber,
    chain: Vec<Header>,
    url: String,
    invoice: String,
    _rootstock: Server,
    _folder: tempfile::TempDir,
}

impl Shop {
    /// Has an invoice paid `depth` blocks ago. From then on the `leaver` mines elsewhere.
    fn new(depth: usize, leaver: Option<usize>) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(2);
        // Every 7 s a pool may find a share, and one share in 85 is a block.
        let mut rounds: Vec<Round> = vec![(0, 0, Vec::new())];
        let mut now = 0;
        while rounds.len() < PAID_AT + depth || now < rounds[rounds.len() - 1].0 + 90 {
            now += 7;
            let mut draw: f64 = random.random();
            let is_drawn = |(_, part, _): &(&str, f64, bool)| {
                draw -= part;
                draw < 0.0
            };
            let pool = POOLS.iter().position(is_drawn).unwrap_or(0);
            if rounds.len() >= PAID_AT && Some(pool) == leaver {
                continue;
            }
            rounds.last_mut().unwrap().2.extend(POOLS[pool].2.then_some((now, pool)));
            if random.random_range(0..85) == 0 && rounds.len() < PAID_AT + depth {
                rounds.push((now, pool, Vec::new()));
            }
        }
        let start = UnixTime::now() - Duration::from_secs(now);
        let at = |seconds: u64| start + Duration::from_secs(seconds);
        let mut chain: Vec<Header> = Vec::new();
        for (time, ..) in &rounds {
            chain.push(block(chain.last().map_or(ORIGIN, Header::id), 0, at(*time)));
        }
        let shares = chain.iter().zip(&rounds).flat_map(|(parent, (.., shares))| {
            let share = move |(index, (time, pool)): (u32, &(u64, usize))| Share {
                parent,
                index,
                time: at(*time),
                miner: *pool as u8,
            };
            (0..).zip(shares).map(share)
        });
        let rootstock = block_on(endpoint(&merge_mine_each(shares, 3)).serve()).unwrap();

        let folder = tempfile::tempdir().unwrap();
        let mut config = node_config(folder.path(), &[]);
        config.http = Some("127.0.0.1:0".parse().unwrap());
        config.rootstock = vec![Secret::new(format!("http://{}", rootstock.address()))];
        config.rootstock_calls = 1_000_000;
        let list = (0_u8..).zip(POOLS).map(|(index, (name, ..))| {
            json!({ "name": name, "tags": [name], "rootstock": [format!("0x{}", hex::encode([index; 20]))] })
        });
        config.pools.add_json(&json!(Vec::from_iter(list)).to_string(), Network::BITCOIN).unwrap();
        let (source, node) = (source_of(&config), start_node(config, &chain[..1]));
        let url = format!("http://{}", node.http_address().unwrap());
        // An invoice can be made only while the tip is recent.
        let first =
            chain.iter().position(|one| at(now).since(one.time()).as_secs() < 7000).unwrap();
        assert!(first < PAID_AT);
        let mut invoice = String::new();
        for (height, (header, (_, pool, _))) in chain.iter().zip(&rounds).enumerate().skip(1) {
            let mut transaction = coinbase(POOLS[*pool].0);
            let mut txids = vec![source.prepare(transaction.clone())];
            if height == PAID_AT {
                let order =
                    json!({ "address": address(1), "amount_sat": 250_000, "label": "Order 42" });
                invoice = web::post(&format!("{url}/v1/invoices"), &order).1["id"]
                    .as_str()
                    .unwrap()
                    .into();
                transaction.input[0].previous_output.vout = 0;
                transaction.output[0].script_pubkey = address(1).script_pubkey();
                transaction.output[0].value = bitcoin::Amount::from_sat(250_000);
                txids.push(source.prepare(transaction));
            }
            connect(&node, &source, header, &txids);
        }
        wait("Rootstock is read", || {
            let status = web::get(&format!("{url}/v1/status"));
            status["rootstock"]["whole"] == true && status["healthy"] == true
        });
        Self { _node: node, chain, url, invoice, _rootstock: rootstock, _folder: folder }
    }

    /// Returns what is seen, unseen and missing of a pool.
    fn power_of(&self, name: &str) -> [f64; 3] {
        let route = format!("{}/v1/blocks/{}/evidence", self.url, self.chain[PAID_AT].id());
        let evidence = web::get(&route);
        let pools = evidence["power"]["pools"].as_array().unwrap();
        let pool = pools.iter().find(|pool| pool["name"] == name).unwrap();
        ["seen", "unseen", "missing"].map(|part| pool[part].as_f64().unwrap())
    }
}

fn coinbase(tag: &str) -> bitcoin::Transaction {
    let mut coinbase =
        bitcoin::constants::genesis_block(bitcoin::Network::Bitcoin).txdata.remove(0);
    coinbase.input[0].script_sig = tag.as_bytes().to_vec().into();
    coinbase
}

/// Writes the page to the folder `HASHBEAT_PICTURES`, if that is set. The README's is from here.
fn keep_pictures(browser: &Browser, name: &str) {
    let Some(folder) = std::env::var_os("HASHBEAT_PICTURES") else { return };
    for (suffix, width, height) in [("", 1100, 975), ("-phone", 375, 2200)] {
        let path = std::path::Path::new(&folder).join(format!("{name}{suffix}.png"));
        std::fs::write(path, browser.picture(width, height)).unwrap();
    }
}

#[test]
fn an_invoices_own_address_shows_its_release_and_the_evidence_by_keyboard() {
    let (shop, browser) = (Shop::new(7, None), Browser::open());
    browser.visit(&shop.url);
    browser.wait_for("invoices", "250,000 of 250,000 sat");
    let is_on_it = |_: &u32| {
        browser.press('\u{e004}');
        browser.evaluate("document.activeElement.textContent") == "Order 42"
    };
    (0..10).find(is_on_it).expect("the tab key reaches the invoice");
    browser.press('\u{e007}');
    browser.wait_for("headline", "Safe to ship");
    assert_eq!(browser.evaluate("location.search"), format!("?invoice={}", shop.invoice));
    browser.wait_for("power", "0% missing");
    browser.wait_for("risk", "Your limit, 0.1%");
    browser.wait_for("details", "standard basis decides");
    assert_eq!(browser.evaluate("document.getElementById('details').checkVisibility()"), false);
    assert_eq!(browser.evaluate("document.querySelectorAll('#risk .mark').length"), 7);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), 375);
    let [seen, _, missing] = shop.power_of("Pool B");
    assert!((0.18..0.32).contains(&seen) && missing == 0.0, "{seen} {missing}");
    assert!(matches!(shop.power_of("Pool A"), [0.0, 0.2..0.4, 0.0]));
    keep_pictures(&browser, "dashboard");
}

#[test]
fn a_pool_that_left_is_shown_as_missing() {
    let (shop, browser) = (Shop::new(5, Some(1)), Browser::open());
    browser.visit(&format!("{}/?invoice={}", shop.url, shop.invoice));
    browser.wait_for("headline", "Do not ship yet");
    let [seen, _, missing] = shop.power_of("Pool B");
    assert!(seen < 0.01 && missing > 0.18, "{seen} {missing}");
    browser.wait_for("power", &format!("{:.0}% missing", 100.0 * missing));
    keep_pictures(&browser, "held");
}

#[test]
fn a_rival_branch_that_bitcoin_core_knows_is_drawn() {
    let [core, rival] = [(); 2].map(|()| Core::start("regtest", ""));
    core.mine_history(130);
    rival.take_from(&core, "submitblock", 1..=130);
    let txid = core.spend(1, 1000);
    core.mine(3);
    rival.mine(2);
    core.take_from(&rival, "submitblock", 131..=132);
    let subscriber = Process::start(
        &mut core.hashbeat("subscribe --data-dir data --network regtest --http 127.0.0.1:0"),
    );
    let browser = Browser::open();
    browser.visit(&format!("{}/?payment={txid}", subscriber.word_after("serving HTTP on ")));
    browser.wait_for("payment", "rival branch");
    browser.wait_for("chain", "from block 130 has 2 blocks, against 3 on the best chain");
    browser.wait_for("chain", "payment");
    assert_eq!(browser.evaluate("document.querySelectorAll('#chain .rival').length"), 2);
    keep_pictures(&browser, "rival");
}

#[test]
fn it_answers_on_a_phone_in_both_themes_and_outside_text_stays_text() {
    const MARKUP: &str = "<img src=x onerror=alert(1)>";
    let folder = tempfile::tempdir().unwrap();
    let chain = blocks(300, UnixTime::now());
    let txid = crate::support::chain::txid();
    let mut config = node_config(folder.path(), &[]);
    config.http = Some("127.0.0.1:0".parse().unwrap());
    config.token = Some(Secret::new("sesame"));
    config
        .pools
        .add_json(
            &json!([{ "name": format!("{MARKUP}\u{1b}[2J"), "tags": ["/evil/"] }]).to_string(),
            Network::BITCOIN,
        )
        .unwrap();
    let (source, node) = (source_of(&config), start_node(config, &chain[..290]));
    for (height, header) in chain.iter().enumerate().skip(290) {
        let coinbase = coinbase(["/evil/", "\u{1b}[2J<script>alert(2)</script>"][height % 2]);
        let mut txids = vec![source.prepare(coinbase)];
        txids.extend((height == 290).then_some(txid));
        connect(&node, &source, header, &txids);
    }

    let browser = Browser::open();
    let address = node.http_address().unwrap();
    browser.visit(&format!("http://{address}/"));
    browser.wait_for("status", "token");
    browser.enter("#token", "sesame");
    browser.wait_for("pools", MARKUP);
    browser.wait_for("blocks", "<script>alert(2)</script>");
    browser.wait_for("chart", "Last 120 blocks");
    browser.enter("#txid", &txid.to_string());
    browser.wait_for("payment", "After 10 confirmations");

    assert_eq!(browser.evaluate("location.search"), format!("?payment={txid}"));
    browser.wait_for("power", "blocks alone");
    browser.wait_for("watches", "None yet");
    let mut unseen = WatchRequest::new("ab".repeat(32).parse().unwrap());
    unseen.label = Some(MARKUP.into());
    for order in [WatchRequest::new(txid), unseen] {
        node.watch(&order).unwrap();
    }
    browser.wait_for("watches", MARKUP);
    browser.wait_for("watches", "10 confirmations");
    browser.evaluate("document.querySelector('#watches a[href^=\"?payment=abab\"]').click()");
    browser.wait_for("payment", "unseen");
    browser.wait_for("risk", "once a block holds");
    browser.visit(&format!("http://{address}/?payment={txid}"));
    browser.wait_for("headline", "Safe to ship");
    browser.wait_for("watches", MARKUP);
    browser.wait_for("chart", "Last 120 blocks");
    assert_eq!(browser.evaluate("document.querySelectorAll('main img, main script').length"), 0);
    assert_eq!(browser.evaluate("document.querySelectorAll('#chart polyline').length"), 1);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), 375);
    assert_eq!(browser.evaluate("performance.getEntriesByType('resource').every((file) => file.name.startsWith(location.origin))"), true);
    let background = |value: &str| {
        let features = json!({ "features": [{ "name": "prefers-color-scheme", "value": value }] });
        browser.command("Emulation.setEmulatedMedia", features);
        browser.evaluate("getComputedStyle(document.body).backgroundColor")
    };
    assert_eq!(
        [background("light"), background("dark")],
        ["rgb(245, 244, 240)", "rgb(20, 21, 23)"]
    );

    std::fs::write(folder.path().join("token"), "sesame").unwrap();
    let listing = hashbeat(&format!("pools --http {address} --token-file token"))
        .current_dir(&folder)
        .output()
        .unwrap()
        .stdout;
    assert!(String::from_utf8_lossy(&listing).contains(MARKUP) && !listing.contains(&0x1b));

    block_on(node.stop());
    browser.wait_for("headline", "no answer");
    browser.wait_for("payment", "Unknown");
    browser.wait_for("watches", "Unknown");
}
