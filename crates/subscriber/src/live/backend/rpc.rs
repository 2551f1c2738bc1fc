//! A thin client for Bitcoin Core's RPC. It declares only the fields that it reads.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use bitcoin::base64::prelude::{BASE64_STANDARD, Engine};
use hashbeat_verifier::file;
use hashbeat_verifier::http::{Endpoint, cause_of, is_outage};
use hashbeat_verifier::text::printable;
use hashbeat_verifier::{BlockId, Chain, Header, Network, Secret, UnixTime};
use jiff::fmt::rfc2822::DateTimeParser;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::live::config::RpcConfig;
use crate::live::error::RpcError;

const MAX_RESPONSE_BYTES: u64 = 128 << 20;
const TIMEOUT: Duration = Duration::from_secs(10);
const WARMING_UP: i64 = -28;
/// Core's code for a block or transaction that it lacks.
const NOT_THERE: i64 = -5;
/// Core's words for a block that it has pruned. A disk that fails gives the same code, -1.
const NOT_KEPT: &str = "Block not available";

#[derive(Debug, Deserialize)]
pub(crate) struct ChainInfo {
    chain: String,
    pub(crate) blocks: u64,
    pub(crate) headers: u64,
    pub(crate) bestblockhash: BlockId,
    pub(crate) initialblockdownload: bool,
}

/// A blocking client of one node.
#[derive(Debug)]
pub struct Rpc {
    endpoint: Endpoint,
    credentials: PathBuf,
}

impl Rpc {
    /// Makes a client. It connects at the first call.
    ///
    /// # Errors
    /// If the URL is not valid.
    pub fn new(config: &RpcConfig) -> Result<Self, RpcError> {
        let endpoint = Endpoint::from_address(config.url.expose(), TIMEOUT).ok_or(RpcError::Url)?;
        Ok(Self { endpoint, credentials: config.credentials.clone() })
    }

    /// Returns the height of the node's best block.
    ///
    /// # Errors
    /// If the call fails, or the node is not on `network`.
    pub fn height(&self, network: Option<Network>) -> Result<u64, RpcError> {
        let info = match network {
            Some(network) => self.chain_info(network)?,
            None => self.call("getblockchaininfo", json!([]))?,
        };
        Ok(info.blocks)
    }

    /// Returns the header at `height` in the node's best chain.
    ///
    /// # Errors
    /// If a call fails.
    pub fn header_at(&self, height: u64) -> Result<Header, RpcError> {
        self.header(self.call("getblockhash", json!([height]))?)
    }

    pub(crate) fn header(&self, id: BlockId) -> Result<Header, RpcError> {
        let text: String = self.call("getblockheader", json!([id, false]))?;
        let header = hex::decode(text).ok().and_then(|bytes| Chain::Bitcoin.read(&bytes).ok());
        header
            .filter(|header| header.id() == id && header.is_block())
            .ok_or(RpcError::Garbled("getblockheader"))
    }

    pub(crate) fn chain_info(&self, network: Network) -> Result<ChainInfo, RpcError> {
        let info: ChainInfo = self.call("getblockchaininfo", json!([]))?;
        if network.bitcoin().map(bitcoin::Network::to_core_arg) != Some(&info.chain) {
            return Err(RpcError::WrongNetwork {
                found: printable(&info.chain, 20),
                expected: network.name(),
            });
        }
        Ok(info)
    }

    /// Like [`Rpc::call`], but gives `None` where the node says that it has no such thing.
    pub(crate) fn find<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<Option<T>, RpcError> {
        if_there(self.call(method, params)).map(Option::flatten)
    }

    pub(crate) fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T, RpcError> {
        self.dated_call(method, params).map(|(result, _)| result)
    }

    /// Like [`Rpc::call`], with the time by the node's clock, from the answer's `Date` header.
    pub(crate) fn dated_call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<(T, Option<UnixTime>), RpcError> {
        let (body, date) = self.post(method, &request(method, params))?;
        let answer: Answer = serde_json::from_slice(&body).or(Err(RpcError::Garbled(method)))?;
        Ok((answer.into_result(method)?, date))
    }

    /// Makes a call for each of `params` in one request, and leaves out what the node lacks.
    pub(crate) fn find_each<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: impl Iterator<Item = Value>,
    ) -> Result<Vec<T>, RpcError> {
        let (body, _) =
            self.post(method, &params.map(|params| request(method, params)).collect())?;
        let answers: Vec<Answer> =
            serde_json::from_slice(&body).or(Err(RpcError::Garbled(method)))?;
        answers
            .into_iter()
            .filter_map(|answer| if_there(answer.into_result(method)).transpose())
            .collect()
    }

    fn post(
        &self,
        method: &'static str,
        body: &Value,
    ) -> Result<(Vec<u8>, Option<UnixTime>), RpcError> {
        let Self { endpoint, credentials } = self;
        let shown = || file::name_unless_secret(credentials);
        // The node writes a new cookie each time it starts.
        let secret = Secret::read(credentials).map_err(|error| match error.kind() {
            ErrorKind::NotFound => RpcError::NoCookie(shown()),
            _ => RpcError::Credentials(shown(), error.to_string()),
        })?;
        let unreachable = |error| match error {
            ureq::Error::Timeout(phase) if phase != ureq::Timeout::Connect => RpcError::Silent,
            other => RpcError::Unreachable(endpoint.to_string(), cause_of(other)),
        };
        let basic = format!("Basic {}", BASE64_STANDARD.encode(secret.expose()));
        let request = endpoint.post("").header("authorization", basic);
        let mut response = request.send(body.to_string()).map_err(unreachable)?;
        let status = response.status().as_u16();
        match status {
            300..=399 => return Err(RpcError::Redirected),
            401 => return Err(RpcError::Unauthorized(credentials.clone())),
            403 => return Err(RpcError::Forbidden(method)),
            503 => return Err(RpcError::Busy),
            _ => {}
        }
        let date = response.headers().get("date").and_then(|date| {
            let time = DateTimeParser::new().parse_timestamp(date).ok()?;
            time.as_second().try_into().ok().map(UnixTime::from_secs)
        });
        let body = response
            .body_mut()
            .with_config()
            .limit(MAX_RESPONSE_BYTES)
            .read_to_vec()
            .map_err(unreachable)?;
        // Core gives its own errors status 500 too.
        let is_cores =
            || serde_json::from_slice(&body).is_ok_and(|one: Answer| one.error.is_some());
        if is_outage(status) && !is_cores() {
            return Err(RpcError::Gateway(status));
        }
        Ok((body, date))
    }
}

fn request(method: &str, params: Value) -> Value {
    json!({ "jsonrpc": "1.0", "id": 0, "method": method, "params": params })
}

fn if_there<T>(result: Result<T, RpcError>) -> Result<Option<T>, RpcError> {
    match result {
        Err(RpcError::Refused { code, message, .. })
            if code == NOT_THERE || message.starts_with(NOT_KEPT) =>
        {
            Ok(None)
        }
        other => other.map(Some),
    }
}

#[derive(Deserialize)]
struct Answer {
    #[serde(default)]
    result: Value,
    error: Option<Fault>,
}

#[derive(Deserialize)]
struct Fault {
    code: i64,
    message: String,
}

impl Answer {
    fn into_result<T: DeserializeOwned>(self, method: &'static str) -> Result<T, RpcError> {
        match self.error {
            Some(Fault { code: WARMING_UP, .. }) => Err(RpcError::Busy),
            Some(Fault { code, message }) => {
                Err(RpcError::Refused { method, code, message: printable(&message, 200) })
            }
            None => serde_json::from_value(self.result).or(Err(RpcError::Garbled(method))),
        }
    }
}
