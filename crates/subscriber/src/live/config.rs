//! What a subscriber can be told.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use hashbeat_verifier::{Network, Secret, node};
use strum::VariantArray;

use super::btcpay::BtcPay;
use super::event::EventKind;
use super::fake_chain::FakeChain;
use super::peer_config::BitcoinPeers;
use super::{InvoiceState, PaymentState};
use crate::{Policy, PoolList, Rule};

/// The settings of a [`Subscriber`](super::Subscriber).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// Where the store is kept. One process uses it at a time.
    pub data_dir: PathBuf,
    /// The network, and how to join its gossip.
    pub gossip: node::Config,
    /// Where the blocks and the mempool come from.
    pub chain_source: ChainSourceConfig,
    /// Feeds to poll for reports. A URL may hold a secret.
    pub feeds: Vec<Secret>,
    /// JSON-RPC endpoints of Rootstock, whose blocks are weak shares. A URL may hold a secret.
    pub rootstock: Vec<Secret>,
    /// The most calls that each of them gets in a day.
    pub rootstock_calls: u32,
    /// Names for keys and coinbases.
    pub pools: PoolList,
    /// When payments are released, unless a watch has its own risk limit.
    pub policy: Policy,
    /// The expected loss that is acceptable on all the orders that one reorganisation would undo,
    /// in the unit of their amounts.
    pub total_acceptable_loss: Option<f64>,
    /// The blocks that a hash rate covers, unless a request says otherwise.
    pub window: usize,
    /// How long the history is kept, and an order once it is finished.
    pub retention_days: u32,
    /// Where to serve HTTP.
    pub http: Option<SocketAddr>,
    /// What a client must show to use the API. Without one, only this user and root may.
    pub token: Option<Secret>,
    /// Where events are sent.
    pub webhooks: Vec<Webhook>,
    /// The link to BTCPay Server.
    pub btcpay: Option<BtcPay>,
    /// Whether it only verifies, forwards and serves reports, without payments or private routes.
    pub relay_only: bool,
}

impl Config {
    /// Returns the defaults: no addresses, the value rule, 120 blocks and 30 days.
    pub fn new(
        network: Network,
        data_dir: impl Into<PathBuf>,
        chain_source: ChainSourceConfig,
    ) -> Self {
        Self {
            data_dir: data_dir.into(),
            gossip: node::Config::new(network),
            chain_source,
            feeds: Vec::new(),
            rootstock: Vec::new(),
            rootstock_calls: 24_000,
            pools: PoolList::default(),
            policy: Policy::new(Rule::Value),
            total_acceptable_loss: None,
            window: 120,
            retention_days: 30,
            http: None,
            token: None,
            webhooks: Vec::new(),
            btcpay: None,
            relay_only: false,
        }
    }

    /// Returns which Bitcoin network it is for, or says which setting is out of range.
    pub(crate) fn check(&self) -> Result<hashbeat_verifier::ChainParams, &'static str> {
        if !(2..=2016).contains(&self.policy.pre_window) || self.window == 0 {
            return Err("the pre-window must be from 2 to 2016 blocks, and the window at least 1");
        }
        if self.policy.risk_limit.get() >= 1.0 {
            return Err("the risk limit must be below 100%; 1% is 0.01");
        }
        if self.policy.victims == 0 {
            return Err("an attack has at least 1 victim");
        }
        if !(1..=366).contains(&self.retention_days) {
            return Err("the retention must be from 1 to 366 days");
        }
        if self.rootstock_calls < 16_000 {
            return Err("following Rootstock takes at least 16000 calls a day");
        }
        if self.total_acceptable_loss.is_some_and(|loss| !(loss > 0.0 && loss.is_finite())) {
            return Err("the total acceptable loss must be above 0");
        }
        check_pools(&self.pools, &self.policy)?;
        if !self.webhooks.iter().flat_map(|hook| &hook.types).all(|wanted| is_known(wanted)) {
            return Err(
                "a webhook's event types must be such as invoice.release, watch.* or alert",
            );
        }
        self.gossip.network.params().ok_or(
            "a live node follows Bitcoin, so its network must be bitcoin, testnet3, \
             testnet4, signet or regtest",
        )
    }
}

pub(super) fn check_pools(pools: &PoolList, policy: &Policy) -> Result<(), &'static str> {
    if policy.assumes_largest_pool && pools.names().next().is_none() {
        return Err("the largest pool can only be found with a pool list; give --pool-list");
    }
    Ok(())
}

/// Where a subscriber gets the chain.
#[derive(Debug, Clone)]
pub enum ChainSourceConfig {
    /// Bitcoin Core's RPC.
    Rpc(RpcConfig),
    /// Bitcoin's peers, with no node of one's own.
    Peers(BitcoinPeers),
    /// A chain in memory, for demos and tests.
    Fake(Arc<FakeChain>),
}

/// How to reach Bitcoin Core.
#[derive(Debug, Clone)]
pub struct RpcConfig {
    pub(crate) url: Secret,
    pub(crate) credentials: PathBuf,
}

impl RpcConfig {
    /// Takes a URL such as `http://127.0.0.1:8332`, and Core's cookie file or any file with
    /// `user:password`. The file is read again for each request.
    pub fn new(url: impl Into<String>, credentials: impl Into<PathBuf>) -> Self {
        Self { url: Secret::new(url), credentials: credentials.into() }
    }
}

/// Tells whether any event that a webhook can get is of a `wanted` type.
fn is_known(wanted: &str) -> bool {
    let watches = PaymentState::VARIANTS.iter().map(|state| EventKind::Watch(*state));
    let invoices = InvoiceState::VARIANTS.iter().map(|state| EventKind::Invoice(*state));
    let states = watches.chain(invoices).map(|kind| kind.to_string());
    let mut types =
        states.chain(["alert", "watch.superseded", "invoice.superseded"].map(Into::into));
    types.any(|kind| matches(wanted, &kind) && !kind.ends_with(".unknown"))
}

fn matches(wanted: &str, kind: &str) -> bool {
    wanted.strip_suffix('*').map_or(wanted == kind, |prefix| kind.starts_with(prefix))
}

/// A receiver of events.
#[derive(Debug, Clone)]
pub struct Webhook {
    pub(crate) url: Secret,
    pub(crate) secret: Secret,
    /// The types that it takes. Without any, it takes all.
    types: Vec<String>,
}

impl Webhook {
    /// Takes where to post, and the key of each body's HMAC-SHA256.
    pub fn new(url: impl Into<String>, secret: Secret) -> Self {
        Self { url: Secret::new(url), secret, types: Vec::new() }
    }

    /// Sends it only events of these types, such as `invoice.release`, `watch.*` or `alert`. If it
    /// takes a release, it also gets the event that ends that.
    pub fn only(self, types: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { types: types.into_iter().map(Into::into).collect(), ..self }
    }

    pub(crate) fn takes(&self, kind: EventKind) -> bool {
        self.types.is_empty() || self.types.iter().any(|wanted| matches(wanted, &kind.to_string()))
    }
}
