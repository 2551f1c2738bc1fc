//! Telling the pool's own connections from those that this machine makes to other pools, which
//! often have the same port.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr, UdpSocket};

use hashbeat_verifier::node::Scope;

use super::saved::Ends;
use crate::ingest::stratum::Side;

/// It starts afresh past this, and so also comes to see an address that has moved.
const MAX_ADDRESSES: usize = 256;

/// Whether each address that was asked about is this machine's.
#[derive(Default)]
pub(super) struct OwnAddresses(HashMap<IpAddr, bool>);

impl OwnAddresses {
    /// Tells whether a connection goes from this machine to another pool, given a packet from
    /// `sender` and, if the capture says, whether that was leaving this machine.
    pub(super) fn is_other_pool(
        &mut self,
        ends: Ends,
        sender: Side,
        is_outgoing: Option<bool>,
    ) -> bool {
        let is_client = is_outgoing.map(|is_outgoing| is_outgoing == (sender == Side::Miner));
        is_other_pool(ends, is_client, |ip| self.has(ip))
    }

    fn has(&mut self, ip: IpAddr) -> bool {
        if self.0.len() >= MAX_ADDRESSES {
            self.0.clear();
        }
        *self.0.entry(ip).or_insert_with(|| is_own(ip).unwrap_or(false))
    }
}

/// Asks the system's routes, since `ip_nonlocal_bind` lets any address be bound. Nothing is sent.
fn is_own(ip: IpAddr) -> std::io::Result<bool> {
    let mut socket = UdpSocket::bind((ip, 0))?;
    let address = socket.local_addr()?;
    // IPv4 has no route from a foreign address. IPv6 has, but does not choose one as the source.
    if ip.is_ipv6() {
        socket = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?;
    }
    socket.connect(address)?;
    Ok(socket.local_addr()?.ip() == ip)
}

/// A server on the private network is the pool's own, behind a balancer or in a container.
fn is_other_pool(
    ends: Ends,
    is_client: Option<bool>,
    mut is_own: impl FnMut(IpAddr) -> bool,
) -> bool {
    Scope::of(ends.pool.ip()) != Scope::Local
        && is_client.unwrap_or_else(|| !is_own(ends.pool.ip()) && is_own(ends.miner.ip()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_machines_own_way_out_to_a_public_address_is_another_pools() {
        const HERE: &str = "198.51.100.1:3333";
        for (case, miner, pool, is_client, expected) in [
            ("a miner", "192.0.2.7:1", HERE, Some(false), false),
            ("a miner, on Ethernet", "192.0.2.7:1", HERE, None, false),
            ("a miner on this machine", HERE, HERE, None, false),
            ("a mirror port", "192.0.2.7:1", "203.0.113.9:3333", None, false),
            ("a balancer's back end", HERE, "10.0.0.2:3333", Some(true), false),
            ("another pool", HERE, "203.0.113.9:3333", Some(true), true),
            ("another pool, on Ethernet", HERE, "203.0.113.9:3333", None, true),
        ] {
            let ends = Ends { miner: miner.parse().unwrap(), pool: pool.parse().unwrap() };
            let is_own = |ip| ip == IpAddr::from([198, 51, 100, 1]);
            assert_eq!(is_other_pool(ends, is_client, is_own), expected, "{case}");
        }
        let mut addresses = OwnAddresses::default();
        assert!(addresses.has([127, 0, 0, 1].into()));
    }
}
