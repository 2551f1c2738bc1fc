//! Where frames come from: a file, standard input or an interface.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::PathBuf;
use std::time::Duration;

use super::container::{Container, Frame};
use super::error::CaptureError;
#[cfg(target_os = "linux")]
use super::socket::PacketSocket;
use crate::{CaptureConfig, CaptureSource};

/// How long packets gather after a pause in the input. Waking for each one would cost more than
/// rebuilding its share.
const GATHER: Duration = Duration::from_millis(1);

/// Takes what a source reads.
pub(super) trait Sink {
    fn frame(&self, frame: Frame<'_>);

    /// Says that the source may now wait for input. Returns whether it should go on.
    fn pause(&self) -> bool;
}

#[derive(Debug)]
pub(super) enum Source {
    /// It is opened only when it is read, because opening a named pipe waits for its writer.
    File(PathBuf),
    StandardInput,
    #[cfg(target_os = "linux")]
    Socket(PacketSocket),
}

impl Source {
    pub(super) fn open(config: &CaptureConfig) -> Result<Self, CaptureError> {
        match &config.source {
            CaptureSource::File(path) => match path.metadata() {
                Ok(_) => Ok(Self::File(path.clone())),
                Err(error) => Err(CaptureError::Open(path.clone(), error)),
            },
            CaptureSource::StandardInput => Ok(Self::StandardInput),
            #[cfg(target_os = "linux")]
            CaptureSource::Interface(name) => PacketSocket::open(name, &config.ports)
                .map(Self::Socket)
                .map_err(|error| CaptureError::Interface(name.clone(), error)),
            #[cfg(not(target_os = "linux"))]
            CaptureSource::Interface(name) => {
                let remedy = "that works only on Linux; pipe tcpdump into `--capture -`";
                Err(CaptureError::Interface(name.clone(), io::Error::other(remedy)))
            }
        }
    }

    /// Reads until the input ends, or `sink` wants no more. It blocks: give it a thread.
    pub(super) fn pour_into(self, sink: &impl Sink) -> Result<(), CaptureError> {
        match self {
            Self::File(path) => {
                let file = File::open(&path).map_err(|error| CaptureError::Open(path, error))?;
                pour(file, GATHER, sink)
            }
            Self::StandardInput => pour(io::stdin().lock(), GATHER, sink),
            #[cfg(target_os = "linux")]
            Self::Socket(socket) => pour_live(socket, sink).map_err(CaptureError::Read),
        }
    }
}

/// Reads a stream in pcap or pcapng. After a small read, it lets more gather for so long.
pub(super) fn pour(
    mut input: impl Read,
    gather: Duration,
    sink: &impl Sink,
) -> Result<(), CaptureError> {
    let mut container = Container::default();
    let mut chunk = vec![0; 64 * 1024];
    let mut was_small = false;
    while sink.pause() {
        if was_small {
            std::thread::sleep(gather);
        }
        match input.read(&mut chunk) {
            Ok(0) => {
                if container.finish()? {
                    tracing::warn!("the capture ends in the middle of a packet");
                }
                break;
            }
            Ok(len) => {
                container.feed(&chunk[..len], |frame| sink.frame(frame))?;
                was_small = len < chunk.len() / 4;
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(CaptureError::Read(error)),
        }
    }
    Ok(())
}

#[cfg(target_os = "linux")]
fn pour_live(mut socket: PacketSocket, sink: &impl Sink) -> io::Result<()> {
    use hashbeat_verifier::UnixTime;

    use super::segment::Link;

    // Linux joins segments up to this size.
    let mut packet = vec![0; 512 * 1024];
    loop {
        match socket.read(&mut packet)? {
            Some(len) => {
                let time = Some(UnixTime::now());
                sink.frame(Frame { link: Some(Link::RAW), time, bytes: &packet[..len] });
            }
            None if sink.pause() => std::thread::sleep(GATHER),
            None => return Ok(()),
        }
    }
}
