//! The settings, checked: whom to dial, how many must agree, and how long to wait.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bitcoin::Network;

use super::params::NetworkParams;
use crate::live::peer_config::BitcoinPeers;

const MAX_NAMED: usize = 16;
/// How many peers are found through seeds, and how many of those must have the best block.
const FOUND: usize = 8;
const QUORUM_OF_FOUND: usize = 3;

/// A host name or an IP address, and a port.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct PeerAddress {
    pub(super) host: String,
    pub(super) port: u16,
}

impl PeerAddress {
    fn parse(text: &str, usual_port: u16) -> Option<Self> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        let with_usual_port = |_| bare.parse().map(|ip: IpAddr| SocketAddr::new(ip, usual_port));
        if let Ok(address) = text.parse::<SocketAddr>().or_else(with_usual_port) {
            return (address.port() > 0).then(|| address.into());
        }
        let (host, port) = match text.split_once(':') {
            Some((host, port)) => (host, port.parse().ok().filter(|port| *port > 0)?),
            None => (text, usual_port),
        };
        let is_name = host.len() < 256
            && host.contains(|c: char| c.is_ascii_alphabetic())
            && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        is_name.then(|| Self { host: host.to_ascii_lowercase(), port })
    }
}

impl From<SocketAddr> for PeerAddress {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_string(), port: address.port() }
    }
}

impl fmt::Display for PeerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// Where the peer for one connection comes from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Origin {
    Named(PeerAddress),
    /// A connection keeps to its seed, so that no seed can come to supply them all.
    Seed(&'static str),
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Timing {
    /// How often a quiet peer is asked for its tip.
    pub(super) ask_every: Duration,
    /// A peer whose answer is this late does not count until it comes.
    pub(super) late: Duration,
    /// A peer that takes this long over a greeting, an answer or a block is dropped.
    pub(super) timeout: Duration,
    /// The first pause before dialling again.
    pub(super) redial: Duration,
}

#[derive(Debug, Clone)]
pub(crate) struct Plan {
    pub(super) params: NetworkParams,
    pub(super) origins: Vec<Origin>,
    pub(super) proxy: Option<SocketAddr>,
    pub(super) timing: Timing,
}

impl Plan {
    /// Says what is wrong with the settings, if anything is.
    pub(crate) fn new(config: &BitcoinPeers, network: Network) -> Result<Self, &'static str> {
        let params = match &config.signet_challenge {
            None => NetworkParams::of(network),
            Some(challenge) if network == Network::Signet => NetworkParams::of_signet(challenge),
            Some(_) => return Err("--signet-challenge is only for --network signet"),
        };
        let origins = match &config.named {
            Some(named) => named_origins(named, params.port, config.proxy.is_some())?,
            None if params.seeds.is_empty() => {
                return Err("a private network has no DNS seeds; give --bitcoin-peer HOST:PORT");
            }
            None => params.seeds.iter().copied().cycle().take(FOUND).map(Origin::Seed).collect(),
        };
        let timing = Timing {
            ask_every: Duration::from_secs(if config.named.is_some() { 10 } else { 30 }),
            late: Duration::from_secs(5),
            timeout: Duration::from_secs(30),
            redial: Duration::from_secs(1),
        };
        Ok(Self { params, origins, proxy: config.proxy, timing })
    }

    /// Tells whether the merchant chose the peers.
    pub(super) fn is_named(&self) -> bool {
        matches!(self.origins[0], Origin::Named(_))
    }

    /// Returns how many peers must have the best block.
    pub(super) fn quorum(&self) -> usize {
        if self.is_named() { 1 } else { QUORUM_OF_FOUND }
    }
}

fn named_origins(
    named: &[String],
    usual_port: u16,
    has_proxy: bool,
) -> Result<Vec<Origin>, &'static str> {
    if !(1..=MAX_NAMED).contains(&named.len()) {
        return Err("give from 1 to 16 Bitcoin peers");
    }
    let mut origins = Vec::new();
    for text in named {
        let address = PeerAddress::parse(text.trim(), usual_port)
            .ok_or("--bitcoin-peer must be HOST:PORT, such as 192.0.2.1:8333 or [::1]:8333")?;
        // Looking it up would tell the name server, and find nothing.
        if address.host.trim_end_matches('.').ends_with(".onion") && !has_proxy {
            return Err("an onion address needs Tor: give --bitcoin-proxy 127.0.0.1:9050");
        }
        let origin = Origin::Named(address);
        if !origins.contains(&origin) {
            origins.push(origin);
        }
    }
    Ok(origins)
}
