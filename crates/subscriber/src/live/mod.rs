//! The live node: it follows Bitcoin Core and gossip, and answers for watched payments.
//!
//! ```text
//! Bitcoin Core --> follower --+                     +--> api, dashboard
//!                             +--> book --> payments +
//! gossip, feeds --> gate -----+      |              +--> webhooks, btcpay
//!                                  store
//! ```

mod alerts;
mod api;
mod book;
mod btcpay;
mod config;
mod events;
mod follower;
mod health;
mod payments;
mod rpc;
mod shared;
mod store;
mod tree;
mod tx_index;
mod watch;
mod webhooks;

use std::fs::File;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Transaction;
pub use bitcoin::Txid;
use hashbeat_verifier::http::{self, Feed, Server};
use hashbeat_verifier::node::{self, Intake, Node};
use hashbeat_verifier::{Header, UnixTime, file};

pub use self::alerts::Alert;
use self::book::Book;
pub use self::config::{BtcPay, Config, RpcConfig, Webhook};
use self::events::Outlets;
use self::follower::Follower;
use self::health::NodeReport;
pub use self::payments::WatchError;
use self::payments::{Order, Payments};
pub use self::rpc::{Rpc, RpcError};
use self::shared::Shared;
pub use self::store::StoreError;
use self::tree::Entry;
pub use self::watch::{Payment, State};
use crate::{Evidence, Probability};

const TICK: Duration = Duration::from_millis(100);
const POLL_NODE: Duration = Duration::from_millis(200);
const POLL_DEAD_NODE: Duration = Duration::from_secs(1);
const POLL_FEED: Duration = Duration::from_secs(5);

/// Why a subscriber could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting is out of range.
    #[error("{0}")]
    Setting(&'static str),
    /// The data folder is in use or cannot be written.
    #[error("cannot use the data folder {0:?}: {1}")]
    DataDir(PathBuf, std::io::Error),
    /// The store cannot be opened.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The Bitcoin node is unsuitable. One that is merely down or syncing is waited for.
    #[error(transparent)]
    Rpc(#[from] RpcError),
    /// The HTTP port cannot be opened.
    #[error(transparent)]
    Http(#[from] http::BindError),
    /// The gossip node cannot start.
    #[error(transparent)]
    Node(#[from] node::StartError),
}

/// Ends the threads when the subscriber is dropped.
#[derive(Debug)]
struct Running(Arc<Shared>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stop();
    }
}

/// A running subscriber or relay.
#[derive(Debug)]
pub struct Subscriber {
    running: Running,
    node: Node,
    server: Option<Server>,
    _lock: File,
}

impl Subscriber {
    /// Starts a subscriber on the current Tokio runtime. It blocks while it opens the store.
    ///
    /// # Errors
    /// If a setting is wrong, the Bitcoin node is on another network or refuses the
    /// credentials, or the data folder or a port cannot be used.
    pub async fn start(mut config: Config) -> Result<Self, StartError> {
        let bitcoin_network = check(&config)?;
        let lock = file::lock_folder(&config.data_dir)
            .map_err(|error| StartError::DataDir(config.data_dir.clone(), error))?;
        let book = Book::open(&config, bitcoin_network, UnixTime::now())?;
        let watches = book.store.watches()?.into_iter().map(|watch| (watch.txid, watch)).collect();
        let payments = Payments { policy: config.policy, outlets: Outlets::new(&config), watches };
        let running = Running(Arc::new(Shared::new(&config, book, payments)));
        let shared = &running.0;

        config.gossip.data_dir = Some(config.data_dir.clone());
        let node = Node::start(config.gossip.clone(), shared.clone(), Some(shared.clone())).await?;
        let mut server = None;
        if let Some(address) = config.http {
            let (public, private) = api::routes(shared, &config);
            server = Some(Server::start(address, public, private, config.token.clone()).await?);
        }
        start_threads(shared, &node, config);
        Ok(Self { running, node, server, _lock: lock })
    }

    /// Makes a block the tip, for a subscriber that follows no Bitcoin node.
    ///
    /// The caller vouches for its validity. `coinbase` and `txids` may be left out.
    pub fn connect_block(
        &self,
        header: Header,
        height: u64,
        arrival: Option<UnixTime>,
        coinbase: Option<&Transaction>,
        txids: &[Txid],
    ) {
        let id = header.id();
        let state = &mut *self.running.0.lock();
        state.advance(
            vec![Entry { header, height, arrival, coinbase: None }],
            id,
            Vec::new(),
            UnixTime::now(),
        );
        state.book.search(id, txids, coinbase);
        state.book.node = NodeReport { result: Ok(()), at: None };
    }

    /// Watches a payment, durably, and returns its first answer. It blocks.
    ///
    /// # Errors
    /// If the watch cannot be stored.
    pub fn watch(
        &self,
        txid: Txid,
        risk_limit: Option<Probability>,
    ) -> Result<Payment, WatchError> {
        self.running.0.watch(Order { txid, risk_limit, label: None, invoice: None })
    }

    /// Returns the answer for a payment, watched or not. It blocks.
    pub fn check(&self, txid: Txid) -> Payment {
        self.running.0.check(txid, None)
    }

    /// Runs `read` on the evidence as it stands. Gossip waits meanwhile.
    pub fn with_evidence<T>(&self, read: impl FnOnce(&Evidence) -> T) -> T {
        read(&self.running.0.lock().book.evidence)
    }

    /// Returns where to hand reports that come by some other way than gossip and feeds.
    pub fn intake(&self) -> Arc<dyn Intake> {
        self.running.0.clone()
    }

    /// Returns a view of the gossip connections.
    pub fn gossip(&self) -> tokio::sync::watch::Receiver<node::Status> {
        self.node.status()
    }

    /// Returns where HTTP is served.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.server.as_ref().map(Server::address)
    }

    /// Saves what is waiting, and stops. It waits up to 2 s for requests in progress to end.
    pub async fn stop(self) {
        drop(self.server);
        self.node.stop().await;
        _ = self.running.0.lock().book.commit(&[], UnixTime::now());
        let shared = Arc::downgrade(&self.running.0);
        drop(self.running);
        // The store closes with the last reference.
        for _ in (0..400).take_while(|_| shared.strong_count() > 0) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

fn check(config: &Config) -> Result<bitcoin::Network, StartError> {
    let refuse = |cause| Err(StartError::Setting(cause));
    let network = config.gossip.network;
    let Some(bitcoin_network) = network.to_bitcoin() else {
        return refuse(
            "a live node follows Bitcoin Core, so its network must be bitcoin, testnet3, testnet4, signet or regtest",
        );
    };
    if !(2..=2016).contains(&config.policy.pre_window) || config.window == 0 {
        return refuse("the pre-window must be from 2 to 2016 blocks, and the window at least 1");
    }
    if !(1..=366).contains(&config.retention_days) {
        return refuse("the retention must be from 1 to 366 days");
    }
    let urls = config
        .webhooks
        .iter()
        .map(|webhook| &webhook.url)
        .chain(&config.feeds)
        .map(http::Secret::expose);
    let btcpay = config.btcpay.iter().filter_map(|btcpay| Some(btcpay.settle.as_ref()?.0.as_str()));
    if urls.chain(btcpay).any(|url| {
        !["http://", "https://"].iter().any(|scheme| http::origin_of(url).starts_with(scheme))
    }) {
        return refuse("each webhook, feed and BTCPay URL must be a valid http:// or https:// URL");
    }
    match config.rpc.clone().map(|rpc| Rpc::new(rpc).chain_info(network)) {
        Some(Err(error @ (RpcError::Unreachable(..) | RpcError::NoCookie(_) | RpcError::Busy))) => {
            tracing::warn!("waiting: {error}")
        }
        Some(Err(error)) => return Err(error.into()),
        _ => {}
    }
    Ok(bitcoin_network)
}

fn start_threads(shared: &Arc<Shared>, node: &Node, config: Config) {
    let spawn = |job: Box<dyn FnOnce(&Shared) + Send>| {
        let shared = Arc::clone(shared);
        std::thread::spawn(move || job(&shared));
    };
    let status = node.status();
    spawn(Box::new(move |shared| {
        while shared.pause(TICK) {
            let gossip = status.borrow().clone();
            shared.lock().tick(gossip, UnixTime::now());
        }
    }));
    spawn(Box::new(move |shared| {
        let Some(rpc) = &shared.rpc else { return };
        let mut follower = Follower::new(shared, rpc, shared.network, !config.relay_only);
        while shared.pause(if follower.poll() { POLL_NODE } else { POLL_DEAD_NODE }) {}
    }));
    for url in config.feeds {
        spawn(Box::new(move |shared| poll_feed(shared, url.expose())));
    }
    for webhook in config.webhooks {
        spawn(Box::new(move |shared| {
            let url = webhook.url.expose();
            let client = http::client(webhooks::TIMEOUT);
            let post = |body: &str| webhooks::post(shared, &client, &webhook, body);
            webhooks::deliver_all(shared, &events::target_of(url), &http::origin_of(url), post);
        }));
    }
    if let Some(server) = config.btcpay.and_then(|btcpay| btcpay.settle) {
        spawn(Box::new(move |shared| {
            let client = http::client(webhooks::TIMEOUT);
            let settle = |invoice: &str| btcpay::settle(shared, &client, &server, invoice);
            webhooks::deliver_all(shared, events::BTCPAY, &http::origin_of(&server.0), settle);
        }));
    }
}

fn poll_feed(shared: &Shared, url: &str) {
    let mut feed = Feed::new(url, shared.network);
    let mut was_failing = false;
    let mut wait = TICK;
    while shared.pause(wait) {
        if !shared.is_current() {
            continue;
        }
        wait = POLL_FEED;
        let result = feed.poll(shared);
        match &result {
            Ok(()) => shared.lock().feed_answered = Some(std::time::Instant::now()),
            Err(error) if !was_failing => {
                tracing::warn!("cannot read the feed at {}: {error}", http::origin_of(url))
            }
            Err(_) => {}
        }
        was_failing = result.is_err();
    }
}
