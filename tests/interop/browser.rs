//! Headless Chromium, the size of a phone, driven through ChromeDriver.

use std::process::Command;

use bitcoin::base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::process::{Process, free_port};
use crate::support::{wait, web};

pub(crate) struct Browser {
    session: String,
    _driver: Process,
}

impl Browser {
    pub(crate) fn open() -> Self {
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

    pub(crate) fn send(&self, path: &str, body: Value) -> Value {
        web::post(&format!("{}/{path}", self.session), &body).1["value"].take()
    }

    pub(crate) fn evaluate(&self, expression: &str) -> Value {
        self.send("execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    pub(crate) fn visit(&self, url: &str) {
        self.send("url", json!({ "url": url }));
    }

    /// Gives a command of the DevTools protocol.
    pub(crate) fn command(&self, name: &str, parameters: Value) -> Value {
        self.send("goog/cdp/execute", json!({ "cmd": name, "params": parameters }))
    }

    pub(crate) fn press(&self, key: char) {
        let actions = ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key }));
        self.send(
            "actions",
            json!({ "actions": [{ "type": "key", "id": "keys", "actions": actions }] }),
        );
    }

    /// Returns a PNG of the page in a window of this size, once it is drawn for that.
    pub(crate) fn picture(&self, width: u32, height: u32) -> Vec<u8> {
        self.command("Emulation.setScrollbarsHidden", json!({ "hidden": true }));
        let metrics =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1.5, "mobile": false });
        self.command("Emulation.setDeviceMetricsOverride", metrics);
        let fits = "[...document.querySelectorAll('svg')].every((svg) => svg.clientWidth === svg.parentNode.clientWidth)";
        wait("the charts fit", || self.evaluate(fits) == true);
        let shot = self.command("Page.captureScreenshot", json!({}));
        BASE64_STANDARD.decode(shot["data"].as_str().unwrap()).unwrap()
    }

    /// Types into a box, and presses Enter.
    pub(crate) fn enter(&self, selector: &str, text: &str) {
        let found = self.send("element", json!({ "using": "css selector", "value": selector }));
        let element = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.send(
            &format!("element/{element}/value"),
            json!({ "text": format!("{text}\u{e007}") }),
        );
    }

    #[track_caller]
    pub(crate) fn wait_for(&self, id: &str, text: &str) {
        wait(text, || {
            self.evaluate(&format!("document.getElementById('{id}').textContent"))
                .as_str()
                .is_some_and(|shown| shown.replace('\u{a0}', " ").contains(text))
        });
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        web::request("DELETE", &self.session, &[], "");
    }
}
