//! The one seam between Hashbeat and a chain's proof of work.
//!
//! To add a chain, implement [`Rules`] in a new file here, and list it in [`Chain`] and `Network`.

mod bitcoin;
mod ethash;
mod ethereum;
mod scrypt;

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use smallvec::SmallVec;

use crate::names::choose;
use crate::{BlockId, PowHash, Target, UnixTime, UnknownNameError};

/// What Hashbeat needs to know about a chain.
trait Rules: Sync {
    /// Reads a header and recomputes its proof of work.
    fn read(&self, bytes: &[u8]) -> Result<Header, HeaderError>;

    /// Returns the target of `child` where its parent alone decides it.
    fn required_target(&self, _parent: &Header, _child: &Header) -> Option<Target> {
        None
    }

    /// Returns the id of the main network's first block, in hex.
    fn genesis(&self) -> &'static str;

    /// Returns the time between blocks that the chain aims for.
    fn spacing(&self) -> Duration;

    /// Tells whether one hash takes long enough to be worth a progress bar.
    fn is_slow(&self) -> bool;
}

/// A header format and its hash function.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Chain {
    /// Bitcoin and its test networks: SHA-256d.
    Bitcoin,
    /// Litecoin: scrypt.
    Litecoin,
    /// Dogecoin without merged mining: scrypt.
    Dogecoin,
    /// Ethereum before the merge: Ethash.
    Ethereum,
}

impl Chain {
    /// Every supported chain.
    pub const ALL: &[Self] = &[Self::Bitcoin, Self::Litecoin, Self::Dogecoin, Self::Ethereum];

    fn entry(self) -> (&'static str, &'static dyn Rules) {
        match self {
            Self::Bitcoin => ("bitcoin", &bitcoin::Bitcoin),
            Self::Litecoin => ("litecoin", &scrypt::Litecoin),
            Self::Dogecoin => ("dogecoin", &scrypt::Dogecoin),
            Self::Ethereum => ("ethereum", &ethereum::Ethereum),
        }
    }

    /// Reads a header and recomputes its proof of work.
    ///
    /// It does not check that the work meets any target: a share does not.
    ///
    /// # Errors
    /// If the bytes are not a proof-of-work header of this chain.
    pub fn read(self, bytes: &[u8]) -> Result<Header, HeaderError> {
        self.entry().1.read(bytes)
    }

    /// Returns the target of `child`, on chains where its parent alone decides it.
    pub fn required_target(self, parent: &Header, child: &Header) -> Option<Target> {
        self.entry().1.required_target(parent, child)
    }

    /// Returns the first block of the chain's main network.
    pub fn genesis(self) -> BlockId {
        self.entry().1.genesis().parse().expect("each genesis id is 64 hex digits")
    }

    /// Returns the time between blocks that the chain aims for.
    pub fn spacing(self) -> Duration {
        self.entry().1.spacing()
    }

    /// Tells whether reading a header takes far longer than Bitcoin's two hashes.
    pub fn is_slow(self) -> bool {
        self.entry().1.is_slow()
    }
}

impl fmt::Display for Chain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.entry().0)
    }
}

impl FromStr for Chain {
    type Err = UnknownNameError;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        choose("chain", name, Self::ALL)
    }
}

/// Why bytes are not a header.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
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
         which is not supported"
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
}

/// A header whose hashes were computed from its bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Header {
    bytes: SmallVec<[u8; 80]>,
    id: BlockId,
    parent: BlockId,
    hash: PowHash,
    target: Target,
    time: UnixTime,
}

impl Header {
    /// Returns the header as it is hashed.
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
