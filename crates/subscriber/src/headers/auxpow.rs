//! Dogecoin's merged-mined headers in a file: each is followed by its AuxPoW.

use bitcoin::consensus::encode::{VarInt, serialize};
use hashbeat_verifier::{BlockId, auxpow_length};
use serde_json::Value;

use super::values::unhex;

/// Tells whether a header's version has the flag of merged mining, and Dogecoin's number.
pub(super) fn is_flagged(header: &[u8]) -> bool {
    matches!(header, [_, flags, 98, 0, ..] if flags & 1 == 1)
}

/// Returns the length of the header that `bytes` start with, and of its AuxPoW if it has one.
pub(super) fn header_length(bytes: &[u8]) -> Option<usize> {
    let after = bytes.get(80..)?;
    Some(80 + if is_flagged(bytes) { auxpow_length(after)? } else { 0 })
}

/// Returns the bytes of the `auxpow` object in the answer of Dogecoin's `getblock`.
pub(super) fn from_json(auxpow: &Value) -> Option<Vec<u8>> {
    let mut bytes = unhex(auxpow["tx"]["hex"].as_str()?)?;
    bytes.extend([0; 32]);
    for (branch, index) in [("merklebranch", "index"), ("chainmerklebranch", "chainindex")] {
        let siblings = auxpow[branch].as_array()?;
        bytes.extend(serialize(&VarInt::from(siblings.len())));
        for sibling in siblings {
            bytes.extend(sibling.as_str()?.parse::<BlockId>().ok()?.to_le_bytes());
        }
        bytes.extend(u32::try_from(auxpow[index].as_u64()?).ok()?.to_le_bytes());
    }
    bytes.extend(unhex(auxpow["parentblock"].as_str()?)?);
    Some(bytes)
}
