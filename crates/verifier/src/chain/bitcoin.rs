//! Bitcoin's 80-byte header and SHA-256d.

use smallvec::SmallVec;

use super::header::{Header, HeaderError};
use crate::primitives::hash::sha256d;
use crate::{BlockId, PowHash, Target, UnixTime};

pub(super) fn read(bytes: &[u8]) -> Result<Header, HeaderError> {
    read_with(bytes, |_, id| PowHash(id.0))
}

/// Reads Bitcoin's header layout, which other chains share under another `proof_of_work`.
pub(super) fn read_with(
    bytes: &[u8],
    proof_of_work: impl FnOnce(&[u8; 80], BlockId) -> PowHash,
) -> Result<Header, HeaderError> {
    let bytes: &[u8; 80] = bytes.try_into().map_err(|_| HeaderError::Length(bytes.len()))?;
    let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]));
    let target = Target::from_bits(word(72)).ok_or(HeaderError::Bits(word(72)))?;
    let id = BlockId::from_le_bytes(sha256d(bytes));
    Ok(Header {
        bytes: SmallVec::from_buf(*bytes),
        id,
        parent: BlockId::from_le_bytes(std::array::from_fn(|index| bytes[4 + index])),
        hash: proof_of_work(bytes, id),
        target,
        time: UnixTime::from_secs(word(68).into()),
    })
}
