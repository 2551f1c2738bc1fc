//! Starting, asking and stopping a live node.

use std::fs::File;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hashbeat_verifier::internal::file;
use hashbeat_verifier::internal::http::Server;
use hashbeat_verifier::node::{self, Intake, Node};
use hashbeat_verifier::{BindError, Header, Txid, UnixTime};
use tokio::sync::watch;
use tokio::time::Instant;

use super::book::Book;
use super::config::Remotes;
use super::health::NodeReport;
use super::payments::Payments;
use super::rpc::Rpc;
use super::shared::Shared;
use super::state::State;
use super::tree::{self, Entry};
use super::{Config, Order, Payment, RpcError, StoreError, WatchError, api, workers};
use crate::Evidence;

/// How long stopping waits for requests in progress.
const STOP_PATIENCE: Duration = Duration::from_secs(2);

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
    Http(#[from] BindError),
    /// The gossip node cannot start.
    #[error(transparent)]
    Node(#[from] node::StartError),
}

/// A block for [`Subscriber::connect_block`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NewBlock {
    /// Its header.
    pub header: Header,
    /// Its height.
    pub height: u64,
    /// When it arrived. Without that, it is timed by its timestamp.
    pub arrival: Option<UnixTime>,
    /// Its serialised coinbase transaction, which may name its pool.
    pub coinbase: Option<Vec<u8>>,
    /// Its transactions, or at least those that are payments.
    pub txids: Vec<Txid>,
}

impl NewBlock {
    /// Returns a block of which only the header and height are known.
    pub fn new(header: Header, height: u64) -> Self {
        Self { header, height, arrival: None, coinbase: None, txids: Vec::new() }
    }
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
    /// Starts a subscriber on the current Tokio runtime. It blocks while it first asks the
    /// Bitcoin node, and while it opens the store.
    ///
    /// # Errors
    /// If a setting is wrong, the Bitcoin node is on another network or refuses the
    /// credentials, or the data folder or a port cannot be used.
    pub async fn start(mut config: Config) -> Result<Self, StartError> {
        let bitcoin_network = config.check().map_err(StartError::Setting)?;
        let remotes = Remotes::new(&config).map_err(StartError::Setting)?;
        let rpc = config.rpc.as_ref().map(Rpc::new).transpose()?;
        if let Some(rpc) = &rpc {
            match rpc.chain_info(config.gossip.network) {
                Err(error) if error.may_pass() => tracing::warn!("waiting: {error}"),
                answer => _ = answer?,
            }
        }
        let lock = file::lock_folder(&config.data_dir)
            .map_err(|error| StartError::DataDir(config.data_dir.clone(), error))?;
        let now = UnixTime::now();
        let mut book = Book::open(&config, bitcoin_network, now)?;
        let payments = Payments::open(&config, &mut book, now)?;
        let running = Running(Arc::new(Shared::new(&config, rpc, State::new(book, payments))));
        let shared = &running.0;

        config.gossip.data_dir = Some(config.data_dir.clone());
        let node = Node::start(config.gossip.clone(), shared.clone(), Some(shared.clone())).await?;
        let mut server = None;
        if let Some(address) = config.http {
            let (public, private) = api::routes(shared, &config);
            server = Some(Server::start(address, public, private, config.token.clone()).await?);
        }
        workers::start(shared, node.status(), remotes, config.relay_only);
        Ok(Self { running, node, server, _lock: lock })
    }

    /// Makes a block the tip, for a subscriber that follows no Bitcoin node.
    ///
    /// The caller vouches for its validity, and gives each block after its parent.
    pub fn connect_block(&self, block: NewBlock) {
        let NewBlock { header, height, arrival, coinbase, txids } = block;
        let id = header.id();
        let is_late = arrival.is_some_and(|arrival| tree::is_late(&header, arrival));
        let entry = Entry { header, height, arrival, coinbase: None };
        let mut state = self.running.0.lock();
        state.advance(vec![entry], id, Vec::new(), is_late, UnixTime::now());
        state.book.search(id, &txids, coinbase.as_deref());
        state.book.node = NodeReport { result: Ok(()), at: None };
    }

    /// Watches a payment, durably, and returns its first answer. It blocks.
    ///
    /// # Errors
    /// If the watch cannot be stored.
    pub fn watch(&self, order: Order) -> Result<Payment, WatchError> {
        self.running.0.watch(order)
    }

    /// Stops watching a payment, and tells whether it was watched. It blocks.
    ///
    /// # Errors
    /// If that cannot be stored.
    pub fn unwatch(&self, txid: Txid) -> Result<bool, StoreError> {
        self.running.0.unwatch(txid, None)
    }

    /// Returns the answer for a payment, watched or not, under the policy's risk limit or its
    /// watch's if that is stricter. It blocks.
    pub fn check(&self, txid: Txid) -> Payment {
        self.running.0.check(&Order::new(txid))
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
    pub fn gossip(&self) -> watch::Receiver<node::Status> {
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
        let deadline = Instant::now() + STOP_PATIENCE;
        while shared.strong_count() > 0 && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}
