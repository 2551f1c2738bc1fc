//! A block header of any chain.

use smallvec::SmallVec;

use crate::{BlockId, PowHash, Target, UnixTime};

/// Why bytes are not a header.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    /// A fixed-size header has another size.
    #[error("a header is 80 bytes, not {0}")]
    Length(usize),
    /// `nBits` is negative, zero or too large.
    #[error("nBits {0:08x} is not a valid target")]
    Bits(u32),
    /// The proof of work is in another chain's block, which the header does not hold.
    #[error(
        "the header is merged-mined (AuxPoW): its proof of work is in another chain's block, \
         and no whole AuxPoW follows its 80 bytes; fetch it with `getblockheader HASH false`"
    )]
    MergedMined,
    /// The bytes are not the RLP list of an Ethereum header.
    #[error("not an RLP-encoded Ethereum header")]
    Rlp,
    /// Ethereum no longer has proof of work.
    #[error(
        "Ethereum block {0} is from after the merge and has no proof of work; the last mined \
         block is 15537393"
    )]
    AfterMerge(u64),
    /// Ethash gives another mix hash than the header claims.
    #[error("the mix hash of Ethereum block {0} is not what Ethash gives")]
    MixHash(u64),
    /// The AuxPoW does not prove work for the header.
    #[error("the AuxPoW of this merged-mined header {0}")]
    AuxPow(&'static str),
}

/// A header whose hashes were computed from its bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Header {
    pub(super) bytes: SmallVec<[u8; 80]>,
    pub(super) id: BlockId,
    pub(super) parent: BlockId,
    pub(super) hash: PowHash,
    pub(super) target: Target,
    pub(super) time: UnixTime,
}

impl Header {
    /// Returns the header as it is hashed, followed by its AuxPoW if it has one.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Returns the hash that names it.
    pub fn id(&self) -> BlockId {
        self.id
    }

    /// Returns the block that it builds on.
    pub fn parent(&self) -> BlockId {
        self.parent
    }

    /// Returns the result of its proof of work.
    pub fn hash(&self) -> PowHash {
        self.hash
    }

    /// Returns the block target that it claims.
    pub fn target(&self) -> Target {
        self.target
    }

    /// Returns its timestamp, which its miner chose.
    pub fn time(&self) -> UnixTime {
        self.time
    }

    /// Tells whether it meets the block target that it claims.
    pub fn is_block(&self) -> bool {
        self.target.is_met_by(self.hash)
    }
}
