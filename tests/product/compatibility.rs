//! What a released version wrote must open, whole, for ever. Never regenerate `tests/fixtures`:
//! add a folder for a new version.

use std::path::Path;

use hashbeat_subscriber::live::Subscriber;
use hashbeat_verifier::{SecretKey, SignedReport};

use crate::support::chain::{node_config, totals};
use crate::support::process::{Process, free_port, hashbeat, json_of};
use crate::support::{block_on, wait, web};

/// Returns a copy of one version's fixtures, since opening them may migrate them.
fn fixtures(version: &str) -> tempfile::TempDir {
    fn copy(from: &Path, to: &Path) {
        std::fs::create_dir_all(to).unwrap();
        for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
            match entry.path() {
                folder if folder.is_dir() => copy(&folder, &to.join(entry.file_name())),
                file => _ = std::fs::copy(file, to.join(entry.file_name())).unwrap(),
            }
        }
    }
    let folder = tempfile::tempdir().unwrap();
    copy(&Path::new("tests/fixtures").join(version), folder.path());
    folder
}

#[test]
fn a_version_1_key_config_state_and_log_still_work() {
    let folder = fixtures("v1");
    let key = SecretKey::read(&folder.path().join("test.key")).unwrap().pool_key();
    let before = json_of(hashbeat("verify reports.jsonl").current_dir(&folder));
    assert!(before["valid"] == 1 && before["streams"][0]["key"] == key.to_string(), "{before}");

    // The agent goes on from its stored sequence number and link.
    let first: serde_json::Value =
        serde_json::from_slice(&std::fs::read(folder.path().join("reports.jsonl")).unwrap())
            .unwrap();
    let stored = SignedReport::check(
        &hex::decode(first["report"].as_str().unwrap()).unwrap(),
        "regtest/64".parse().unwrap(),
    )
    .unwrap();
    let mut agent = Process::start(hashbeat("agent --config agent.toml").current_dir(&folder));
    let url = agent.word_after("serving HTTP on ");
    assert_eq!(web::get(&format!("{url}/v1/reports"))["reports"][0], first["report"]);
    web::get(&format!("{url}/v1/commitment?parent={}", stored.report().parent));
    assert!(agent.terminate().success());
    let after = json_of(hashbeat("verify reports.jsonl").current_dir(&folder));
    assert!(after["valid"] == 2 && after["streams"][0]["missing"] == 0, "{after}");
}

#[test]
fn a_version_1_store_opens_whole() {
    let folder = fixtures("v1");
    let mut config = node_config(&folder.path().join("store"), &[]);
    config.http = Some("127.0.0.1:0".parse().unwrap());
    let node = block_on(Subscriber::start(config)).unwrap();
    let get = |path: &str| web::get(&format!("http://{}/v1/{path}", node.http_address().unwrap()));
    // One report is old enough to be kept only as a sum.
    assert_eq!(totals(&node), (3, 7));
    let watch = get(&format!("watches/{}", "7e".repeat(32)));
    assert!(
        watch["risk_limit"] == 0.0005
            && watch["label"] == "order 7"
            && watch["events"][0]["type"] == "watch.release",
        "{watch}"
    );
    assert_eq!(get("equivocations")["equivocations"].as_array().unwrap().len(), 1);
    wait("its webhook still waits", || get("status")["pending_webhooks"].as_u64() >= Some(1));
}

#[test]
fn a_version_3_store_opens_whole() {
    let folder = fixtures("v3");
    std::fs::write(folder.path().join("secret"), "s").unwrap();
    let nobody = format!("127.0.0.1:{}", free_port());
    let command = format!(
        "subscribe --data-dir store --network regtest --http 127.0.0.1:0 --bitcoin-peer {nobody} \
         --rootstock http://{nobody} --webhook http://{nobody} --webhook-secret-file secret \
         --webhook-events invoice.*,watch.*"
    );
    let mut node = Process::start(hashbeat(&command).current_dir(&folder));
    let url = node.word_after("serving HTTP on ");
    let get = |path: &str| web::get(&format!("{url}/v1/{path}"));
    let status = get("status");
    assert!(status["height"] == 161 && status["pending_webhooks"] == 5, "{status}");
    assert_eq!(status["rootstock"]["shares"]["counted"], 35);
    for (id, paid, last_event) in [
        ("inv-778e8ec71d77945d6e0cb9f1", 100_000, "invoice.release"),
        ("inv-fd1b1d46e7af7e5a2e5f4f9f", 60_000, "invoice.underpaid"),
    ] {
        let invoice = get(&format!("invoices/{id}"));
        assert!(invoice["paid_sat"] == paid && invoice["risk_limit"] == 0.0005, "{invoice}");
        assert!(
            invoice["events"].as_array().unwrap().iter().any(|event| event["type"] == last_event),
            "{invoice}"
        );
    }
    assert_eq!(get("watches")["watches"][0]["label"], "order 3");
    assert!(node.terminate().success());
}

/// Reads a fixture whose lines are a name, a colon, and the words that it must keep.
fn promises(file: &str) -> Vec<(&str, &str)> {
    let lines = file.lines().map(|line| line.split_once(": ").unwrap());
    lines.flat_map(|(name, words)| words.split(' ').map(move |word| (name, word))).collect()
}

#[test]
fn every_version_1_flag_is_still_taken() {
    let flags = promises(include_str!("../fixtures/v1/flags.txt"));
    for flags in flags.chunk_by(|a, b| a.0 == b.0) {
        let help = hashbeat(&format!("{} --help", flags[0].0)).output().unwrap().stdout;
        let help = String::from_utf8(help).unwrap();
        for (command, flag) in flags {
            let mut words = help.split(|c: char| !c.is_alphanumeric() && c != '-');
            assert!(words.any(|word| word == *flag), "{command} has lost {flag}");
        }
    }
}

#[test]
fn every_version_1_route_and_field_is_still_described() {
    let api = include_str!("../../crates/subscriber/src/live/api/openapi.json");
    let api: serde_json::Value = serde_json::from_str(api).unwrap();
    for (path, method) in promises(include_str!("../fixtures/v1/routes.txt")) {
        assert!(api["paths"][path][method].is_object(), "{method} {path} is gone");
    }
    for (schema, field) in promises(include_str!("../fixtures/v1/fields.txt")) {
        let described = &api["components"]["schemas"][schema]["properties"][field];
        assert!(described.is_object(), "{schema} has lost {field}");
    }
}

#[test]
fn the_sample_configs_are_accepted() {
    for (command, file) in
        [("agent", "agent"), ("agent", "capture"), ("subscribe", "subscriber"), ("relay", "relay")]
    {
        // The file is read and checked before the help is printed.
        let output =
            hashbeat(&format!("{command} --config deploy/{file}.toml --help")).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
}
