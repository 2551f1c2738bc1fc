//! How to follow Bitcoin with no node of one's own.

use std::net::SocketAddr;

/// Which peers to ask for the chain, over Bitcoin's peer-to-peer protocol.
///
/// Headers and Merkle roots are checked. Transactions are not, and no mempool is seen.
#[derive(Debug, Clone)]
pub struct BitcoinPeers {
    /// `None` leaves the choice to the DNS seeds.
    pub(crate) named: Option<Vec<String>>,
    pub(crate) proxy: Option<SocketAddr>,
    pub(crate) signet_challenge: Option<Vec<u8>>,
}

impl BitcoinPeers {
    /// Talks to these peers alone. Each is `HOST:PORT`, or `HOST` for the network's usual port.
    pub fn named(addresses: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let named = Some(addresses.into_iter().map(Into::into).collect());
        Self { named, ..Self::from_dns_seeds() }
    }

    /// Finds peers in unrelated address ranges through the network's DNS seeds.
    pub fn from_dns_seeds() -> Self {
        Self { named: None, proxy: None, signet_challenge: None }
    }

    /// Reaches the peers, and looks names up, through a SOCKS5 proxy. Seeds need it to be Tor.
    pub fn through_proxy(self, proxy: SocketAddr) -> Self {
        Self { proxy: Some(proxy), ..self }
    }

    /// Follows the private signet that has this challenge script.
    pub fn on_signet(self, challenge: Vec<u8>) -> Self {
        Self { signet_challenge: Some(challenge), ..self }
    }
}
