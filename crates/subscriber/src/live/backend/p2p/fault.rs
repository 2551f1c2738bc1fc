//! Why a peer was dropped. No message holds an address or a peer's own words, so anyone may read it.

/// Why a header is refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(super) enum HeaderFault {
    #[error("does not name the header before it")]
    Link,
    #[error("has the target {found:08x}, where the rules require {required:08x}")]
    Target { found: u32, required: u32 },
    #[error("does not meet its target")]
    ProofOfWork,
    #[error("is not stamped after the median of the 11 before it")]
    TooEarly,
    #[error("opens a difficulty period over 10 minutes before its parent's time")]
    TimeWarp,
    #[error("is stamped over 2 hours ahead of this machine's clock")]
    TooLate,
}

/// Why transactions are not those of their header.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(super) enum BlockFault {
    #[error("does not begin with a coinbase")]
    NoCoinbase,
    #[error("holds a transaction twice")]
    Repeat,
    #[error("does not match its Merkle root")]
    MerkleRoot,
}

/// Each completes "the peer …".
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(super) enum Fault {
    #[error("cannot be reached ({0})")]
    Unreachable(String),
    #[error("hung up before its greeting: it may be full, on another network, or not on that port")]
    Unwelcoming,
    #[error("closed the connection")]
    Closed,
    #[error("does not speak this network's peer-to-peer protocol; check --network and the port")]
    OtherProtocol,
    #[error("sent a message of {0} bytes, which is more than any that was asked for")]
    Oversized(u32),
    #[error("sent a damaged message")]
    Damaged,
    #[error("serves too few blocks")]
    NoBlocks,
    #[error("stopped answering")]
    Stalled,
    #[error("sent far more than it was asked for")]
    Flood,
    #[error("sent headers that do not connect to the chain")]
    Unconnected,
    #[error("sent a header for height {0} that {1}")]
    Header(u32, HeaderFault),
    #[error("is on a chain with too little work, or is still syncing")]
    LowWork,
    #[error("stayed off the chain that the other peers are on")]
    Astray,
    #[error("sent a block that {0}")]
    Block(#[from] BlockFault),
    #[error("withheld a block")]
    Withheld,
}

impl Fault {
    /// Tells what the peer did from what may be the fault of the line to it, or of our clock.
    pub(super) fn is_misbehaviour(&self) -> bool {
        !matches!(
            self,
            Self::Unreachable(_)
                | Self::Unwelcoming
                | Self::Closed
                | Self::Stalled
                | Self::Header(_, HeaderFault::TooLate)
        )
    }
}
