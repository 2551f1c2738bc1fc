//! The sessions file, which lets a restarted agent follow connections that began before it: a
//! format version, then bincode. It holds miners' addresses, and no worker name or password.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::net::SocketAddr;
use std::path::Path;

use hashbeat_verifier::file;

use super::reassembly::Sequences;
use crate::ingest::stratum;

const VERSION: u32 = 1;
/// Room for a million connections.
const MAX_BYTES: usize = 256 << 20;

/// What names a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, bincode::Encode, bincode::Decode)]
pub(super) struct Ends {
    pub(super) miner: SocketAddr,
    pub(super) pool: SocketAddr,
}

#[derive(Debug, Clone, bincode::Encode, bincode::Decode)]
pub(super) struct SavedConnection {
    /// They tell it from a later connection between the same ends.
    pub(super) sequences: Sequences,
    pub(super) sessions: Vec<stratum::Saved>,
}

#[derive(Debug, Default, bincode::Encode, bincode::Decode)]
pub(super) struct Sessions {
    /// When a share last went into a report that may be published, in milliseconds since 1970.
    pub(super) reported_at_ms: u64,
    pub(super) connections: Vec<(Ends, SavedConnection)>,
}

impl Sessions {
    /// Reads the file. Where there is none, there are no sessions.
    pub(super) fn read(path: &Path) -> io::Result<Self> {
        let mut bytes = Vec::new();
        match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            opened => opened?.take(MAX_BYTES as u64).read_to_end(&mut bytes)?,
        };
        let damaged = || io::Error::new(ErrorKind::InvalidData, "the file is damaged");
        let (version, body) = bytes.split_first_chunk().ok_or_else(damaged)?;
        match u32::from_le_bytes(*version) {
            VERSION => {
                let config = bincode::config::standard().with_limit::<MAX_BYTES>();
                Ok(bincode::decode_from_slice(body, config).map_err(|_| damaged())?.0)
            }
            other => Err(io::Error::other(format!(
                "the file has version {other}, and this release reads {VERSION}"
            ))),
        }
    }

    pub(super) fn write(&self, path: &Path) -> io::Result<()> {
        let mut bytes = VERSION.to_le_bytes().to_vec();
        bincode::encode_into_std_write(self, &mut bytes, bincode::config::standard())
            .map_err(io::Error::other)?;
        file::replace(path, &bytes)
    }
}
