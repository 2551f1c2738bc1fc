//! Live capture on Linux: a packet socket, and a filter that keeps other traffic in the kernel.

use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use socket2::{Domain, Protocol, SockFilter, Socket, Type};

/// Room for a job to every miner at once. The kernel grants at most `net.core.rmem_max`.
const WANTED_BUFFER: usize = 64 << 20;
const SMALL_BUFFER: usize = 8 << 20;
const ETH_P_ALL: u16 = 3;
/// How often a quiet socket lets its reader see whether to stop.
const READ_TIMEOUT: Duration = Duration::from_millis(200);

/// Gives the IP packets of some ports.
#[derive(Debug)]
pub(super) struct PacketSocket {
    socket: Socket,
    is_in_burst: bool,
}

impl PacketSocket {
    /// Watches `ports` on `interface`, which may be `any`.
    pub(super) fn open(interface: &str, ports: &[u16]) -> io::Result<Self> {
        Ok(Self { socket: open(interface, ports)?, is_in_burst: false })
    }

    /// Reads a packet. It gives `None` after each burst, and now and then while none comes.
    pub(super) fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let len = match self.socket.read(buffer) {
            Ok(len) => Some(len),
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                None
            }
            Err(error) => return Err(error),
        };
        if len.is_some() != self.is_in_burst {
            self.is_in_burst = len.is_some();
            self.socket.set_nonblocking(self.is_in_burst)?;
        }
        Ok(len)
    }
}

fn open(interface: &str, ports: &[u16]) -> io::Result<Socket> {
    let protocol = Protocol::from(i32::from(ETH_P_ALL.to_be()));
    // As a datagram socket, it strips the link-layer header, whatever the interface's kind.
    let socket = Socket::new(Domain::PACKET, Type::DGRAM, Some(protocol)).map_err(explain)?;
    socket.attach_filter(&[SockFilter::new(RETURN, 0, 0, 0)])?;
    // Whatever came before the first filter is not ours to read.
    socket.set_nonblocking(true)?;
    while (&socket).read(&mut [0]).is_ok() {}
    socket.set_nonblocking(false)?;

    let mut index = None;
    if interface != "any" {
        // This does not restrict a packet socket, but it does look the name up.
        socket.bind_device(Some(interface.as_bytes()))?;
        index = Some(socket.device_index_v4()?.ok_or(ErrorKind::NotFound)?.get());
    }
    socket.set_read_timeout(Some(READ_TIMEOUT))?;
    socket.set_recv_buffer_size(WANTED_BUFFER)?;
    if socket.recv_buffer_size()? < SMALL_BUFFER {
        tracing::warn!(
            "the capture buffer is small, so a burst of jobs can overflow it; run `sysctl -w \
             net.core.rmem_max={WANTED_BUFFER}` and restart the agent"
        );
    }
    socket.attach_filter(&filter(index, ports))?;
    Ok(socket)
}

fn explain(error: io::Error) -> io::Error {
    if error.kind() != ErrorKind::PermissionDenied {
        return error;
    }
    io::Error::new(error.kind(), "that needs CAP_NET_RAW; or pipe tcpdump into `--capture -`")
}

// The instructions of classic BPF, from `linux/filter.h`.
const LOAD_WORD: u16 = 0x20;
const LOAD_HALF: u16 = 0x28;
const LOAD_BYTE: u16 = 0x30;
const LOAD_HALF_AFTER_X: u16 = 0x48;
const SET_X: u16 = 0x01;
const SET_X_TO_IPV4_HEADER_LEN: u16 = 0xb1;
const JUMP: u16 = 0x05;
const IF_EQUAL: u16 = 0x15;
const IF_ANY_BIT: u16 = 0x45;
const RETURN: u16 = 0x06;

// What the kernel knows of a packet is loaded from these offsets.
const ETHER_TYPE: u32 = 0xffff_f000;
const PACKET_TYPE: u32 = ETHER_TYPE + 4;
const INTERFACE_INDEX: u32 = ETHER_TYPE + 8;
const INTERFACE_TYPE: u32 = ETHER_TYPE + 28;

/// Returns a program that keeps TCP to or from `ports`. A jump counts the instructions to skip.
fn filter(interface: Option<u32>, ports: &[u16]) -> Vec<SockFilter> {
    const LOOPBACK: u32 = 772;
    const OUTGOING: u32 = 4;
    const TCP: u32 = 6;
    let step = |code, value| (code, 0, 0, value);
    let (keep, refuse) = (step(RETURN, u32::MAX), step(RETURN, 0));
    let mut program = Vec::new();
    if let Some(index) = interface {
        program.extend([step(LOAD_WORD, INTERFACE_INDEX), (IF_EQUAL, 1, 0, index), refuse]);
    }
    program.extend([
        // Loopback shows each packet as it leaves and again as it arrives.
        step(LOAD_WORD, INTERFACE_TYPE),
        (IF_EQUAL, 0, 3, LOOPBACK),
        step(LOAD_WORD, PACKET_TYPE),
        (IF_EQUAL, 0, 1, OUTGOING),
        refuse,
        step(LOAD_WORD, ETHER_TYPE),
        // IPv6.
        (IF_EQUAL, 0, 4, 0x86dd),
        step(LOAD_BYTE, 6),
        (IF_EQUAL, 0, 7, TCP),
        step(SET_X, 40),
        step(JUMP, 7),
        // IPv4, unless it is a later fragment, which has no ports.
        (IF_EQUAL, 0, 4, 0x0800),
        step(LOAD_BYTE, 9),
        (IF_EQUAL, 0, 2, TCP),
        step(LOAD_HALF, 6),
        (IF_ANY_BIT, 0, 1, 0x1fff),
        refuse,
        step(SET_X_TO_IPV4_HEADER_LEN, 0),
    ]);
    for offset in [0, 2] {
        program.push(step(LOAD_HALF_AFTER_X, offset));
        program.extend(ports.iter().flat_map(|port| [(IF_EQUAL, 0, 1, u32::from(*port)), keep]));
    }
    program.push(refuse);
    program.into_iter().map(|(code, yes, no, k)| SockFilter::new(code, yes, no, k)).collect()
}
