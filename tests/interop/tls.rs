//! Feeds and webhooks over HTTPS, with HAProxy in front of each.

use std::net::TcpStream;
use std::path::Path;

use serde_json::json;

use crate::peers::command;
use crate::scene::Scene;
use crate::support::process::{Process, free_port};
use crate::support::{wait, web};

/// Writes `authority.pem`, and a `server.pem` for 127.0.0.1 that it has signed.
pub(crate) fn make_certificates(folder: &Path) {
    for (name, more) in [
        ("authority", ""),
        (
            "server",
            "-CA authority.pem -CAkey authority.pem.key -addext subjectAltName=IP:127.0.0.1 \
             -addext basicConstraints=CA:FALSE",
        ),
    ] {
        let arguments = format!(
            "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name} -out {name}.pem \
             -keyout {name}.pem.key {more}"
        );
        let made = command("openssl", &arguments).current_dir(folder).output().unwrap();
        assert!(made.status.success(), "{made:?}");
    }
}

#[test]
fn feeds_and_webhooks_work_over_https_only_with_a_trusted_certificate() {
    let mut scene = Scene::new();
    scene.add_reports(5);
    scene.shop.inbox.lock().is_down = false;
    let folder = scene.core.folder.path();
    make_certificates(folder);
    let [feed, webhook] = [free_port(), free_port()];
    let relay = scene.relay.http_address().unwrap();
    let shop = scene.shop.url.trim_start_matches("http://");
    let config = format!(
        "defaults\n timeout client 30s\n timeout server 30s\n timeout connect 5s\n\
         listen feed\n bind 127.0.0.1:{feed} ssl crt server.pem\n server relay {relay}\n\
         listen webhook\n bind 127.0.0.1:{webhook} ssl crt server.pem\n server shop {shop}\n"
    );
    std::fs::write(folder.join("haproxy.cfg"), config).unwrap();
    let _proxy = Process::start(command("haproxy", "-db -f haproxy.cfg").current_dir(folder));
    wait("HAProxy listens", || TcpStream::connect(("127.0.0.1", webhook)).is_ok());

    let mut subscribe = scene.core.hashbeat(&format!(
        "subscribe --data-dir data --network regtest --http 127.0.0.1:0 --webhook-secret-file secret \
         --feed https://127.0.0.1:{feed}/v1/reports --webhook https://127.0.0.1:{webhook}/hook"
    ));
    let mut distrustful = Process::start(&mut subscribe);
    let api = distrustful.word_after("serving HTTP on ");
    distrustful.word_after(&format!("{feed}: invalid peer certificate"));
    web::post(&format!("{api}/v1/watches"), &json!({ "txid": scene.txid(60) }));
    distrustful.word_after(&format!("{webhook}: invalid peer certificate"));
    distrustful.terminate();
    assert!(scene.shop.events().is_empty());

    let trusting = Process::start(subscribe.env("SSL_CERT_FILE", "authority.pem"));
    let api = trusting.word_after("serving HTTP on ");
    wait("the reports arrive", || web::get(&format!("{api}/v1/hashrate"))["reports"] == 5);
    scene.shop.event("watch.release");
}
