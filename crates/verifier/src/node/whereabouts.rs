//! What the transport and discovery tell each other, since only the first sees what a host name
//! stands for, and only the second who gave it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};
use parking_lot::Mutex;

use super::Address;
use super::scope::{self, Scope};

/// Each list starts afresh when full. What is forgotten gets the strictest rule.
const MAX_PEERS: usize = 16_384;
const MAX_NAMES: usize = 1024;

/// Clones share it.
#[derive(Debug, Clone, Default)]
pub(super) struct Whereabouts(Arc<Mutex<Known>>);

#[derive(Debug, Default)]
struct Known {
    /// The scope of the IP address of each peer's latest connection.
    peers: HashMap<PeerId, Scope>,
    configured: HashSet<Multiaddr>,
    /// The addresses by host name that local peers gave.
    local_names: HashSet<Multiaddr>,
}

impl Whereabouts {
    pub(super) fn new(configured: &[Address]) -> Self {
        let configured = configured.iter().map(|address| without_peer(&address.0)).collect();
        Self(Arc::new(Mutex::new(Known { configured, ..Known::default() })))
    }

    pub(super) fn note_connection(&self, peer: PeerId, scope: Scope) {
        let peers = &mut self.0.lock().peers;
        if peers.len() >= MAX_PEERS {
            peers.clear();
        }
        peers.insert(peer, scope);
    }

    pub(super) fn scope_of(&self, peer: &PeerId) -> Option<Scope> {
        self.0.lock().peers.get(peer).copied()
    }

    /// Drops those of the `addresses` that `source` named which may not be dialled.
    pub(super) fn learn(&self, source: &PeerId, addresses: &mut Vec<Multiaddr>) {
        let source = self.scope_of(source);
        addresses.retain(|address| scope::may_learn(address, source));
        if source == Some(Scope::Local) {
            let names = &mut self.0.lock().local_names;
            for name in addresses.iter().filter(|address| Scope::of_address(address).is_none()) {
                if names.len() >= MAX_NAMES {
                    names.clear();
                }
                names.insert(without_peer(name));
            }
        }
    }

    /// Tells whether `address` is a host name that may lead only to a global address.
    pub(super) fn is_a_strangers_name(&self, address: &Multiaddr) -> bool {
        let (known, address) = (self.0.lock(), without_peer(address));
        Scope::of_address(&address).is_none()
            && !known.configured.contains(&address)
            && !known.local_names.contains(&address)
    }
}

fn without_peer(address: &Multiaddr) -> Multiaddr {
    address.iter().filter(|part| !matches!(part, Protocol::P2p(_))).collect()
}
