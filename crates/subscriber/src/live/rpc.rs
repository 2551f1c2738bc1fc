//! A thin client for Bitcoin Core's RPC. It declares only the fields that it reads.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use bitcoin::base64::prelude::{BASE64_STANDARD, Engine};
use hashbeat_verifier::internal::http::{Endpoint, cause_of};
use hashbeat_verifier::internal::printable;
use hashbeat_verifier::{BlockId, Chain, Header, Network, Secret};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::RpcConfig;

const MAX_RESPONSE_BYTES: u64 = 32 << 20;
const TIMEOUT: Duration = Duration::from_secs(10);
const WARMING_UP: i64 = -28;
/// Core's codes for a block that it has pruned, and for a block or transaction that it lacks.
const NOT_THERE: [i64; 2] = [-1, -5];

/// Why a call to the node failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RpcError {
    /// The address is not one.
    #[error("--rpc-url must be a URL such as http://127.0.0.1:8332")]
    Url,
    /// Nothing answers.
    #[error("the Bitcoin node at {0} does not answer ({1}); check that it runs, and --rpc-url")]
    Unreachable(String, String),
    /// It takes the request, and gives no answer in time.
    #[error("the Bitcoin node has stopped answering")]
    Silent,
    /// There is no cookie, as while the node is stopped.
    #[error("there is no file {0:?}: the Bitcoin node is stopped, or --rpc-cookie is wrong")]
    NoCookie(PathBuf),
    /// The credentials cannot be read.
    #[error("cannot read {0:?}: {1}")]
    Credentials(PathBuf, String),
    /// The node turned the credentials down.
    #[error(
        "the Bitcoin node refused the credentials in {0:?}; give this node's cookie, or a file \
         with user:password"
    )]
    Unauthorized(PathBuf),
    /// The node does not allow a method.
    #[error("the Bitcoin node does not allow `{0}`; add it to rpcwhitelist")]
    Forbidden(&'static str),
    /// The node is starting, or its work queue is full.
    #[error("the Bitcoin node is warming up or busy")]
    Busy,
    /// The node answered with an error.
    #[error("the Bitcoin node answered `{method}` with error {code}: {message}")]
    Refused {
        /// The call.
        method: &'static str,
        /// Core's error code.
        code: i64,
        /// Core's words.
        message: String,
    },
    /// The answer is not Core's.
    #[error("the answer to `{0}` is not Bitcoin Core's; check the port in --rpc-url")]
    Garbled(&'static str),
    /// The node is on another network.
    #[error("the Bitcoin node is on {found:?}, not {expected}; check --network and --rpc-url")]
    WrongNetwork {
        /// Core's name for its network.
        found: String,
        /// The network that was asked for.
        expected: &'static str,
    },
}

impl RpcError {
    /// Tells a node that may only need time from one that is unsuitable.
    pub(super) fn may_pass(&self) -> bool {
        matches!(self, Self::Unreachable(..) | Self::Silent | Self::NoCookie(_) | Self::Busy)
    }
}

#[derive(Debug, Deserialize)]
pub(super) struct ChainInfo {
    chain: String,
    pub(super) blocks: u64,
    pub(super) headers: u64,
    pub(super) bestblockhash: BlockId,
    pub(super) initialblockdownload: bool,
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

    pub(super) fn header(&self, id: BlockId) -> Result<Header, RpcError> {
        let text: String = self.call("getblockheader", json!([id, false]))?;
        let header = hex::decode(text).ok().and_then(|bytes| Chain::Bitcoin.read(&bytes).ok());
        header
            .filter(|header| header.id() == id && header.is_block())
            .ok_or(RpcError::Garbled("getblockheader"))
    }

    pub(super) fn chain_info(&self, network: Network) -> Result<ChainInfo, RpcError> {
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
    pub(super) fn find<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<Option<T>, RpcError> {
        match self.call(method, params) {
            Err(RpcError::Refused { code, .. }) if NOT_THERE.contains(&code) => Ok(None),
            other => other,
        }
    }

    pub(super) fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T, RpcError> {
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

        let Self { endpoint, credentials } = self;
        // The node writes a new cookie each time it starts.
        let secret = Secret::read(credentials).map_err(|error| match error.kind() {
            ErrorKind::NotFound => RpcError::NoCookie(credentials.clone()),
            _ => RpcError::Credentials(credentials.clone(), error.to_string()),
        })?;
        let unreachable = |error| match error {
            ureq::Error::Timeout(phase) if phase != ureq::Timeout::Connect => RpcError::Silent,
            other => RpcError::Unreachable(endpoint.to_string(), cause_of(other)),
        };
        let basic = format!("Basic {}", BASE64_STANDARD.encode(secret.expose()));
        let body = json!({ "jsonrpc": "1.0", "id": 0, "method": method, "params": params });
        let request = endpoint.post("").header("authorization", basic);
        let mut response = request.send(body.to_string()).map_err(unreachable)?;
        match response.status().as_u16() {
            401 => return Err(RpcError::Unauthorized(credentials.clone())),
            403 => return Err(RpcError::Forbidden(method)),
            503 => return Err(RpcError::Busy),
            _ => {}
        }
        let body = response
            .body_mut()
            .with_config()
            .limit(MAX_RESPONSE_BYTES)
            .read_to_vec()
            .map_err(unreachable)?;
        let answer: Answer = serde_json::from_slice(&body).or(Err(RpcError::Garbled(method)))?;
        match answer.error {
            Some(Fault { code: WARMING_UP, .. }) => Err(RpcError::Busy),
            Some(Fault { code, message }) => {
                Err(RpcError::Refused { method, code, message: printable(&message, 200) })
            }
            None => serde_json::from_value(answer.result).or(Err(RpcError::Garbled(method))),
        }
    }
}
