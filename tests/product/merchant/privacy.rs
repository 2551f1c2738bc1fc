//! Who else on the machine, or behind a proxy, can see a shop's orders.

use std::fs::{Permissions, set_permissions};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::Command;

use hashbeat_verifier::Secret;

use super::Market;
use crate::support::chain::{node_config, start_node};
use crate::support::{block_on, web};

const OPEN_TO_ALL: [&str; 3] = ["/health", "/metrics", "/v1/reports"];

fn request(path: &str, version: &str, header: &str) -> String {
    format!("GET {path} HTTP/{version}\r\nhost: localhost\r\nconnection: close\r\n{header}\r\n\r\n")
}

/// Each way to ask that is not the subscriber's own user's, with the answer.
fn answers_to_others(market: &Market, path: &str, header: &str) -> Vec<String> {
    let address = market.node().http_address().unwrap();
    let send = |request: String| {
        let (mut socket, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
        socket.write_all(request.as_bytes()).unwrap();
        socket.read_to_string(&mut answer).unwrap();
        answer
    };
    let marks =
        ["x-forwarded-for: 192.0.2.1", "forwarded: for=192.0.2.1", "x-real-ip: a", "via: a"];
    let marked = marks.map(|mark| request(path, "1.1", &format!("{mark}\r\n{header}")));
    let mut answers =
        Vec::from_iter(marked.into_iter().chain([request(path, "1.0", header)]).map(send));
    // Only root can be another user too.
    if market.config.data_dir.metadata().unwrap().uid() == 0 {
        let script =
            format!("exec 3<>/dev/tcp/127.0.0.1/{}; printf %s \"$0\" >&3; cat <&3", address.port());
        let mut nobody = Command::new("bash");
        nobody.args(["-c", &script, &request(path, "1.1", header)]).uid(65_534).current_dir("/");
        answers.push(String::from_utf8(nobody.output().unwrap().stdout).unwrap());
    }
    answers
}

#[test]
fn without_a_token_orders_are_for_the_subscribers_own_user_and_no_proxy() {
    let market = Market::new(1, 0, |_| {});
    for path in ["/v1/invoices", "/v1/watches", "/v1/events", "/v1/alerts"] {
        for answer in answers_to_others(&market, path, "a: b") {
            assert!(
                answer.contains(" 403 ") && answer.contains("--token-file"),
                "{path}: {answer}"
            );
        }
    }
    assert_eq!(web::request("GET", &market.url("invoices"), &[], "").0, 200);
    for answer in OPEN_TO_ALL.iter().flat_map(|path| answers_to_others(&market, path, "a: b")) {
        assert!(answer.starts_with("HTTP/") && !answer.contains(" 403 Forbidden"), "{answer}");
    }
}

#[test]
fn with_the_token_anybody_is_served() {
    let mut market = Market::new(1, 0, |_| {});
    market.config.token = Some(Secret::new("sesame"));
    market.restart();
    for answer in answers_to_others(&market, "/v1/invoices", "x-api-key: sesame") {
        assert!(answer.contains(" 200 OK"), "{answer}");
    }
}

#[test]
fn a_new_store_and_one_that_was_open_to_all_are_closed_to_other_users() {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("data");
    let files = ["hashbeat.sqlite", "hashbeat.sqlite-wal"].map(|name| data.join(name));
    let chain = crate::support::chain::blocks(1, hashbeat_verifier::UnixTime::now());
    for _ in 0..2 {
        let node = start_node(node_config(&data, &[]), &chain);
        for path in files.iter().chain([&data]) {
            assert_eq!(path.metadata().unwrap().mode() & 0o077, 0, "{path:?}");
        }
        block_on(node.stop());
        for path in &files {
            std::fs::File::options().append(true).create(true).open(path).unwrap();
            set_permissions(path, Permissions::from_mode(0o644)).unwrap();
        }
    }
}
