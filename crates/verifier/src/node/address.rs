//! Where a node listens or dials.

use std::io;
use std::net::{IpAddr, TcpListener};
use std::str::FromStr;

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;

/// A libp2p multiaddress for TCP or QUIC, which may end in a peer id.
///
/// It parses from `/ip4/192.0.2.1/tcp/8338`, or `/dns/relay.example/udp/8338/quic-v1`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, derive_more::Display)]
pub struct Address(pub(super) Multiaddr);

/// Text that is not an [`Address`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "expected a multiaddress, such as /ip4/192.0.2.1/tcp/8338 or \
     /dns/relay.example/udp/8338/quic-v1"
)]
pub struct ParseAddressError;

impl FromStr for Address {
    type Err = ParseAddressError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address: Multiaddr = text.trim().parse().or(Err(ParseAddressError))?;
        if is_dialable(&address) { Ok(Self(address)) } else { Err(ParseAddressError) }
    }
}

/// Tells whether `address` has one host and one port. libp2p dials the last of several.
pub(super) fn is_dialable(address: &Multiaddr) -> bool {
    let names: Vec<&str> = address.protocol_stack().collect();
    matches!(
        names.strip_suffix(&["p2p"]).unwrap_or(&names),
        ["dnsaddr"]
            | ["ip4" | "ip6" | "dns" | "dns4" | "dns6", "tcp"]
            | ["ip4" | "ip6" | "dns" | "dns4" | "dns6", "udp", "quic-v1"]
    )
}

/// libp2p sets `SO_REUSEPORT`, so it would silently share a TCP port with another node.
pub(super) fn check_port_is_free(address: &Multiaddr) -> io::Result<()> {
    let mut parts = address.iter();
    let (ip, port): (IpAddr, u16) = match (parts.next(), parts.next()) {
        (Some(Protocol::Ip4(ip)), Some(Protocol::Tcp(port))) => (ip.into(), port),
        // A plain bind of `::` would also claim IPv4, where this node may listen already.
        (Some(Protocol::Ip6(ip)), Some(Protocol::Tcp(port))) if !ip.is_unspecified() => {
            (ip.into(), port)
        }
        _ => return Ok(()),
    };
    TcpListener::bind((ip, port)).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_node_can_dial_is_an_address() {
        let peer = format!("/ip6/::1/tcp/1/p2p/{}", libp2p::PeerId::random());
        for good in ["/ip4/127.0.0.1/tcp/1", "/dns/a.example/udp/1/quic-v1", &peer] {
            assert_eq!(good.parse::<Address>().unwrap().to_string(), good);
        }
        for bad in ["", "127.0.0.1:1", "/ip4/127.0.0.1", "/ip4/127.0.0.1/udp/1", "/tcp/1/tcp/1"] {
            assert_eq!(bad.parse::<Address>(), Err(ParseAddressError), "{bad}");
        }
    }
}
