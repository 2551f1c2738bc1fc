//! What a node can be told.

use std::path::PathBuf;
use std::time::Duration;

use super::Address;
use crate::{Network, Stream};

/// How a node joins the network.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The network, which names the topic and the protocols.
    pub network: Network,
    /// Where to accept peers. With none, the node only dials out.
    pub listen: Vec<Address>,
    /// Where others can reach it, if not at `listen`, as behind NAT or in a container.
    /// Discovery passes these on in place of the addresses that it listens on.
    pub external_addresses: Vec<Address>,
    /// Peers to stay connected to.
    pub peers: Vec<Address>,
    /// Holds the lasting peer identity and remembered peers. Without it, neither is kept.
    pub data_dir: Option<PathBuf>,
    /// Whether to find more peers through those. A node without an [`Intake`](super::Intake) never
    /// does. Nor does one that listens nowhere, so that only its `peers` learn its address.
    pub discovery: bool,
    /// How often to ask each peer for reports that gossip did not bring.
    pub catch_up_every: Duration,
    /// The stream that it publishes, if any. It asks its peers what became of those reports.
    pub stream: Option<Stream>,
}

impl Config {
    /// Returns the defaults: no addresses, discovery on, and catch-up every 20 s.
    pub fn new(network: Network) -> Self {
        Self {
            network,
            listen: Vec::new(),
            external_addresses: Vec::new(),
            peers: Vec::new(),
            data_dir: None,
            discovery: true,
            catch_up_every: Duration::from_secs(20),
            stream: None,
        }
    }
}
