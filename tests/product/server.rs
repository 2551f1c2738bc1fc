//! The daemons on a server: outages, paths, URLs, metrics and closed logs.

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use axum::http::StatusCode;
use hashbeat_subscriber::live::Subscriber;
use hashbeat_verifier::UnixTime;
use hashbeat_verifier::http::Server;
use hashbeat_verifier::node::feed::FeedError;

use crate::support::chain::{ORIGIN, block, node_config, start_node};
use crate::support::process::{Process, assert_fails, free_port, hashbeat};
use crate::support::web::{self, Shop};
use crate::support::{block_on, until, wait};

/// Returns a proxy whose server is away, and the status that it answers with.
fn gateway() -> (Server, Arc<AtomicU16>) {
    let status = Arc::new(AtomicU16::new(502));
    let shared = Arc::clone(&status);
    let routes = axum::Router::new().fallback(move || async move {
        (StatusCode::from_u16(shared.load(Relaxed)).unwrap(), "<html>Not now</html>")
    });
    let server = Server::start("127.0.0.1:0".parse().unwrap(), routes, axum::Router::new(), None);
    (block_on(server).unwrap(), status)
}

fn subscribe(folder: &Path, rpc: &str) -> Command {
    std::fs::write(folder.join("cookie"), "user:password").unwrap();
    let mut command = hashbeat(&format!(
        "subscribe --data-dir data --network regtest --rpc-cookie cookie --rpc-url {rpc}"
    ));
    command.env("HASHBEAT_HTTP", "127.0.0.1:0").current_dir(folder);
    command
}

fn fresh_node(folder: &Path) -> (Subscriber, String) {
    let mut config = node_config(folder, &[]);
    config.http = Some("127.0.0.1:0".parse().unwrap());
    let node = start_node(config, &[block(ORIGIN, 0, UnixTime::now())]);
    let base = format!("http://{}", node.http_address().unwrap());
    (node, base)
}

#[test]
fn a_proxys_error_is_an_outage_and_a_wrong_address_is_blamed() {
    let ((proxy, status), folder) = (gateway(), tempfile::tempdir().unwrap());
    let address = proxy.address().to_string();
    for code in [429, 500, 502, 504, 521] {
        status.store(code, Relaxed);
        let subscriber = Process::start(&mut subscribe(folder.path(), &address));
        let api = subscriber.word_after("serving HTTP on ");
        wait("the outage is named", || {
            web::get(&format!("{api}/health"))["error"]
                .to_string()
                .contains(&format!("status {code}"))
        });
        assert!(!subscriber.log().contains("--rpc-url"), "{}", subscriber.log());
        assert!(FeedError::Status(code).to_string().contains("asked again"));
        let asked = hashbeat(&format!("status --http {address}")).output().unwrap();
        assert_eq!(asked.status.code(), Some(5), "{asked:?}");
    }
    for (code, of_node, of_client) in
        [(404, "check the port", "check --http"), (301, "final URL", "final URL")]
    {
        status.store(code, Relaxed);
        assert_fails(&mut subscribe(folder.path(), &address), of_node);
        assert_fails(&mut hashbeat(&format!("status --http {address}")), of_client);
    }
}

#[test]
#[cfg(unix)]
fn a_path_in_a_file_or_a_variable_means_what_it_does_in_a_shell() {
    let [home, working] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let (proxy, _) = gateway();
    std::fs::write(home.path().join("cookie"), "user:password").unwrap();
    let config =
        format!("data-dir = '~/data'\nnetwork = 'regtest'\nrpc-url = '{}'", proxy.address());
    std::fs::write(home.path().join("config"), config).unwrap();
    let mut command = hashbeat("subscribe --config=~/config --http 127.0.0.1:0");
    command
        .env("HOME", home.path())
        .env("HASHBEAT_RPC_COOKIE", "$HOME/cookie")
        .current_dir(&working);
    Process::start(&mut command).word_after("serving HTTP on ");
    assert!(home.path().join("data/hashbeat.sqlite").exists());
    assert_eq!(working.path().read_dir().unwrap().count(), 0);

    // A folder named `~` changes nothing, unless the path starts with `./`.
    std::fs::create_dir_all(working.path().join("~/data")).unwrap();
    Process::start(&mut command).word_after("serving HTTP on ");
    assert!(!working.path().join("~/data/hashbeat.sqlite").exists());
    let subscriber = Process::start(command.env("HASHBEAT_DATA_DIR", "./~/data"));
    subscriber.word_after("serving HTTP on ");
    subscriber.word_after("status 502");
    assert!(working.path().join("~/data/hashbeat.sqlite").exists());
    assert_fails(command.env("HASHBEAT_DATA_DIR", "$UNSET_FOLDER/data"), "not set");
}

#[test]
fn a_url_is_sent_as_curl_sends_it_and_never_through_a_proxy_variable() {
    let (shop, folder) = (Shop::open(), tempfile::tempdir().unwrap());
    std::fs::write(folder.path().join("token"), "abc").unwrap();
    let url = shop.url.replace("http://", "HTTP://us%40er:p%2Fss@") + "/hashbeat/#top";
    let mut command = hashbeat(&format!("status --token-file token --http {url}"));
    for name in ["http_proxy", "HTTP_PROXY", "ALL_PROXY"] {
        command.env(name, format!("http://127.0.0.1:{}", free_port()));
    }
    command.env_remove("no_proxy").env_remove("NO_PROXY").current_dir(&folder).output().unwrap();
    let (path, headers, _) = shop.inbox.lock().received.remove(0);
    assert_eq!(path, "/hashbeat/v1/status");
    assert_eq!(headers["authorization"], "Basic dXNAZXI6cC9zcw==");
    assert_eq!(headers["x-api-key"], "abc");
}

#[test]
fn metrics_start_at_zero_in_both_formats_and_events_ask_not_to_be_buffered() {
    let folder = tempfile::tempdir().unwrap();
    let (_node, base) = fresh_node(folder.path());
    for (accepted, counter) in
        [("*/*", "hashbeat_reports_total"), ("application/openmetrics-text", "hashbeat_reports")]
    {
        let (_, text) =
            web::request("GET", &format!("{base}/metrics"), &[("accept", accepted)], "");
        for line in [
            &format!("# TYPE {counter} counter"),
            r#"hashbeat_reports_total{outcome="accepted"} 0"#,
            r#"hashbeat_reports_total{outcome="bad-signature"} 0"#,
            r#"hashbeat_watches{state="release"} 0"#,
            r#"hashbeat_invoices{state="expired"} 0"#,
            r#"hashbeat_alerts{kind="fork-race"} 0"#,
        ] {
            assert!(text.lines().any(|one| one == line), "{line} in {text}");
        }
    }
    let events = web::client().get(format!("{base}/v1/events")).call().unwrap();
    assert_eq!(events.headers()["x-accel-buffering"], "no");
}

#[test]
#[cfg(target_os = "linux")]
fn a_log_or_an_output_that_cannot_be_written_is_no_panic() {
    let full = || Stdio::from(std::fs::File::options().write(true).open("/dev/full").unwrap());
    let closed = || Stdio::from(std::io::pipe().unwrap().1);
    let sinks: [&dyn Fn() -> Stdio; 2] = [&full, &closed];
    let ((proxy, _), folder) = (gateway(), tempfile::tempdir().unwrap());
    for sink in sinks {
        for arguments in ["estimate --headers missing", "completions bash", "--help", "wrong"] {
            let status = hashbeat(arguments).stdout(sink()).stderr(sink()).status().unwrap();
            assert!(matches!(status.code(), Some(0..=2 | 141)), "{arguments}: {status}");
        }
        let api = format!("127.0.0.1:{}", free_port());
        let mut command = subscribe(folder.path(), &proxy.address().to_string());
        let mut subscriber =
            Process::without_log(command.env("HASHBEAT_HTTP", &api).stdout(sink()).stderr(sink()));
        until("it serves", || {
            web::get(&format!("http://{api}/v1/status"))["problem"].as_str().map(drop)
        });
        assert!(subscriber.terminate().success());
    }
}
