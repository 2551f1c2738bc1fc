//! One direction of a connection, on sockets that never block.

use std::io::{self, ErrorKind};
use std::net::Shutdown;

use mio::net::TcpStream;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Open,
    /// Nothing more is read, and the backlog is still to be written.
    Ending,
    Ended,
}

#[derive(Debug, Default)]
pub(super) struct Flow {
    state: State,
    /// What the receiver has not taken yet. Nothing is read until it has.
    backlog: Vec<u8>,
    is_readable: bool,
    /// Whether the sender's end waits behind its last bytes. No further event will say so.
    is_end_near: bool,
}

impl Flow {
    /// Notes that there may be something to read.
    pub(super) fn wake(&mut self, is_end_near: bool) {
        self.is_readable = true;
        self.is_end_near |= is_end_near;
    }

    pub(super) fn is_open(&self) -> bool {
        self.state == State::Open
    }

    pub(super) fn has_ended(&self) -> bool {
        self.state == State::Ended
    }

    pub(super) fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    pub(super) fn can_read(&self) -> bool {
        self.is_open() && self.is_readable && !self.has_backlog()
    }

    /// Tells whether all that the sender has sent so far has been passed on.
    pub(super) fn is_idle(&self) -> bool {
        self.is_open() && !self.is_readable && !self.has_backlog()
    }

    /// Returns how much was read, which may be nothing. Gives `None` once the sender has ended.
    pub(super) fn read(&mut self, from: &TcpStream, buffer: &mut [u8]) -> Option<usize> {
        match receive(from, buffer) {
            Ok(0) => None,
            Ok(read) => {
                // On Unix a short read has emptied the socket, which saves asking again.
                self.is_readable = read == buffer.len() || self.is_end_near || !cfg!(unix);
                Some(read)
            }
            Err(error) => {
                self.is_readable = error.kind() == ErrorKind::Interrupted;
                (self.is_readable || error.kind() == ErrorKind::WouldBlock).then_some(0)
            }
        }
    }

    pub(super) fn send(&mut self, to: &TcpStream, bytes: &[u8]) {
        let left = if self.has_backlog() { bytes } else { self.write(to, bytes) };
        self.backlog.extend_from_slice(left);
    }

    /// Sends the last `bytes`, and then passes the end on.
    pub(super) fn end(&mut self, to: &TcpStream, bytes: &[u8]) {
        if self.is_open() {
            self.state = State::Ending;
            self.send(to, bytes);
            self.catch_up(to);
        }
    }

    /// Writes as much of the backlog as the receiver takes.
    pub(super) fn catch_up(&mut self, to: &TcpStream) {
        if self.has_backlog() {
            let backlog = std::mem::take(&mut self.backlog);
            self.backlog = self.write(to, &backlog).to_vec();
        }
        if self.state == State::Ending && !self.has_backlog() {
            _ = to.shutdown(Shutdown::Write);
            self.state = State::Ended;
        }
    }

    /// Returns what has to wait.
    fn write<'a>(&mut self, to: &TcpStream, mut bytes: &'a [u8]) -> &'a [u8] {
        while !bytes.is_empty() && !self.has_ended() {
            match transmit(to, bytes).map_err(|error| error.kind()) {
                Ok(written @ 1..) => bytes = &bytes[written..],
                Err(ErrorKind::WouldBlock) => return bytes,
                Err(ErrorKind::Interrupted) => {}
                Ok(0) | Err(_) => self.state = State::Ended,
            }
        }
        &[]
    }
}

// On Linux these two go straight to the kernel. The C library makes each call a point at which a
// thread can be cancelled, which takes about 2% of the relay's time.

fn receive(from: &TcpStream, buffer: &mut [u8]) -> io::Result<usize> {
    #[cfg(target_os = "linux")]
    return Ok(rustix::net::recv(from, buffer, rustix::net::RecvFlags::empty())?.0);
    #[cfg(not(target_os = "linux"))]
    io::Read::read(&mut { from }, buffer)
}

fn transmit(to: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    #[cfg(target_os = "linux")]
    return Ok(rustix::net::send(to, bytes, rustix::net::SendFlags::NOSIGNAL)?);
    #[cfg(not(target_os = "linux"))]
    io::Write::write(&mut { to }, bytes)
}
