//! An HTTP client, and a server that stands in for a merchant's shop.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri};
use hashbeat_verifier::http::Server;
use hmac::{Hmac, KeyInit, Mac};
use parking_lot::Mutex;
use serde_json::Value;

use super::{block_on, until};

pub(crate) fn client() -> ureq::Agent {
    let config = ureq::Agent::config_builder().timeout_global(Some(Duration::from_secs(60)));
    config.proxy(None).http_status_as_error(false).build().into()
}

/// Returns the status and the body, or status 0 if nothing answers.
pub(crate) fn request(
    method: &str,
    url: &str,
    headers: &[(&str, &str)],
    body: &str,
) -> (u16, String) {
    let start = axum::http::Request::builder()
        .method(method)
        .uri(url)
        .header("content-type", "application/json");
    let request =
        headers.iter().fold(start, |request, (name, value)| request.header(*name, *value));
    let response = client().run(request.body(body).unwrap());
    response.map_or((0, String::new()), |mut response| {
        (response.status().as_u16(), response.body_mut().read_to_string().unwrap_or_default())
    })
}

pub(crate) fn get(url: &str) -> Value {
    serde_json::from_str(&request("GET", url, &[], "").1).unwrap_or_default()
}

pub(crate) fn post(url: &str, body: &Value) -> (u16, Value) {
    let (status, answer) = request("POST", url, &[], &body.to_string());
    (status, serde_json::from_str(&answer).unwrap_or_default())
}

pub(crate) fn metric(base: &str, name: &str) -> u64 {
    let text = request("GET", &format!("{base}/metrics"), &[], "").1;
    text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).unwrap_or(0)
}

pub(crate) fn signature(secret: &str, body: &str) -> String {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap().chain_update(body);
    format!("sha256={}", hex::encode(mac.finalize().into_bytes()))
}

#[derive(Default)]
pub(crate) struct Inbox {
    pub(crate) is_down: bool,
    pub(crate) refused: usize,
    /// What to answer to a path with each ending.
    pub(crate) answers: Vec<(&'static str, Value)>,
    pub(crate) received: Vec<(String, HeaderMap, String)>,
}

pub(crate) struct Shop {
    pub(crate) url: String,
    pub(crate) inbox: Arc<Mutex<Inbox>>,
    _server: Server,
}

impl Shop {
    pub(crate) const SECRET: &str = "the-shops-secret";

    pub(crate) fn open() -> Self {
        async fn take(
            State(inbox): State<Arc<Mutex<Inbox>>>,
            uri: Uri,
            headers: HeaderMap,
            body: String,
        ) -> (StatusCode, String) {
            let mut inbox = inbox.lock();
            if inbox.is_down {
                inbox.refused += 1;
                return (StatusCode::SERVICE_UNAVAILABLE, String::new());
            }
            inbox.received.push((uri.path().into(), headers, body));
            let answer = inbox.answers.iter().find(|(ending, _)| uri.path().ends_with(ending));
            (StatusCode::OK, answer.map(|(_, body)| body.to_string()).unwrap_or_default())
        }
        let inbox = Arc::<Mutex<Inbox>>::default();
        let routes = axum::Router::new().fallback(take).with_state(Arc::clone(&inbox));
        let server =
            Server::start("127.0.0.1:0".parse().unwrap(), routes, axum::Router::new(), None);
        let server = block_on(server).unwrap();
        Self { url: format!("http://{}", server.address()), inbox, _server: server }
    }

    /// Returns the webhooks so far, each of which must be signed.
    pub(crate) fn events(&self) -> Vec<Value> {
        let check = |(_, headers, body): &(String, HeaderMap, String)| {
            assert_eq!(headers["hashbeat-sig"], signature(Self::SECRET, body));
            serde_json::from_str(body).unwrap()
        };
        self.inbox.lock().received.iter().map(check).collect()
    }

    #[track_caller]
    pub(crate) fn event(&self, kind: &str) -> Value {
        until(kind, || self.events().into_iter().find(|event| event["type"] == kind))
    }
}
