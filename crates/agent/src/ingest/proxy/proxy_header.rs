//! The PROXY protocol, by which a load balancer passes on a miner's address.

use std::net::SocketAddr;

use ppp::{HeaderResult, PartialResult, v1, v2};

/// A connection's source and destination.
pub(crate) type Ends = (SocketAddr, SocketAddr);

/// Version 2 headers can carry extensions, which real balancers keep far below this.
const MAX_HEADER: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Parsed {
    /// A header of this length. It has no addresses if the balancer itself is calling.
    Header(usize, Option<Ends>),
    Incomplete,
    Invalid,
}

/// Reads a header of version 1 or 2 from the start of a connection.
pub(crate) fn parse(bytes: &[u8]) -> Parsed {
    // The parser takes a version 1 line that is cut short for a bad one.
    let is_cut_line = bytes.len() < 107
        && !bytes.contains(&b'\n')
        && b"PROXY ".iter().zip(bytes).all(|(expected, found)| expected == found);
    if is_cut_line {
        return Parsed::Incomplete;
    }
    if bytes.starts_with(b"PROXY ")
        && !bytes.iter().take_while(|byte| **byte != b'\n').all(u8::is_ascii)
    {
        return Parsed::Invalid;
    }
    match HeaderResult::parse(bytes) {
        HeaderResult::V1(Ok(header)) => {
            let ends = match header.addresses {
                v1::Addresses::Tcp4(addresses) => Some(ends_v4(addresses)),
                v1::Addresses::Tcp6(addresses) => Some(ends_v6(addresses)),
                v1::Addresses::Unknown => None,
            };
            Parsed::Header(header.header.len(), ends)
        }
        HeaderResult::V2(Ok(header)) => {
            let ends = match header.addresses {
                // The protocol says to discard whatever addresses these come with.
                _ if header.command == v2::Command::Local => None,
                _ if header.protocol == v2::Protocol::Unspecified => None,
                v2::Addresses::IPv4(addresses) => Some(ends_v4(addresses)),
                v2::Addresses::IPv6(addresses) => Some(ends_v6(addresses)),
                _ => None,
            };
            Parsed::Header(header.len(), ends)
        }
        HeaderResult::V2(result) if result.is_incomplete() && bytes.len() < MAX_HEADER => {
            Parsed::Incomplete
        }
        _ => Parsed::Invalid,
    }
}

fn ends_v4(a: v1::IPv4) -> Ends {
    ((a.source_address, a.source_port).into(), (a.destination_address, a.destination_port).into())
}

fn ends_v6(a: v1::IPv6) -> Ends {
    ((a.source_address, a.source_port).into(), (a.destination_address, a.destination_port).into())
}

/// Returns a version 1 header. An IPv4 miner at an IPv6 socket is given as IPv4.
pub(crate) fn format(ends: Ends) -> String {
    let [from, to] =
        [ends.0, ends.1].map(|end| SocketAddr::new(end.ip().to_canonical(), end.port()));
    let ends = if from.is_ipv4() == to.is_ipv4() { (from, to) } else { ends };
    v1::Addresses::from(ends).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_versions_parse_however_they_are_split() {
        let ends: Ends = ("192.0.2.1:5".parse().unwrap(), "192.0.2.2:3333".parse().unwrap());
        let text = b"PROXY TCP4 192.0.2.1 192.0.2.2 5 3333\r\n";
        assert_eq!(format(ends).as_bytes(), text);
        let binary =
            b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x01\xc0\0\x02\x02\0\x05\x0d\x05";
        for header in [&text[..], &binary[..]] {
            for cut in 0..header.len() {
                assert_eq!(parse(&header[..cut]), Parsed::Incomplete, "{cut}");
            }
            assert_eq!(
                parse(&[header, b"{}\n"].concat()),
                Parsed::Header(header.len(), Some(ends))
            );
        }
        assert_eq!(parse(b"{\"id\":1"), Parsed::Invalid);
    }

    #[test]
    fn a_balancers_own_connection_has_no_addresses() {
        for kind in [b"\x20\x11", b"\x21\x10"] {
            let header = [b"\r\n\r\n\0\r\nQUIT\n", &kind[..], b"\0\x0c", &[7; 12]].concat();
            assert_eq!(parse(&header), Parsed::Header(28, None));
        }
    }

    #[test]
    fn a_mapped_address_is_given_as_ipv4() {
        let ends =
            ("[::ffff:192.0.2.1]:5".parse().unwrap(), "[::ffff:192.0.2.2]:6".parse().unwrap());
        assert_eq!(format(ends), "PROXY TCP4 192.0.2.1 192.0.2.2 5 6\r\n");
    }
}
