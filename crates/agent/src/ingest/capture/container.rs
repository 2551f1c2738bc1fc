//! The pcap and pcapng formats: bytes in, frames out.

use std::time::Duration;

use hashbeat_verifier::UnixTime;
use pcap_file::pcap::{PcapParseError, PcapParser, PcapTsResolution};
use pcap_file::pcapng::blocks::block_common::{
    ENHANCED_PACKET_BLOCK, PACKET_BLOCK, SIMPLE_PACKET_BLOCK,
};
use pcap_file::pcapng::{Block, PcapNgParseError, PcapNgParser};

use super::error::CaptureError;
use super::segment::Link;

/// The longest record. tcpdump keeps 256 KiB of a packet, and Linux joins segments up to 512 KiB.
const MAX_RECORD: usize = 1 << 20;
/// What one pcapng section may spend on describing its interfaces.
const MAX_INTERFACE_BYTES: usize = 1 << 20;

/// One captured packet.
#[derive(Debug, Clone, Copy)]
pub(super) struct Frame<'a> {
    /// It is `None` if the packet is of a kind that cannot be read.
    pub(super) link: Option<Link>,
    pub(super) time: Option<UnixTime>,
    pub(super) bytes: &'a [u8],
}

impl Frame<'_> {
    const UNREADABLE: Self = Self { link: None, time: None, bytes: &[] };
}

#[derive(Debug, Default)]
enum Format {
    #[default]
    Unknown,
    Pcap(PcapParser, Link),
    PcapNg {
        parser: PcapNgParser,
        interface_bytes: usize,
    },
}

/// Reads a capture in pieces of any size. One capture may follow another, in either format.
#[derive(Debug, Default)]
pub(super) struct Container {
    format: Format,
    /// The start of a record whose end is still to come.
    partial: Vec<u8>,
    /// How many bytes came before `partial`.
    offset: u64,
}

/// Why a record was not read.
enum Stop {
    /// It needs about this many bytes.
    Short(usize),
    Damaged(&'static str),
    Failed(CaptureError),
}

impl Container {
    /// Hands `take` every frame that `chunk` completes.
    pub(super) fn feed(
        &mut self,
        chunk: &[u8],
        mut take: impl FnMut(Frame<'_>),
    ) -> Result<(), CaptureError> {
        let mut bytes = std::mem::take(&mut self.partial);
        bytes.extend_from_slice(chunk);
        let mut rest = &bytes[..];
        loop {
            match self.record(rest, &mut take) {
                Ok(after) => {
                    self.offset += (rest.len() - after.len()) as u64;
                    rest = after;
                }
                Err(Stop::Short(..=MAX_RECORD)) => break,
                Err(Stop::Short(_)) => {
                    return Err(CaptureError::Damaged(self.offset, "a record is over 1 MiB"));
                }
                Err(Stop::Damaged(cause)) => return Err(CaptureError::Damaged(self.offset, cause)),
                Err(Stop::Failed(error)) => return Err(error),
            }
        }
        bytes.drain(..bytes.len() - rest.len());
        self.partial = bytes;
        Ok(())
    }

    /// Checks the end of the input. Returns whether it cut a record short.
    pub(super) fn finish(&self) -> Result<bool, CaptureError> {
        match (&self.format, self.partial.is_empty()) {
            (Format::Unknown, true) => Err(CaptureError::Empty),
            (Format::Unknown, false) => Err(CaptureError::Format),
            (_, is_whole) => Ok(!is_whole),
        }
    }

    /// Reads one record, and returns what follows it.
    fn record<'a>(
        &mut self,
        bytes: &'a [u8],
        take: &mut impl FnMut(Frame<'_>),
    ) -> Result<&'a [u8], Stop> {
        // Six bytes, because a packet's time can equal a magic number, as in the year 2055.
        match (bytes.first_chunk::<6>().ok_or(Stop::Short(6))?, &mut self.format) {
            (
                [0xd4, 0xc3, 0xb2, 0xa1, 2, 0]
                | [0x4d, 0x3c, 0xb2, 0xa1, 2, 0]
                | [0xa1, 0xb2, 0xc3, 0xd4, 0, 2]
                | [0xa1, 0xb2, 0x3c, 0x4d, 0, 2],
                _,
            ) => {
                let (rest, parser) = PcapParser::new(bytes)?;
                // The upper half says whether frames end with a checksum, which IP's length cuts.
                let number = u32::from(parser.header().datalink) as u16;
                let link = Link::of(number).ok_or(Stop::Failed(CaptureError::LinkType(number)))?;
                self.format = Format::Pcap(parser, link);
                Ok(rest)
            }
            ([0x0a, 0x0d, 0x0d, 0x0a, ..], _) => {
                let (rest, parser) = PcapNgParser::new(bytes)?;
                self.format = Format::PcapNg { parser, interface_bytes: 0 };
                Ok(rest)
            }
            (_, Format::Pcap(parser, link)) => {
                let (rest, packet) = parser.next_raw_packet(bytes)?;
                let fraction = match parser.header().ts_resolution {
                    PcapTsResolution::MicroSecond => Duration::from_micros(packet.ts_frac.into()),
                    PcapTsResolution::NanoSecond => Duration::from_nanos(packet.ts_frac.into()),
                };
                let time = UnixTime::from_secs(packet.ts_sec.into()) + fraction;
                take(Frame { link: Some(*link), time: Some(time), bytes: &packet.data });
                Ok(rest)
            }
            (_, Format::PcapNg { parser, interface_bytes }) => {
                let interfaces = parser.interfaces().len();
                let (rest, block) = parser.next_raw_block(bytes)?;
                if parser.interfaces().len() > interfaces {
                    *interface_bytes += bytes.len() - rest.len();
                    if *interface_bytes > MAX_INTERFACE_BYTES {
                        return Err(Stop::Damaged("its list of interfaces is over 1 MiB"));
                    }
                }
                if [ENHANCED_PACKET_BLOCK, SIMPLE_PACKET_BLOCK, PACKET_BLOCK].contains(&block.type_)
                {
                    let block = block.try_into_block(parser.state()).ok();
                    let frame = block.as_ref().and_then(|block| frame_in(block, parser));
                    take(frame.unwrap_or(Frame::UNREADABLE));
                }
                Ok(rest)
            }
            // gzip, Zstandard, xz and bzip2.
            (
                [0x1f, 0x8b, ..]
                | [0x28, 0xb5, 0x2f, 0xfd, ..]
                | [0xfd, b'7', b'z', ..]
                | [b'B', b'Z', b'h', ..],
                Format::Unknown,
            ) => Err(Stop::Failed(CaptureError::Compressed)),
            (_, Format::Unknown) => Err(Stop::Failed(CaptureError::Format)),
        }
    }
}

fn frame_in<'a>(block: &'a Block<'_>, parser: &PcapNgParser) -> Option<Frame<'a>> {
    let (interface, time, bytes) = match block {
        Block::EnhancedPacket(packet) => {
            (packet.interface_id, Some(packet.timestamp), &packet.data)
        }
        Block::Packet(packet) => (packet.interface_id.into(), Some(packet.timestamp), &packet.data),
        Block::SimplePacket(packet) => (0, None, &packet.data),
        _ => return None,
    };
    let link = Link::of(u32::from(parser.interfaces().get(interface as usize)?.linktype) as u16);
    Some(Frame { link, time: time.map(|time| UnixTime::default() + time), bytes })
}

impl From<PcapParseError> for Stop {
    fn from(error: PcapParseError) -> Self {
        match error {
            PcapParseError::IncompleteBuffer(needed, _) => Self::Short(needed),
            _ => Self::Damaged("a pcap header is not valid"),
        }
    }
}

impl From<PcapNgParseError> for Stop {
    fn from(error: PcapNgParseError) -> Self {
        match error {
            PcapNgParseError::IncompleteBuffer(needed, _) => Self::Short(needed),
            _ => Self::Damaged("a pcapng block is not valid"),
        }
    }
}
