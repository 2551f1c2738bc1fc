//! JSON-RPC calls to a Rootstock node. Nothing that it says is trusted, or repeated: its error
//! messages could hold the API key of its URL.

use std::time::Duration;

use hashbeat_verifier::http::{Endpoint, cause_of};
use serde_json::{Value, json};

/// A block lists the hash of each of its transactions, of which it has room for some hundreds.
const MAX_ANSWER_BYTES: u64 = 1 << 20;
/// The codes of JSON-RPC and of EIP-1474.
const NO_SUCH_METHOD: [i64; 2] = [-32601, -32004];
const OVER_LIMIT: i64 = -32005;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CallError {
    #[error("{0}")]
    Transport(String),
    /// With how long it asks us to wait.
    #[error("it limits our calls")]
    Limited(Option<Duration>),
    #[error("it does not offer {0}")]
    NoSuchMethod(&'static str),
    #[error("it answers with HTTP status {0}; check its URL and key")]
    Status(u16),
    #[error("it answers with JSON-RPC error {0}")]
    Rpc(i64),
    #[error("its answer is not JSON-RPC")]
    Malformed,
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) retry_after: Option<Duration>,
    /// Null if it is not JSON.
    pub(crate) body: Value,
}

/// Carries a request to a node.
pub(crate) trait RootstockRpc {
    /// Returns where it goes, without any secret.
    fn origin(&self) -> String;

    fn send(&self, request: &Value) -> Result<Reply, String>;

    /// Returns a call's result, which may be null.
    fn call(&self, method: &'static str, params: Value) -> Result<Value, CallError> {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let Reply { status, retry_after, mut body } =
            self.send(&request).map_err(CallError::Transport)?;
        match (status, body["error"]["code"].as_i64()) {
            (429, _) | (_, Some(OVER_LIMIT)) => Err(CallError::Limited(retry_after)),
            (_, Some(code)) if NO_SUCH_METHOD.contains(&code) => {
                Err(CallError::NoSuchMethod(method))
            }
            (200, Some(code)) => Err(CallError::Rpc(code)),
            (200, None) => body.get_mut("result").map(Value::take).ok_or(CallError::Malformed),
            _ => Err(CallError::Status(status)),
        }
    }
}

impl RootstockRpc for Endpoint {
    fn origin(&self) -> String {
        self.to_string()
    }

    fn send(&self, request: &Value) -> Result<Reply, String> {
        let mut response = self.post("").send(request.to_string()).map_err(cause_of)?;
        let wait = response.headers().get("retry-after");
        let retry_after = wait.and_then(|wait| wait.to_str().ok()?.parse().ok());
        let body = response.body_mut().with_config().limit(MAX_ANSWER_BYTES).read_to_vec();
        Ok(Reply {
            status: response.status().as_u16(),
            retry_after: retry_after.map(Duration::from_secs),
            body: serde_json::from_slice(&body.map_err(cause_of)?).unwrap_or_default(),
        })
    }
}
