//! Why a report is refused, and what that says about whoever sent it.

use strum::{IntoStaticStr, VariantNames};

use super::limits::MAX_BYTES;
use crate::{BlockId, HeaderError, Network};

/// Who is at fault for a [`VerifyError`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Blame {
    /// Every honest node would refuse it, so the peer that sent it is faulty. Gossip rejects it.
    Sender,
    /// The key's holder signed something that it should not have. The peer only passed it on.
    Signer,
    /// It depends on this node's clock, chain or history. Gossip ignores it without penalty.
    Nobody,
}

/// Why a report is refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, IntoStaticStr, VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum VerifyError {
    /// The sender did not check the size.
    #[error("the report is {size} bytes, and the limit is {MAX_BYTES}")]
    TooLarge {
        /// Its size in bytes.
        size: usize,
    },
    /// The sender did not check the form.
    #[error("malformed report: {0}")]
    Malformed(&'static str),
    /// The sender put another version on this version's topic.
    #[error("the report has version {version}, and only version 1 is known")]
    UnknownVersion {
        /// The version that it claims.
        version: u32,
    },
    /// The sender put it on the wrong topic.
    #[error("the report is for network {found:?}, not {expected}")]
    WrongNetwork {
        /// The network that it claims.
        found: String,
        /// The network of this node.
        expected: Network,
    },
    /// The sender did not check the headers.
    #[error("bad header in the report: {0}")]
    #[strum(serialize = "bad-header")]
    Header(#[from] HeaderError),
    /// The sender forged or altered it, or did not check. It says nothing about the key's holder.
    #[error("the signature does not match the report and its pool key")]
    BadSignature,
    /// The sender did not check that the lowest header builds on the report's parent.
    #[error("the lowest header builds on {found}, not on the report's parent")]
    WrongParent {
        /// The header's parent.
        found: BlockId,
    },
    /// The sender did not check the partial proof of work.
    #[error("share {share} is above the weak target")]
    NotWeak {
        /// The share's id.
        share: BlockId,
    },
    /// The sender did not check for a header that the report holds twice.
    #[error("share {share} is repeated or out of order")]
    RepeatedShare {
        /// The share's id.
        share: BlockId,
    },
    /// The sender did not check the Merkle proof.
    #[error("the coinbase and Merkle branch do not lead to the header")]
    BadMerkleProof,
    /// The sender did not check the commitment.
    #[error("the coinbase does not commit to this link, key and stream")]
    NotCommitted,
    /// The sender did not check `nBits` on the report's parent, where every node requires the same.
    #[error("header {header} has a target that the chain does not allow on its parent")]
    WrongTarget {
        /// The header's id.
        header: BlockId,
    },
    /// No fault: this node may be behind, or the pool may be on a block that never spread.
    #[error("the parent block {parent} is not known here")]
    UnknownParent {
        /// The report's parent.
        parent: BlockId,
    },
    /// No fault: the report may just be late.
    #[error("the parent block {parent} is too old")]
    OldParent {
        /// The report's parent.
        parent: BlockId,
    },
    /// No fault that can be placed: either clock may be wrong.
    #[error("the interval ends {seconds} s in the future")]
    FromTheFuture {
        /// How far ahead of this node's clock.
        seconds: u64,
    },
    /// No fault: peers pass on the same report.
    #[error("the report is already known")]
    Duplicate,
    /// No fault: other nodes list other keys and have seen other shares.
    #[error(
        "the key is not listed and has no allowance left, and the report has no new weak share"
    )]
    NoAllowance,
    /// The signer skipped or replaced a link of its nonce chain.
    #[error("the link does not follow between reports {sequence} and {} of the stream", sequence + 1)]
    BrokenLink {
        /// The earlier of the two reports.
        sequence: u64,
    },
    /// The signer claims the same time twice in one run.
    #[error("a later report of the stream begins before report {sequence} ends")]
    Overlap {
        /// The earlier of the two reports.
        sequence: u64,
    },
    /// No fault that can be placed: two agents may be live on one stream, or one has taken over
    /// from another whose clock was ahead.
    #[error("a report of another run of the stream covers some of the time of report {sequence}")]
    RunsOverlap {
        /// The lower of the two sequence numbers.
        sequence: u64,
    },
    /// The signer made two different reports for one slot. The two together prove it.
    #[error("the key signed two different reports for stream {stream}, sequence {sequence}")]
    Equivocation {
        /// The stream's index.
        stream: u8,
        /// The sequence number.
        sequence: u64,
    },
    /// No fault that can be placed: either this signer or the earlier one copied the header.
    #[error("header {header} is already in another report")]
    HeaderReused {
        /// The header's id.
        header: BlockId,
    },
}

impl VerifyError {
    /// Returns who is at fault.
    pub fn blame(&self) -> Blame {
        match self {
            Self::TooLarge { .. }
            | Self::Malformed(_)
            | Self::UnknownVersion { .. }
            | Self::WrongNetwork { .. }
            | Self::Header(_)
            | Self::BadSignature
            | Self::WrongParent { .. }
            | Self::NotWeak { .. }
            | Self::RepeatedShare { .. }
            | Self::BadMerkleProof
            | Self::NotCommitted
            | Self::WrongTarget { .. } => Blame::Sender,
            Self::BrokenLink { .. } | Self::Overlap { .. } | Self::Equivocation { .. } => {
                Blame::Signer
            }
            Self::UnknownParent { .. }
            | Self::OldParent { .. }
            | Self::FromTheFuture { .. }
            | Self::Duplicate
            | Self::NoAllowance
            | Self::RunsOverlap { .. }
            | Self::HeaderReused { .. } => Blame::Nobody,
        }
    }

    /// Returns a short name for the kind of error, which does not change between releases.
    pub fn code(&self) -> &'static str {
        self.into()
    }
}
