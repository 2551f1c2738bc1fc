//! Dogecoin's merged-mined headers in a file: each is followed by its AuxPoW.

use std::io::Read;

use bitcoin::consensus::encode::{VarInt, serialize};
use hashbeat_verifier::{BlockId, HeaderError, MAX_AUXPOW_BYTES, auxpow_length};
use serde_json::Value;

use super::error::count;
use super::record::{Record, Sink};
use super::source::RecordMark;
use super::values::unhex;
use super::{InputError, Place, Problem};

/// Tells whether a header's version has the flag of merged mining, and Dogecoin's number.
pub(super) fn is_flagged(header: &[u8]) -> bool {
    matches!(header, [_, flags, 98, 0, ..] if flags & 1 == 1)
}

/// Reads raw headers, of which `records` came before.
pub(super) fn read_raw(
    mut input: impl Read,
    mark: &RecordMark,
    mut records: u32,
    sink: Sink<'_>,
) -> Result<(), InputError> {
    const LONGEST: usize = 80 + MAX_AUXPOW_BYTES;
    let (mut buffer, mut start, mut has_more) = (Vec::new(), 0, true);
    loop {
        if has_more && buffer.len() - start < LONGEST {
            buffer.drain(..std::mem::take(&mut start));
            mark.set();
            has_more = input.by_ref().take(2 * LONGEST as u64).read_to_end(&mut buffer)? > 0;
        }
        let rest = &buffer[start..];
        if rest.is_empty() {
            return Ok(());
        }
        let place = Place::Item(count(&mut records)?);
        let after = rest.get(80..).ok_or_else(|| Problem::CutOff.at(place))?;
        let proof = if is_flagged(rest) { auxpow_length(after) } else { Some(0) };
        let length =
            80 + proof.ok_or_else(|| Problem::Header(HeaderError::MergedMined).at(place))?;
        sink(Record::new(place, &rest[..length]))?;
        start += length;
    }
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
