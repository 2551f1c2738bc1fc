//! Starting, asking and stopping a live node.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use hashbeat_verifier::file;
use hashbeat_verifier::http::Server;
use hashbeat_verifier::node::{self, Intake, Node};
use hashbeat_verifier::{BindError, Txid};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::api;
use super::backend::p2p::{PeerSource, Plan};
use super::backend::{Bitcoind, ChainSource};
use super::clock::SystemClock;
use super::config::{ChainSourceConfig, Config, check_pools};
use super::engine::Engine;
use super::error::{OrderError, RpcError, StoreError};
use super::orders::WatchRequest;
use super::payment::Payment;
use super::reports::Source;
use super::workers::{Remotes, Workers};
use crate::{Evidence, PoolList};

/// How long stopping waits for requests in progress.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
/// How often [`Subscriber::catch_up`] looks whether the blocks have been searched.
const CATCH_UP_POLL: Duration = Duration::from_micros(200);

/// Why a subscriber could not start.
#[derive(Debug, thiserror::Error)]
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

/// A running subscriber or relay.
#[derive(Debug)]
pub struct Subscriber {
    workers: Workers,
    /// Waits for the gossip node or the HTTP server to end early.
    _task_watcher: JoinSet<()>,
    node: Node,
    server: Option<Server>,
    _lock: file::FolderLock,
}

impl Subscriber {
    /// Starts a subscriber on the current Tokio runtime. It blocks while it first asks the
    /// Bitcoin node, and while it opens the store.
    ///
    /// # Errors
    /// If a setting is wrong, the Bitcoin node is on another network or refuses the
    /// credentials, or the data folder or a port cannot be used.
    pub async fn start(mut config: Config) -> Result<Self, StartError> {
        let params = config.check().map_err(StartError::Setting)?;
        let remotes = Remotes::new(&config).map_err(StartError::Setting)?;
        let unusable = |error| StartError::DataDir(config.data_dir.clone(), error);
        let lock = || file::lock_folder(&config.data_dir).map_err(unusable);
        // A source that is refused leaves no data folder behind.
        let (source, lock, connections): (Arc<dyn ChainSource>, _, _) = match &config.chain_source {
            ChainSourceConfig::Rpc(rpc) => {
                (Arc::new(Bitcoind::connect(rpc, config.gossip.network)?), lock()?, None)
            }
            ChainSourceConfig::Peers(peers) => {
                let plan = Plan::new(peers, params.addresses()).map_err(StartError::Setting)?;
                let lock = lock()?;
                let (source, connections) =
                    PeerSource::open(plan, &config.data_dir).map_err(unusable)?;
                (Arc::new(source), lock, Some(connections))
            }
            ChainSourceConfig::Fake(chain) => (chain.clone(), lock()?, None),
        };
        let engine = Arc::new(Engine::open(&config, params, source, Arc::new(SystemClock))?);
        let workers = Workers { engine: Arc::clone(&engine) };

        config.gossip.data_dir = Some(config.data_dir.clone());
        let node = Node::start(
            config.gossip.clone(),
            engine.clone(),
            Some(engine.intake(Some(Source::Peer))),
        )
        .await?;
        let mut server = None;
        if let Some(address) = config.http {
            let (public, private) = api::routes(&engine, &config, remotes.btcpay.clone());
            server = Some(Server::start(address, public, private, config.token.clone()).await?);
        }
        workers.start(node.status(), remotes, &config);
        if let Some(connections) = connections {
            workers.spawn("link to Bitcoin's peers", |engine| {
                if let Err(error) = connections.run(|| engine.signals.is_stopping()) {
                    engine.supervisor.fail(format!("Bitcoin's peers cannot be dialled: {error}"));
                }
            });
        }
        let mut task_watcher = JoinSet::new();
        for ended in
            server.iter().map(|server| server.ended().boxed()).chain([node.ended().boxed()])
        {
            let supervisor = engine.supervisor.clone();
            task_watcher.spawn(async move { supervisor.fail(ended.await) });
        }
        Ok(Self { workers, _task_watcher: task_watcher, node, server, _lock: lock })
    }

    /// Reads the chain source's tips afresh, and blocks until their blocks have been searched for
    /// payments. Tells whether they were: it gives up if the source is unhealthy or silent, or if
    /// the search outlasts `timeout`.
    #[must_use]
    pub fn catch_up(&self, timeout: Duration) -> bool {
        let (engine, started) = (self.engine(), Instant::now());
        let mut goes_on = engine.tips.await_one(None, || engine.signals.want_poll()).is_ok();
        while goes_on && engine.read(|state, now| state.chain.backend.check(now.steady)).is_ok() {
            if engine.is_relay || !engine.read(|state, _| state.chain.is_searching()) {
                return true;
            }
            goes_on = started.elapsed() < timeout && engine.signals.pause(CATCH_UP_POLL);
        }
        false
    }

    /// Watches a payment, durably, and returns its first answer. It blocks.
    ///
    /// # Errors
    /// If the watch cannot be stored.
    pub fn watch(&self, request: &WatchRequest) -> Result<Payment, OrderError> {
        self.engine().watch(request)
    }

    /// Stops watching a payment, and tells whether it was watched. It blocks.
    ///
    /// # Errors
    /// If that cannot be stored.
    pub fn unwatch(&self, txid: Txid) -> Result<bool, StoreError> {
        self.engine().unwatch(txid, None)
    }

    /// Returns the answer for a payment, watched or not, under the policy's risk limit or its
    /// watch's if that is stricter. It blocks.
    pub fn check(&self, txid: Txid) -> Payment {
        self.engine().check(&WatchRequest::new(txid))
    }

    /// Runs `read` on the evidence as it stands. Gossip waits meanwhile.
    pub fn with_evidence<T>(&self, read: impl FnOnce(&Evidence) -> T) -> T {
        self.engine().read(|state, _| read(&state.reports.evidence))
    }

    /// Goes over to another pool list, as a restart with it would. It blocks.
    ///
    /// # Errors
    /// If the policy needs a list and this one is empty, or the store cannot be read.
    pub fn set_pools(&self, pools: PoolList) -> Result<(), StartError> {
        let policy = self.engine().read(|state, _| state.policy);
        check_pools(&pools, &policy).map_err(StartError::Setting)?;
        Ok(self.engine().set_pools(pools)?)
    }

    /// Returns where to hand reports that come by some other way than gossip and feeds.
    pub fn intake(&self) -> Arc<dyn Intake> {
        self.engine().intake(None)
    }

    /// Returns a view of the gossip connections.
    pub fn gossip(&self) -> watch::Receiver<node::Status> {
        self.node.status()
    }

    /// Returns where HTTP is served.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.server.as_ref().map(Server::address)
    }

    /// Waits until one of its threads has ended early, and returns why. It gives no verdict after
    /// that, so stop it and start it again.
    pub async fn failure(&self) -> String {
        self.engine().supervisor.ended().await
    }

    /// Saves what is waiting, and stops. It waits up to 2 s for requests in progress to end.
    pub async fn stop(self) {
        drop(self.server);
        self.node.stop().await;
        let engine = Arc::clone(&self.workers.engine);
        engine.stop();
        _ = tokio::task::spawn_blocking(move || engine.save()).await;
        // The store closes with the last reference.
        let deadline = Instant::now() + STOP_TIMEOUT;
        while !self.workers.have_ended() && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    pub(super) fn engine(&self) -> &Arc<Engine> {
        &self.workers.engine
    }
}

/// Keeps a subscriber's store busy for a while, as a slow write does, to measure what waits for it.
pub fn occupy_disk(subscriber: &Subscriber, duration: Duration) {
    subscriber.engine().read_store(|_| std::thread::sleep(duration));
}
