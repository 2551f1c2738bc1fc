//! The gossip node: libp2p gossipsub, discovery and catch-up.
//!
//! One task owns the swarm. It forwards a message only after the [`Intake`] has accepted it.

mod address;
mod archive;
mod behaviour;
mod budget;
mod catch_up;
mod config;
mod contact;
mod discovery;
mod driver;
mod error;
pub mod feed;
mod inbox;
mod intake;
mod peer_key;
mod peers;
mod receipt;
mod scope;
mod status;
mod transport;
mod undecided;
mod whereabouts;

use std::sync::Arc;

use tokio::sync::{mpsc, oneshot, watch};

pub use self::address::{Address, ParseAddressError};
pub use self::archive::Archive;
pub use self::config::Config;
use self::driver::{Driver, Publication};
pub use self::error::StartError;
pub use self::intake::Intake;
pub use self::receipt::{Acknowledgement, Receipt};
pub use self::scope::Scope;
pub use self::status::Status;
use crate::Supervisor;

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
        let mut driver = Driver::new(&config, archive, intake, status_sender)?;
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
