//! The one seam between Hashbeat and a chain's proof of work.
//!
//! To add a chain, read its headers in a new file here, and list it in [`Chain`] and `Network`.

mod auxpow;
mod bitcoin;
mod difficulty;
mod ethash;
mod ethereum;
mod header;
mod network;
mod params;
mod rootstock;
mod scrypt;

use std::time::Duration;

use strum::{Display, EnumString, VariantArray};

pub use self::auxpow::{MAX_AUXPOW_BYTES, auxpow_length};
pub use self::difficulty::retarget;
pub use self::ethash::ethash;
pub use self::header::{Header, HeaderError};
pub use self::network::{Network, ParseNetworkError};
pub use self::params::ChainParams;
pub use self::rootstock::{AuxError, AuxHeader, MinerAddress, VerifiedAuxHeader};
use crate::{BlockId, Target, UnknownNameError};

/// A header format and its hash function.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Display, EnumString, VariantArray)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[strum(parse_err_ty = UnknownNameError, parse_err_fn = UnknownNameError::among::<Self>)]
pub enum Chain {
    /// Bitcoin and its test networks: SHA-256d.
    Bitcoin,
    /// Litecoin: scrypt.
    Litecoin,
    /// Dogecoin: scrypt. A merged-mined header is followed by its AuxPoW.
    Dogecoin,
    /// Ethereum before the merge: Ethash.
    Ethereum,
}

impl Chain {
    /// Reads a header and recomputes its proof of work.
    ///
    /// It does not check that the work meets any target: a share does not.
    ///
    /// # Errors
    /// If the bytes are not a proof-of-work header of this chain.
    pub fn read(self, bytes: &[u8]) -> Result<Header, HeaderError> {
        match self {
            Self::Bitcoin => bitcoin::read(bytes),
            Self::Litecoin => scrypt::read(bytes),
            Self::Dogecoin => scrypt::read_dogecoin(bytes),
            Self::Ethereum => ethereum::read(bytes),
        }
    }

    /// Returns the target of `child`, on chains where its parent alone decides it.
    pub fn required_target(self, parent: &Header, child: &Header) -> Option<Target> {
        (self == Self::Ethereum).then(|| ethereum::required_target(parent, child))?
    }

    /// Returns the first block of the chain's main network.
    pub fn genesis(self) -> BlockId {
        let id = match self {
            Self::Bitcoin => "000000000019d6689c085ae165831e934ff763ae46a2a6c172b3f1b60a8ce26f",
            Self::Litecoin => "12a765e31ffd4059bada1e25190f6e98c99d9714d334efa41a195a7e7e04bfe2",
            Self::Dogecoin => "1a91e3dace36e2be3bf030a65679fe821aa1d6ef92e7c9902eb318182c355691",
            Self::Ethereum => ethereum::GENESIS,
        };
        id.parse().expect("each genesis id is 64 hex digits")
    }

    /// Returns the time between blocks that the chain aims for.
    pub fn spacing(self) -> Duration {
        Duration::from_secs(match self {
            Self::Bitcoin => 600,
            Self::Litecoin => 150,
            Self::Dogecoin => 60,
            Self::Ethereum => 15,
        })
    }

    /// Tells whether reading a header takes far longer than Bitcoin's two hashes.
    pub fn is_slow(self) -> bool {
        self != Self::Bitcoin
    }
}
