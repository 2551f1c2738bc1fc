//! What Hashbeat's own crates share. **It is not part of the API**, and any release may change it.

#[cfg(feature = "node")]
pub mod feed;
pub mod file;
#[cfg(feature = "node")]
pub mod http;
mod text;

pub use self::text::{encoding_of, printable};
pub use crate::names::{choose, nearest};
use crate::{BlockId, Network};

/// Returns the low 64 bits of a header's id, which are enough to tell shares apart.
///
/// A collision can only make two shares count as one, never one as two.
pub fn fingerprint(id: BlockId) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|index| id.0[24 + index]))
}

/// Returns which Bitcoin network this is, if it is one.
pub fn bitcoin_network(network: Network) -> Option<bitcoin::Network> {
    network.bitcoin
}
