//! What is kept about a connected peer.

use std::time::Instant;

use libp2p::Multiaddr;
use libp2p::core::ConnectedPoint;
use libp2p::swarm::ConnectionId;

use super::budget::Budget;

/// How many of the addresses that a peer claims are passed on.
const MAX_CLAIMED: usize = 4;

pub(super) struct Contact {
    pub(super) is_outbound: bool,
    pub(super) connected: Instant,
    /// For gossip that is refused. Past it, the peer is banned.
    pub(super) waste: Budget,
    /// The open connections, the newest last.
    pub(super) connections: Vec<(ConnectionId, ConnectedPoint)>,
    /// What discovery was last told.
    passed_on: Vec<Multiaddr>,
}

impl Contact {
    pub(super) fn new(first: &ConnectedPoint, now: Instant) -> Self {
        Self {
            is_outbound: first.is_dialer(),
            connected: now,
            waste: Budget::new(1000.0, 2.0, now),
            connections: Vec::new(),
            passed_on: Vec::new(),
        }
    }

    /// Returns the addresses at which this node has dialled the peer.
    pub(super) fn dialled(&self) -> impl Iterator<Item = &Multiaddr> {
        let endpoints = self.connections.iter().map(|(_, endpoint)| endpoint);
        endpoints.filter(|endpoint| endpoint.is_dialer()).map(ConnectedPoint::get_remote_address)
    }

    /// Returns where others should look for the peer, if that has changed.
    ///
    /// An address that worked comes first: behind NAT, a peer's own idea of them is of no use.
    pub(super) fn new_addresses(&mut self, mut claimed: Vec<Multiaddr>) -> Option<&[Multiaddr]> {
        claimed.sort_unstable();
        claimed.truncate(MAX_CLAIMED);
        let addresses: Vec<Multiaddr> = self.dialled().cloned().chain(claimed).collect();
        (addresses != self.passed_on).then(|| {
            self.passed_on = addresses;
            self.passed_on.as_slice()
        })
    }
}
