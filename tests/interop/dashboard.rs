//! The dashboard in headless Chromium, driven through ChromeDriver.

use std::process::Command;

use hashbeat_subscriber::live::{NewBlock, Order};
use hashbeat_verifier::Secret;
use hashbeat_verifier::{Network, UnixTime};
use serde_json::{Value, json};

use crate::support::chain::{blocks, node_config, start_node};
use crate::support::process::{Process, free_port, hashbeat};
use crate::support::{wait, web};

struct Browser {
    session: String,
    _driver: Process,
}

impl Browser {
    fn open() -> Self {
        let port = free_port();
        let driver = Process::start(Command::new("chromedriver").arg(format!("--port={port}")));
        let url = format!("http://127.0.0.1:{port}");
        wait("ChromeDriver is ready", || {
            web::get(&format!("{url}/status"))["value"]["ready"] == true
        });
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
        ];
        flags.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        // Chromium's sandbox does not start as root.
        flags.extend(
            (std::os::unix::fs::MetadataExt::uid(&std::fs::metadata("/proc/self").unwrap()) == 0)
                .then_some("--no-sandbox"),
        );
        let phone = json!({ "args": flags, "mobileEmulation": { "deviceMetrics": { "width": 375, "height": 700 } } });
        let (_, answer) = web::post(
            &format!("{url}/session"),
            &json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": phone } } }),
        );
        Self {
            session: format!(
                "{url}/session/{}",
                answer["value"]["sessionId"].as_str().expect("a session")
            ),
            _driver: driver,
        }
    }

    fn send(&self, path: &str, body: Value) -> Value {
        web::post(&format!("{}/{path}", self.session), &body).1["value"].take()
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.send("execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// Types into a box, and presses Enter.
    fn enter(&self, selector: &str, text: &str) {
        let found = self.send("element", json!({ "using": "css selector", "value": selector }));
        let element = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.send(
            &format!("element/{element}/value"),
            json!({ "text": format!("{text}\u{e007}") }),
        );
    }

    #[track_caller]
    fn wait_for(&self, id: &str, text: &str) {
        wait(text, || {
            self.evaluate(&format!("document.getElementById('{id}').innerText"))
                .as_str()
                .unwrap()
                .contains(text)
        });
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        web::request("DELETE", &self.session, &[], "");
    }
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
    let node = start_node(config, &chain[..290]);
    for (height, header) in chain.iter().enumerate().skip(290) {
        let mut coinbase =
            bitcoin::constants::genesis_block(bitcoin::Network::Bitcoin).txdata.remove(0);
        coinbase.input[0].script_sig =
            ["/evil/", "\u{1b}[2J<script>alert(2)</script>"][height % 2].as_bytes().to_vec().into();
        let mut block = NewBlock::new(header.clone(), height as u64);
        block.coinbase = Some(bitcoin::consensus::serialize(&coinbase));
        block.txids.extend((height == 290).then_some(txid));
        node.connect_block(block);
    }

    let browser = Browser::open();
    let address = node.http_address().unwrap();
    browser.send("url", json!({ "url": format!("http://{address}/") }));
    browser.wait_for("status", "token");
    browser.enter("#token", "sesame");
    browser.wait_for("pools", MARKUP);
    browser.wait_for("blocks", "<script>alert(2)</script>");
    browser.wait_for("rate-note", "Last 120 blocks");
    browser.enter("#txid", &txid.to_string());
    browser.wait_for("payment", "After 10 confirmations");

    assert_eq!(browser.evaluate("document.getElementById('watches').checkVisibility()"), false);
    let mut unseen = Order::new("ab".repeat(32).parse().unwrap());
    unseen.label = Some(MARKUP.into());
    for order in [Order::new(txid), unseen] {
        node.watch(order).unwrap();
    }
    browser.wait_for("watches", MARKUP);
    browser.wait_for("watches", "depth 10");
    browser.evaluate("document.querySelector('#watches a[href^=\"#abab\"]').click()");
    browser.wait_for("payment", "unseen");
    assert_eq!(browser.evaluate("document.querySelectorAll('main img, main script').length"), 0);
    assert_eq!(browser.evaluate("document.querySelectorAll('#chart polyline').length"), 1);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), 375);
    assert_eq!(browser.evaluate("performance.getEntriesByType('resource').every((file) => file.name.startsWith(location.origin))"), true);
    let background = |value: &str| {
        let features = json!({ "features": [{ "name": "prefers-color-scheme", "value": value }] });
        browser.send(
            "goog/cdp/execute",
            json!({ "cmd": "Emulation.setEmulatedMedia", "params": features }),
        );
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

    crate::support::block_on(node.stop());
    browser.wait_for("payment", "Unknown");
    browser.wait_for("watches", "Unknown");
}
