//! What reading a connection gives.

use hashbeat_verifier::{BlockId, Target};

use super::json::Value;
use super::message;
use super::rebuild::{LineError, Rebuilt};

/// Something that a miner or its pool said.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "nearly every event is a share")]
pub enum Event {
    /// A share was rebuilt.
    Share(Rebuilt),
    /// A share could not be rebuilt.
    Missed {
        /// Why not.
        cause: LineError,
        /// What the pool's answer will name.
        request: RequestId,
    },
    /// The pool said no to a request.
    Refused(RequestId),
    /// A miner has a new job.
    Job {
        /// The block that it builds on.
        parent: BlockId,
        /// The block that the same miner's last job built on.
        previous: Option<BlockId>,
        /// Its share target.
        target: Target,
    },
    /// A miner's extranonce, difficulty or version mask was set.
    Settings,
    /// A miner is told to connect again, perhaps elsewhere.
    Reconnect,
    /// A line is not Stratum, and shows no sign of being a share.
    Unparsed,
}

/// Stands for one request of one miner, among those of all connections.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RequestId(pub(crate) u64);

impl RequestId {
    pub(super) fn new(connection: u64, client: Option<u64>, id: Value<'_>) -> Self {
        let id = message::fingerprint(id.bare().iter().copied());
        let mix = |sum: u64, part: u64| (sum ^ part).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self(mix(mix(id, connection), client.unwrap_or(u64::MAX)))
    }
}
