//! Reaching a peer: by its name or from a DNS seed, directly or through a proxy.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};

use rand::seq::IndexedRandom;
use tokio::net::{TcpStream, lookup_host};
use tokio_socks::TargetAddr;
use tokio_socks::tcp::Socks5Stream;

use super::fault::Fault;
use super::plan::PeerAddress;

/// How many dropped addresses are remembered.
const MAX_SHUNNED: usize = 1024;

/// With a proxy, no name is looked up on this machine.
pub(super) async fn connect(
    address: &PeerAddress,
    proxy: Option<SocketAddr>,
) -> Result<TcpStream, Fault> {
    let target = (address.host.as_str(), address.port);
    let stream = match proxy {
        Some(proxy) => Socks5Stream::connect(proxy, target).await.map_err(by_proxy)?.into_inner(),
        None => TcpStream::connect(target).await.map_err(unreachable)?,
    };
    stream.set_nodelay(true).map_err(unreachable)?;
    Ok(stream)
}

/// Returns the addresses that a seed offers.
pub(super) async fn look_up(seed: &str, proxy: Option<SocketAddr>) -> Result<Vec<IpAddr>, Fault> {
    // The prefix asks for nodes that keep every block. The last dot rules out a local search domain.
    let name = format!("x9.{seed}");
    let Some(proxy) = proxy else {
        let found = lookup_host((format!("{name}."), 0)).await.map_err(unreachable)?;
        return Ok(found.map(|address| address.ip()).collect());
    };
    match Socks5Stream::tor_resolve(proxy, (name.as_str(), 0)).await.map_err(by_proxy)? {
        TargetAddr::Ip(address) => Ok(vec![address.ip()]),
        TargetAddr::Domain(..) => Ok(Vec::new()),
    }
}

fn unreachable(error: std::io::Error) -> Fault {
    Fault::Unreachable(error.to_string())
}

fn by_proxy(error: tokio_socks::Error) -> Fault {
    Fault::Unreachable(format!("through the proxy: {error}"))
}

/// Keeps the peers from seeds in unrelated address ranges, and away from those that misbehaved.
#[derive(Debug, Default)]
pub(super) struct AddressBook {
    in_use: HashMap<usize, IpAddr>,
    shunned: VecDeque<IpAddr>,
}

impl AddressBook {
    /// Picks one of `offered` for a slot, which holds its range until it is released.
    pub(super) fn claim(&mut self, slot: usize, offered: &[IpAddr]) -> Option<IpAddr> {
        let is_fit = |ip: &IpAddr| {
            is_public(*ip)
                && !self.shunned.contains(ip)
                && self.in_use.values().all(|used| range_of(*used) != range_of(*ip))
        };
        let fit: Vec<IpAddr> = offered.iter().map(IpAddr::to_canonical).filter(is_fit).collect();
        let chosen = *fit.choose(&mut rand::rng())?;
        self.in_use.insert(slot, chosen);
        Some(chosen)
    }

    pub(super) fn release(&mut self, slot: usize, fault: &Fault) {
        if let Some(ip) = self.in_use.remove(&slot).filter(|_| fault.is_misbehaviour()) {
            self.shunned.truncate(MAX_SHUNNED - 1);
            self.shunned.push_front(ip);
        }
    }
}

/// Returns the /16 of an IPv4 address, or the /32 of an IPv6 one. One party often holds all of it.
fn range_of(ip: IpAddr) -> (bool, u128) {
    match ip {
        IpAddr::V4(ip) => (false, (ip.to_bits() >> 16).into()),
        IpAddr::V6(ip) => (true, ip.to_bits() >> 96),
    }
}

/// A seed must not be able to aim us at this machine or its network.
fn is_public(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => {
            let is_reserved = matches!(ip.octets(), [0 | 127 | 224.., ..] | [100, 64..128, ..]);
            !(is_reserved || ip.is_private() || ip.is_link_local())
        }
        // Tunnels (Teredo, 6to4) would give one IPv4 range many names.
        IpAddr::V6(ip) => match ip.segments() {
            [0x2001, 0, ..] | [0x2002, ..] => false,
            [first, ..] => (0x2000..0x4000).contains(&first),
        },
    }
}
