//! Which addresses discovery may dial and pass on. These rules do no I/O.

use std::net::IpAddr;

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;

use super::address::is_dialable;

/// From where an IP address can be reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// From the internet.
    Global,
    /// From this machine or its private network.
    Local,
    /// It is set aside for something else, such as multicast or documentation.
    Reserved,
}

impl Scope {
    /// Follows IANA's registries of special addresses.
    pub fn of(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            IpAddr::V4(ip) => match ip.octets() {
                [10 | 127, ..]
                | [100, 64..=127, ..]
                | [169, 254, ..]
                | [172, 16..=31, ..]
                | [192, 168, ..] => Self::Local,
                [0 | 224..=255, ..]
                | [192, 0, 0 | 2, _]
                | [192, 88, 99, _]
                | [198, 18 | 19, ..]
                | [198, 51, 100, _]
                | [203, 0, 113, _] => Self::Reserved,
                _ => Self::Global,
            },
            IpAddr::V6(ip) => match ip.segments() {
                [0, 0, 0, 0, 0, 0, 0, 1] | [0xfc00..=0xfdff | 0xfe80..=0xfeff, ..] => Self::Local,
                // Teredo and 6to4 are among these, and can wrap a private address.
                [0x2001, 0..=0x1ff | 0xdb8, ..] | [0x2002, ..] | [0x3fff, 0..=0xfff, ..] => {
                    Self::Reserved
                }
                [0x2000..=0x3fff, ..] => Self::Global,
                _ => Self::Reserved,
            },
        }
    }

    /// Gives `None` for a host name, whose scope only DNS can tell.
    pub(super) fn of_address(address: &Multiaddr) -> Option<Self> {
        match address.iter().next().filter(|_| is_dialable(address)) {
            Some(Protocol::Ip4(ip)) => Some(Self::of(ip.into())),
            Some(Protocol::Ip6(ip)) => Some(Self::of(ip.into())),
            Some(Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name)) => {
                (name == "localhost").then_some(Self::Local)
            }
            Some(_) => None,
            None => Some(Self::Reserved),
        }
    }
}

/// Tells whether an address is kept when a peer of scope `source` names it. A host name is judged
/// when it is dialled.
pub(super) fn may_learn(address: &Multiaddr, source: Option<Scope>) -> bool {
    match Scope::of_address(address) {
        None | Some(Scope::Global) => true,
        Some(Scope::Local) => source == Some(Scope::Local),
        Some(Scope::Reserved) => false,
    }
}

/// Tells whether a peer of scope `asker` is told an address of a peer of scope `owner`. A host name
/// has the scope at which its owner was last connected.
pub(super) fn may_tell(address: &Multiaddr, owner: Option<Scope>, asker: Option<Scope>) -> bool {
    match Scope::of_address(address).or(owner) {
        Some(Scope::Global) => true,
        None | Some(Scope::Local) => asker == Some(Scope::Local),
        Some(Scope::Reserved) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::Scope::{Global, Local, Reserved};
    use super::*;

    #[test]
    fn each_special_range_has_its_scope_up_to_its_edges() {
        for (scope, addresses) in [
            (Global, "1.1.1.1 100.63.255.255 100.128.0.0 172.15.0.1 172.32.0.1 223.1.1.1"),
            (Global, "2a01:4f8::1 2001:200::1 ::ffff:8.8.8.8"),
            (Local, "10.0.0.1 127.0.0.2 100.64.0.0 100.127.0.1 169.254.1.1 172.31.0.1 192.168.0.1"),
            (Local, "::1 fd00::1 fe80::1 ::ffff:127.0.0.1 ::ffff:10.0.0.1"),
            (Reserved, "0.0.0.0 192.0.2.1 198.19.0.1 203.0.113.9 224.0.0.1 255.255.255.255"),
            (Reserved, ":: ::7f00:1 64:ff9b::a00:1 2001::1 2001:db8::1 2002:a00:1::1 ff02::1"),
        ] {
            for address in addresses.split(' ') {
                assert_eq!(Scope::of(address.parse().unwrap()), scope, "{address}");
            }
        }
    }

    #[test]
    fn a_local_address_goes_only_between_local_peers() {
        let peers = [Some(Local), Some(Global), None];
        for (address, learnt, told) in [
            ("/ip4/1.1.1.1/tcp/1", [true; 3], [true; 3]),
            ("/ip4/10.0.0.1/udp/1/quic-v1", [true, false, false], [true, false, false]),
            ("/dns4/localhost/tcp/1", [true, false, false], [true, false, false]),
            ("/dns/relay.lan/tcp/1", [true; 3], [true, false, false]),
            ("/ip4/0.0.0.0/tcp/1", [false; 3], [false; 3]),
            ("/ip4/1.1.1.1/tcp/1/ip4/127.0.0.1/tcp/22", [false; 3], [false; 3]),
        ] {
            let address = address.parse().unwrap();
            assert_eq!(peers.map(|source| may_learn(&address, source)), learnt, "{address}");
            assert_eq!(
                peers.map(|asker| may_tell(&address, Some(Local), asker)),
                told,
                "{address}"
            );
        }
        let name = "/dns/relay.example/tcp/1".parse().unwrap();
        assert_eq!(peers.map(|owner| may_tell(&name, owner, Some(Global))), [false, true, false]);
    }
}
