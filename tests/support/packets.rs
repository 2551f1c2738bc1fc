//! Writes captures byte by byte, from the formats' specifications and without the agent's readers.

use std::net::{IpAddr, SocketAddr};

pub(crate) const FIN: u8 = 0x01;
pub(crate) const SYN: u8 = 0x02;
pub(crate) const RST: u8 = 0x04;
pub(crate) const ACK: u8 = 0x10;

/// When each capture starts, in microseconds since 1970.
pub(crate) const START: u64 = 1_750_000_000_000_000;

#[derive(Debug, Clone)]
pub(crate) struct Packet {
    pub(crate) micros: u64,
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    pub(crate) sequence: u32,
    pub(crate) ack: u32,
    pub(crate) flags: u8,
    pub(crate) payload: Vec<u8>,
}

impl Packet {
    /// Returns a segment with that part of the payload.
    pub(crate) fn part(&self, range: std::ops::Range<usize>) -> Self {
        let sequence = self.sequence.wrapping_add(range.start as u32);
        Self { sequence, payload: self.payload[range].to_vec(), ..*self }
    }

    pub(crate) fn holds(&self, text: &str) -> bool {
        String::from_utf8_lossy(&self.payload).contains(text)
    }

    /// Its checksums are 0, as when the network card fills them in.
    fn to_ip(&self) -> Vec<u8> {
        let tcp = [
            &self.from.port().to_be_bytes()[..],
            &self.to.port().to_be_bytes(),
            &self.sequence.to_be_bytes(),
            &self.ack.to_be_bytes(),
            // The header has 12 bytes of options, as on Linux.
            &[0x80, self.flags, 0xff, 0xff, 0, 0, 0, 0, 1, 1, 8, 10, 0, 0, 0, 0, 0, 0, 0, 0],
            &self.payload,
        ]
        .concat();
        let len = |header: usize| u16::try_from(header + tcp.len()).unwrap().to_be_bytes();
        match (self.from.ip(), self.to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let rest = [0, 0, 0x40, 0, 64, 6, 0, 0];
                [&[0x45, 0][..], &len(20), &rest, &from.octets(), &to.octets(), &tcp].concat()
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                // A hop-by-hop header of padding comes before TCP.
                let options = [6, 0, 1, 4, 0, 0, 0, 0];
                let start = [&[0x60, 0, 0, 0][..], &len(8), &[0, 64]].concat();
                [&start[..], &from.octets(), &to.octets(), &options, &tcp].concat()
            }
            _ => panic!("the two ends are of different families"),
        }
    }
}

/// Numbers the segments of one connection.
#[derive(Debug, Clone)]
pub(crate) struct Flow {
    /// The miner's end, then the pool's.
    pub(crate) ends: [SocketAddr; 2],
    pub(crate) next: [u32; 2],
}

pub(crate) const MINER: usize = 0;
pub(crate) const POOL: usize = 1;

impl Flow {
    pub(crate) fn send(&mut self, side: usize, flags: u8, payload: &[u8], micros: u64) -> Packet {
        let (sequence, ack) = (self.next[side], self.next[1 - side]);
        let len = payload.len() as u32 + u32::from(flags & (SYN | FIN) != 0);
        self.next[side] = sequence.wrapping_add(len);
        let (from, to) = (self.ends[side], self.ends[1 - side]);
        Packet { micros, from, to, sequence, ack, flags, payload: payload.to_vec() }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Link {
    Ethernet,
    Vlan,
    TwoVlans,
    Cooked,
    Cooked2,
    BsdLoopback,
    Raw,
}

impl Link {
    pub(crate) const ALL: [Self; 7] = {
        use Link::*;
        [Ethernet, Vlan, TwoVlans, Cooked, Cooked2, BsdLoopback, Raw]
    };

    fn number(self) -> u32 {
        match self {
            Self::Ethernet | Self::Vlan | Self::TwoVlans => 1,
            Self::Cooked => 113,
            Self::Cooked2 => 276,
            Self::BsdLoopback => 0,
            Self::Raw => 101,
        }
    }

    fn frame(self, packet: &Packet) -> Vec<u8> {
        let kind = if packet.from.is_ipv4() { [0x08, 0x00] } else { [0x86, 0xdd] };
        // An Ethernet frame may have padding or a checksum after the packet.
        let ethernet = |tags: &[u8]| [&[2; 12][..], tags, &kind, &packet.to_ip(), b"junk"].concat();
        // The capture is made at the pool, which has the lower port.
        let way = if packet.from.port() < packet.to.port() { 4 } else { 0 };
        let header = match self {
            Self::Ethernet => return ethernet(&[]),
            Self::Vlan => return ethernet(&[0x81, 0, 0, 7]),
            Self::TwoVlans => return ethernet(&[0x88, 0xa8, 0, 9, 0x81, 0, 0, 7]),
            Self::Cooked => [&[0, way, 0, 1, 0, 6][..], &[2; 8], &kind].concat(),
            Self::Cooked2 => [&kind[..], &[0, 0, 0, 0, 0, 2, 0, 1, way, 6], &[2; 8]].concat(),
            Self::BsdLoopback => vec![if packet.from.is_ipv4() { 2 } else { 30 }, 0, 0, 0],
            Self::Raw => Vec::new(),
        };
        [header, packet.to_ip()].concat()
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Format {
    pub(crate) link: Link,
    pub(crate) is_pcapng: bool,
    pub(crate) is_big_endian: bool,
    pub(crate) has_nanoseconds: bool,
    /// How many bytes of each frame are kept.
    pub(crate) snap_len: usize,
}

impl Format {
    /// What `tcpdump -w` writes on most machines.
    pub(crate) const USUAL: Self = Self {
        link: Link::Ethernet,
        is_pcapng: false,
        is_big_endian: false,
        has_nanoseconds: false,
        snap_len: 262_144,
    };

    pub(crate) fn write(self, packets: &[Packet]) -> Vec<u8> {
        [self.header(), self.records(packets)].concat()
    }

    pub(crate) fn header(self) -> Vec<u8> {
        let (link, snap_len) = (self.link.number(), self.snap_len as u32);
        if !self.is_pcapng {
            let magic = if self.has_nanoseconds { 0xa1b2_3c4d } else { 0xa1b2_c3d4 };
            return self.words(&[magic, self.halves(2, 4), 0, 0, snap_len, link]);
        }
        let section = self.words(&[0x1a2b_3c4d, self.halves(1, 0), u32::MAX, u32::MAX]);
        let interface = |link: u32| {
            let mut body = self.words(&[self.halves(link, 0), snap_len]);
            if self.has_nanoseconds {
                body.extend(self.words(&[self.halves(9, 1)]));
                body.extend([9, 0, 0, 0, 0, 0, 0, 0]);
            }
            self.block(1, body)
        };
        // The packets are of the second interface. The first is a radio, and one block is unknown.
        let unknown = self.block(0x0123_4567, vec![7; 8]);
        [self.block(0x0a0d_0d0a, section), interface(105), unknown, interface(link)].concat()
    }

    pub(crate) fn records(self, packets: &[Packet]) -> Vec<u8> {
        let per_second = if self.has_nanoseconds { 1_000_000_000 } else { 1_000_000 };
        let mut bytes = Vec::new();
        for packet in packets {
            let frame = self.link.frame(packet);
            let kept = &frame[..frame.len().min(self.snap_len)];
            let lens = self.words(&[kept.len() as u32, frame.len() as u32]);
            let time = packet.micros * (per_second / 1_000_000);
            bytes.extend(if self.is_pcapng {
                let start = self.words(&[1, (time >> 32) as u32, time as u32]);
                self.block(6, [&start, &lens, kept].concat())
            } else {
                let start = self.words(&[(time / per_second) as u32, (time % per_second) as u32]);
                [&start, &lens, kept].concat()
            });
        }
        bytes
    }

    fn block(self, kind: u32, mut body: Vec<u8>) -> Vec<u8> {
        body.resize(body.len().next_multiple_of(4), 0);
        let len = body.len() as u32 + 12;
        [self.words(&[kind, len]), body, self.words(&[len])].concat()
    }

    fn words(self, words: &[u32]) -> Vec<u8> {
        let order = if self.is_big_endian { u32::to_be_bytes } else { u32::to_le_bytes };
        words.iter().copied().flat_map(order).collect()
    }

    /// Returns the word that is written as these two 16-bit numbers.
    fn halves(self, first: u32, second: u32) -> u32 {
        if self.is_big_endian { first << 16 | second } else { second << 16 | first }
    }
}
