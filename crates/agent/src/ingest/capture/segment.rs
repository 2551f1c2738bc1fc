//! Finding the TCP segment in a frame. Checksums are not checked: network cards fill them in
//! after a capture has seen the packet.

use std::net::{IpAddr, SocketAddr};

use etherparse::{EtherType, LaxNetSlice, LaxSlicedPacket, TransportSlice};

/// What comes before the IP header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Link {
    /// A header of `len` bytes, with an EtherType at `type_at`. VLAN tags may follow it.
    Typed { type_at: usize, len: usize },
    /// Linux's cooked header, which is like that. It also has the kind of interface in two bytes at
    /// `device_at`, and the packet's direction in one at `direction_at`.
    Cooked { type_at: usize, len: usize, device_at: usize, direction_at: usize },
    /// A header of this many bytes that can be skipped.
    Skipped(usize),
}

impl Link {
    pub(super) const RAW: Self = Self::Skipped(0);

    /// Takes one of libpcap's `LINKTYPE_` numbers.
    pub(super) fn of(number: u16) -> Option<Self> {
        match number {
            // Ethernet, and Linux's two cooked headers, which `-i any` gives.
            1 => Some(Self::Typed { type_at: 12, len: 14 }),
            113 => Some(Self::Cooked { type_at: 14, len: 16, device_at: 2, direction_at: 1 }),
            276 => Some(Self::Cooked { type_at: 0, len: 20, device_at: 8, direction_at: 10 }),
            // The loopbacks of the BSDs and macOS.
            0 | 108 => Some(Self::Skipped(4)),
            // Tunnels. Some systems write their own number for raw IP, which is 12 or 14.
            12 | 14 | 101 | 228 | 229 => Some(Self::RAW),
            _ => None,
        }
    }

    /// Tells whether a frame was leaving the capturing machine or meant for it, if it says.
    fn is_outgoing(self, frame: &[u8]) -> Option<bool> {
        const LOOPBACK: [u8; 2] = 772_u16.to_be_bytes();
        let Self::Cooked { device_at, direction_at, .. } = self else { return None };
        match (frame.get(device_at..device_at + 2)? == LOOPBACK, frame.get(direction_at)?) {
            (false, 0) => Some(false),
            (false, 4) => Some(true),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Segment<'a> {
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
    pub(super) sequence: u32,
    pub(super) ack: Option<u32>,
    pub(super) is_syn: bool,
    pub(super) is_fin: bool,
    pub(super) is_reset: bool,
    /// Whether the capture kept only the start of the payload.
    pub(super) is_truncated: bool,
    /// Whether it was leaving the capturing machine, if the capture says.
    pub(super) is_outgoing: Option<bool>,
    pub(super) payload: &'a [u8],
}

/// A frame whose headers are broken or cut short, or that is one fragment of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Unreadable;

/// Returns the frame's TCP segment, or `None` if it carries something else.
pub(super) fn parse(link: Link, frame: &[u8]) -> Result<Option<Segment<'_>>, Unreadable> {
    let packet = match link {
        Link::Typed { type_at, len } | Link::Cooked { type_at, len, .. } => {
            let (header, rest) = frame.split_at_checked(len).ok_or(Unreadable)?;
            let kind = u16::from_be_bytes([header[type_at], header[type_at + 1]]);
            LaxSlicedPacket::from_ether_type(EtherType(kind), rest)
        }
        Link::Skipped(len) => {
            LaxSlicedPacket::from_ip(frame.get(len..).ok_or(Unreadable)?).or(Err(Unreadable))?
        }
    };
    if packet.stop_err.is_some() || packet.ip_payload().is_some_and(|ip| ip.fragmented) {
        return Err(Unreadable);
    }
    let Some(TransportSlice::Tcp(tcp)) = &packet.transport else { return Ok(None) };
    let (from, to): (IpAddr, IpAddr) = match &packet.net {
        Some(LaxNetSlice::Ipv4(ip)) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into())
        }
        Some(LaxNetSlice::Ipv6(ip)) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into())
        }
        _ => return Ok(None),
    };
    Ok(Some(Segment {
        from: SocketAddr::new(from, tcp.source_port()),
        to: SocketAddr::new(to, tcp.destination_port()),
        sequence: tcp.sequence_number(),
        ack: tcp.ack().then(|| tcp.acknowledgment_number()),
        is_syn: tcp.syn(),
        is_fin: tcp.fin(),
        is_reset: tcp.rst(),
        is_truncated: packet.ip_payload().is_some_and(|ip| ip.incomplete),
        is_outgoing: link.is_outgoing(frame),
        payload: tcp.payload(),
    }))
}
