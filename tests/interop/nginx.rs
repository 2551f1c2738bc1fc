//! The daemons behind nginx, and their metrics as Prometheus's own checker reads them.

use std::io::Write;
use std::net::TcpStream;
use std::path::Path;
use std::process::Stdio;

use serde_json::json;

use crate::peers::{Core, command};
use crate::support::process::{Process, free_port, json_of};
use crate::support::{wait, web};
use crate::tls::make_certificates;

/// Starts nginx on `port`, with nothing but a `proxy_pass` and the usual buffering.
fn nginx(folder: &Path, port: u16, options: &str, upstream: &str) -> Process {
    let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid nginx-{port}.pid; events {{}}
         http {{ access_log off; {temporary}
           server {{ listen 127.0.0.1:{port} {options};
             location /hashbeat/ {{ proxy_pass {upstream}/; }} }} }}"
    );
    std::fs::write(folder.join(format!("nginx-{port}.conf")), config).unwrap();
    let mut nginx = command("nginx", &format!("-e stderr -c nginx-{port}.conf -p"));
    let process = Process::start(nginx.arg(folder));
    wait("nginx listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    process
}

#[test]
fn the_api_and_the_event_stream_work_through_nginx_with_tls() {
    let core = Core::start("regtest", "");
    core.mine_history(130);
    let folder = core.folder.path();
    make_certificates(folder);
    std::fs::write(folder.join("token"), "sesame").unwrap();
    let mut subscriber = Process::start(&mut core.hashbeat(
        "subscribe --data-dir data --network regtest --http 127.0.0.1:0 --token-file token",
    ));
    let port = free_port();
    let tls = "ssl; ssl_certificate server.pem; ssl_certificate_key server.pem.key";
    let _nginx = nginx(folder, port, tls, &subscriber.word_after("serving HTTP on "));
    let url = format!("https://127.0.0.1:{port}/hashbeat");
    let mut curl =
        command("curl", "-isN --noproxy * --cacert authority.pem --oauth2-bearer sesame");
    let events = Process::start(curl.arg(format!("{url}/v1/events")).current_dir(folder));
    assert_eq!(events.word_after("HTTP/1.1 "), "200");

    let ask = |arguments: &str| {
        let mut command = core.in_folder(&format!("{arguments} --http {url} --token-file token"));
        command.env("SSL_CERT_FILE", "authority.pem");
        command
    };
    let txid = core.spend(1, 1000);
    core.mine(6);
    assert_eq!(json_of(&mut ask(&format!("wait {txid} --timeout 60")))["state"], "release");
    events.word_after("event: watch.release");

    subscriber.terminate();
    let answer = ask(&format!("check {txid}")).output().unwrap();
    assert!(String::from_utf8_lossy(&answer.stderr).contains("down or busy (status 502)"));
    assert_eq!(answer.status.code(), Some(5));
}

#[test]
fn a_start_waits_while_nginx_answers_for_a_stopped_core() {
    let mut core = Core::start("regtest", "");
    core.mine_history(130);
    let (folder, port) = (core.folder.path().to_owned(), free_port());
    std::fs::write(folder.join("login"), "u:p").unwrap();
    let _nginx = nginx(&folder, port, "", &core.rpc_url());
    core.process.terminate();
    let subscriber = Process::start(&mut core.in_folder(&format!(
        "subscribe --data-dir data --network regtest --http 127.0.0.1:0 --rpc-cookie login \
         --rpc-url http://127.0.0.1:{port}/hashbeat/"
    )));
    let health = subscriber.word_after("serving HTTP on ") + "/health";
    wait("the outage shows", || web::get(&health)["error"].to_string().contains("status 502"));
    core.resume();
    wait("it is healthy", || web::get(&health) == json!({ "status": "ok" }));
}

#[test]
fn each_daemons_metrics_pass_promtool_and_the_alert_rules_read_only_those() {
    let mut served = String::new();
    let core = Core::start("regtest", "");
    core.mine_history(130);
    json_of(&mut core.in_folder("keygen --out key"));
    let common = "--network regtest --http 127.0.0.1:0 --listen /ip4/127.0.0.1/tcp/0";
    let rootstock = format!("--rootstock http://127.0.0.1:{}", free_port());
    for (mut daemon, series) in [
        (core.hashbeat(&format!("subscribe --data-dir s {common} {rootstock}")), "hash_rate{"),
        (core.hashbeat(&format!("relay --data-dir r {common}")), "hash_rate{"),
        (
            core.in_folder(&format!(
                "agent --data-dir a --key key --capture - --capture-port 3333 {common}"
            )),
            "_total",
        ),
    ] {
        let daemon = Process::start(&mut daemon);
        let url = daemon.word_after("serving HTTP on ") + "/metrics";
        let read = || web::request("GET", &url, &[], "").1;
        wait("every metric is there", || read().contains(series));
        let mut promtool = command("promtool", "check metrics");
        let mut child = promtool.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(read().as_bytes()).unwrap();
        let checked = child.wait_with_output().unwrap();
        assert!(checked.status.success(), "{}", String::from_utf8_lossy(&checked.stderr));
        served += &read();
    }
    for file in ["agent", "subscriber"].map(|name| format!("deploy/prometheus/{name}.rules.yml")) {
        assert!(command("promtool", &format!("check rules {file}")).status().unwrap().success());
        let rules = std::fs::read_to_string(file).unwrap();
        let words = rules.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        for metric in words.filter(|word| word.starts_with("hashbeat_")) {
            assert!(served.contains(&format!("# TYPE {metric} ")), "no daemon has {metric}");
        }
        for kinds in rules.split("kind=~\"").skip(1).filter_map(|rest| rest.split('"').next()) {
            assert!(kinds.split('|').all(|kind| served.contains(&format!("kind=\"{kind}\""))));
        }
    }
}
