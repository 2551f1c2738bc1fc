//! Why a capture cannot be read.

use std::io;
use std::path::PathBuf;

/// Why a capture cannot be read. No message quotes the capture, which holds passwords.
#[derive(Debug, thiserror::Error)]
pub enum CaptureError {
    /// The file cannot be opened.
    #[error("cannot open the capture {0:?}: {1}")]
    Open(PathBuf, io::Error),
    /// The interface cannot be watched.
    #[error("cannot watch the interface {0:?}: {1}")]
    Interface(String, io::Error),
    /// The system gives no more threads.
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
    /// Reading failed on the way.
    #[error("cannot read the capture: {0}")]
    Read(io::Error),
    /// The input ended before its first byte.
    #[error("the capture is empty; if tcpdump writes it, see why tcpdump stopped")]
    Empty,
    /// The input is compressed.
    #[error("the capture is compressed; unpack it into `--capture -`, as with zcat")]
    Compressed,
    /// The input is something else, such as the text that tcpdump prints.
    #[error(
        "the capture is neither pcap nor pcapng; give tcpdump `-U -w -`, and pass on its bytes \
         unchanged"
    )]
    Format,
    /// The packets have a link-layer header of this type.
    #[error(
        "the capture has link type {0}, which is not Ethernet, Linux cooked, loopback or raw IP; \
         capture with `tcpdump -i any`"
    )]
    LinkType(u16),
    /// The record at this offset is broken, so the next one cannot be found.
    #[error("the capture is damaged at byte {0}: {1}")]
    Damaged(u64, &'static str),
}
