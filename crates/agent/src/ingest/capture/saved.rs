//! The sessions file, which lets a restarted agent follow connections that began before it: a
//! format version, then bincode. It holds miners' addresses, and no worker name or password.

use std::net::SocketAddr;

use super::reassembly::Sequences;
use crate::ingest::stratum;
use crate::versioned::Format;

/// It has room for a million connections.
pub(super) const SESSIONS_FILE: Format<{ 256 << 20 }> = Format { version: 1, name: "the file" };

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
