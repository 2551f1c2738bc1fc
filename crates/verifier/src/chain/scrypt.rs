//! Litecoin and Dogecoin: Bitcoin's header layout, hashed with scrypt.

use super::header::{Header, HeaderError};
use super::{auxpow, bitcoin};
use crate::{BlockId, PowHash};

/// What the top half of a merged-mined header's version must be.
const DOGECOIN_CHAIN_ID: u16 = 98;

pub(super) fn read(bytes: &[u8]) -> Result<Header, HeaderError> {
    bitcoin::read_with(bytes, scrypt_hash)
}

pub(super) fn read_dogecoin(bytes: &[u8]) -> Result<Header, HeaderError> {
    // Bit 8 of the version says that a parent chain's block holds the work.
    if bytes.get(1).is_none_or(|byte| byte & 1 == 0) {
        return read(bytes);
    }
    let Some((own, proof @ [_, ..])) = bytes.split_at_checked(80) else {
        return Err(HeaderError::MergedMined);
    };
    let header = bitcoin::read(own)?;
    if own[2..4] != DOGECOIN_CHAIN_ID.to_le_bytes() {
        return Err(HeaderError::AuxPow("is for another chain than Dogecoin"));
    }
    let parent = auxpow::parent_header(proof, header.id, DOGECOIN_CHAIN_ID)?;
    Ok(Header { bytes: bytes.into(), hash: scrypt_hash(&parent, header.id), ..header })
}

fn scrypt_hash(header: &[u8; 80], _id: BlockId) -> PowHash {
    let params = scrypt::Params::new(10, 1, 1).expect("N = 1024, r = 1, p = 1 is valid");
    let mut hash = [0; 32];
    scrypt::scrypt(header, header, &params, &mut hash).expect("32 bytes is a valid output size");
    hash.reverse();
    PowHash(hash)
}
