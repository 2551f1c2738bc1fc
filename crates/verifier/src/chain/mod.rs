//! The one seam between Hashbeat and a chain's proof of work.
//!
//! To add a chain, give its [`Rules`] in a new file here, and list it in [`Chain`] and `Network`.

mod auxpow;
mod bitcoin;
mod difficulty;
mod ethash;
mod ethereum;
mod header;
mod network;
mod params;
mod rootstock;
mod rules;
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
use self::rules::Rules;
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
    fn rules(self) -> &'static Rules {
        match self {
            Self::Bitcoin => &bitcoin::BITCOIN,
            Self::Litecoin => &scrypt::LITECOIN,
            Self::Dogecoin => &scrypt::DOGECOIN,
            Self::Ethereum => &ethereum::ETHEREUM,
        }
    }

    /// Reads a header and recomputes its proof of work.
    ///
    /// It does not check that the work meets any target: a share does not.
    ///
    /// # Errors
    /// If the bytes are not a proof-of-work header of this chain.
    pub fn read(self, bytes: &[u8]) -> Result<Header, HeaderError> {
        (self.rules().read)(bytes)
    }

    /// Returns the target of `child`, on chains where its parent alone decides it.
    pub fn required_target(self, parent: &Header, child: &Header) -> Option<Target> {
        (self.rules().required_target)(parent, child)
    }

    /// Returns the first block of the chain's main network.
    pub fn genesis(self) -> BlockId {
        self.rules().genesis.parse().expect("each genesis id is 64 hex digits")
    }

    /// Returns the time between blocks that the chain aims for.
    pub fn spacing(self) -> Duration {
        self.rules().spacing
    }

    /// Tells whether reading a header takes far longer than Bitcoin's two hashes.
    pub fn is_slow(self) -> bool {
        self.rules().is_slow
    }
}
