//! What a subscriber can be told.

use std::net::SocketAddr;
use std::path::PathBuf;

use hashbeat_verifier::http::Secret;
use hashbeat_verifier::{Network, node};

use crate::{Policy, PoolList};

/// The settings of a [`Subscriber`](super::Subscriber).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// Where the store is kept. One process uses it at a time.
    pub data_dir: PathBuf,
    /// The network, and how to join its gossip.
    pub gossip: node::Config,
    /// The Bitcoin node to follow. Without one, the caller supplies each block.
    pub rpc: Option<RpcConfig>,
    /// Feeds to poll for reports. A URL may hold a secret.
    pub feeds: Vec<Secret>,
    /// Names for keys and coinbases.
    pub pools: PoolList,
    /// When payments are released, unless a watch has its own risk limit.
    pub policy: Policy,
    /// The blocks that a hash rate covers, unless a request says otherwise.
    pub window: usize,
    /// How long hash rate history, watches and undelivered webhooks are kept.
    pub retention_days: u32,
    /// Where to serve HTTP.
    pub http: Option<SocketAddr>,
    /// What a client must show to use the API. Needed off loopback.
    pub token: Option<Secret>,
    /// Where events are sent.
    pub webhooks: Vec<Webhook>,
    /// The link to BTCPay Server.
    pub btcpay: Option<BtcPay>,
    /// Whether it only verifies, forwards and serves reports, with no payments and no private routes.
    pub relay_only: bool,
}

impl Config {
    /// Returns the defaults: no addresses, the default policy, 120 blocks and 30 days.
    pub fn new(network: Network, data_dir: impl Into<PathBuf>) -> Self {
        Self {
            data_dir: data_dir.into(),
            gossip: node::Config::new(network),
            rpc: None,
            feeds: Vec::new(),
            pools: PoolList::default(),
            policy: Policy::default(),
            window: 120,
            retention_days: 30,
            http: None,
            token: None,
            webhooks: Vec::new(),
            btcpay: None,
            relay_only: false,
        }
    }
}

/// How to reach Bitcoin Core.
#[derive(Debug, Clone)]
pub struct RpcConfig {
    /// Such as `http://127.0.0.1:8332`.
    pub url: String,
    /// Core's cookie file, or any file with `user:password`. It is read again for each request.
    pub credentials: PathBuf,
}

/// A receiver of events.
#[derive(Debug, Clone)]
pub struct Webhook {
    /// Where to post. It may hold a secret.
    pub url: Secret,
    /// The key of each body's HMAC-SHA256.
    pub secret: Secret,
}

/// The link to BTCPay Server.
#[derive(Debug, Clone)]
pub struct BtcPay {
    /// The secret of the webhook that BTCPay sends to `/v1/btcpay`.
    pub webhook_secret: Secret,
    /// The server's URL and an API key, if released invoices are to be marked as settled.
    pub settle: Option<(String, Secret)>,
}
