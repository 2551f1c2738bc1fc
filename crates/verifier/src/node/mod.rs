//! The gossip node: libp2p gossipsub, discovery and catch-up.
//!
//! One task owns the swarm. It forwards a message only after the [`Intake`] has accepted it.

mod address;
mod behaviour;
mod budget;
mod catch_up;
mod driver;
#[doc(hidden)]
pub mod feed;
mod peer_key;
mod peers;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};

pub use self::address::{Address, ParseAddressError};
use crate::internal::Supervisor;
use crate::{MessageId, Network, Route, VerifyError};

/// The reports that a node can serve to others.
pub trait Archive: Send + Sync + 'static {
    /// Returns up to `limit` ids stored after position `after`, each with its own position.
    ///
    /// Positions start above 0 and rise in the order of storing.
    fn list(&self, after: u64, limit: usize) -> Vec<(u64, MessageId)>;

    /// Returns the position of the report stored last.
    fn last_position(&self) -> u64;

    /// Returns an encoded report.
    fn get(&self, id: MessageId) -> Option<Vec<u8>>;
}

/// Where a node hands the reports that it receives, usually to a [`Gate`](crate::Gate).
pub trait Intake: Send + Sync + 'static {
    /// Checks an encoded report, and keeps it if it passes.
    ///
    /// # Errors
    /// If it must not be passed on.
    fn receive(&self, bytes: &[u8], route: Route) -> Result<(), VerifyError>;

    /// Tells whether a report is kept already, and need not be fetched.
    fn has(&self, id: MessageId) -> bool;

    /// Tells whether its view of the chain is fresh enough to judge reports by.
    fn is_current(&self) -> bool;

    /// Returns a number that changes when reports that it refused might now pass, as after its
    /// view of the chain has lagged. The node then reads every peer's history again.
    fn generation(&self) -> u64 {
        0
    }
}

/// How a node joins the network.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The network, which names the topic and the protocols.
    pub network: Network,
    /// Where to accept peers. With none, the node only dials out.
    pub listen: Vec<Address>,
    /// Peers to stay connected to.
    pub peers: Vec<Address>,
    /// Holds the lasting peer identity and remembered peers. Without it, neither is kept.
    pub data_dir: Option<PathBuf>,
    /// Whether to find more peers through those. A node without an [`Intake`] never does.
    pub discovery: bool,
    /// How often to ask each peer for reports that gossip did not bring.
    pub catch_up_every: Duration,
}

impl Config {
    /// Returns the defaults: no addresses, discovery on, and catch-up every 20 s.
    pub fn new(network: Network) -> Self {
        Self {
            network,
            listen: Vec::new(),
            peers: Vec::new(),
            data_dir: None,
            discovery: true,
            catch_up_every: Duration::from_secs(20),
        }
    }
}

/// A node's connections at one moment.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Where it listens, each with its peer id.
    pub addresses: Vec<Address>,
    /// Connected peers.
    pub peers: usize,
    /// Connected peers that take reports.
    pub subscribers: usize,
    /// Peers in its gossip mesh.
    pub mesh: usize,
    /// Configured peers that are not connected.
    pub unreached: usize,
    /// Connected peers whose history it has read to the end in this `generation`.
    pub caught_up: usize,
    /// The latest [`Intake::generation`] that it has acted on.
    pub generation: u64,
    /// Connected peers with a negative gossip score.
    pub penalised: usize,
    /// Peers that are shut out for sending too much that was refused.
    pub banned: usize,
}

/// Why a node could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The address is taken, or is not one that this node can listen on.
    #[error("cannot listen for peers on {address}: {cause}; choose another --listen address")]
    Listen {
        /// The address.
        address: Address,
        /// What went wrong.
        cause: String,
    },
    /// The peer identity could not be read or written.
    #[error("cannot use the peer identity in the data folder: {0}")]
    Identity(io::Error),
    /// libp2p could not be set up.
    #[error("cannot set up libp2p: {0}")]
    Setup(String),
}

type Publication = (Vec<u8>, oneshot::Sender<bool>);

/// A handle to a running node. The node stops when the last clone is dropped.
#[derive(Debug, Clone)]
pub struct Node {
    publications: mpsc::Sender<Publication>,
    status: watch::Receiver<Status>,
    supervisor: Supervisor,
}

impl Node {
    /// Starts a node on the current Tokio runtime, and waits until it listens.
    ///
    /// Without an `intake` it only publishes and serves `archive`, as a pool's agent does.
    ///
    /// # Errors
    /// If an address cannot be listened on, or the data folder cannot be used.
    pub async fn start(
        config: Config,
        archive: Arc<dyn Archive>,
        intake: Option<Arc<dyn Intake>>,
    ) -> Result<Self, StartError> {
        let (publications, queue) = mpsc::channel(64);
        let (status_sender, status) = watch::channel(Status::default());
        let mut driver = driver::Driver::new(&config, archive, intake, status_sender)?;
        for address in &config.listen {
            let failed = |cause| StartError::Listen { address: address.clone(), cause };
            driver.listen(address).await.map_err(failed)?;
        }
        let supervisor = Supervisor::default();
        tokio::spawn(supervisor.clone().task("gossip node", driver.run(queue)));
        Ok(Self { publications, status, supervisor })
    }

    /// Gossips an encoded report. Returns whether it was queued for at least one peer.
    pub async fn publish(&self, bytes: Vec<u8>) -> bool {
        let (reply, answer) = oneshot::channel();
        self.publications.send((bytes, reply)).await.is_ok() && answer.await.unwrap_or(false)
    }

    /// Returns a view of the node's connections, which can be awaited for changes.
    pub fn status(&self) -> watch::Receiver<Status> {
        self.status.clone()
    }

    /// Resolves with the cause if the node's task ends early, and never after an orderly stop.
    ///
    /// The future does not keep the node running.
    pub fn ended(&self) -> impl Future<Output = String> + Send + use<> {
        self.supervisor.ended()
    }

    /// Drops this handle, and waits until the others are gone too and the ports are free.
    pub async fn stop(mut self) {
        drop(self.publications);
        while self.status.changed().await.is_ok() {}
    }
}
