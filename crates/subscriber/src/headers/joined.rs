//! Splits the bytes of a cell or string, which may be several headers one after another.

use super::{auxpow, ethereum};

/// Returns each header or RLP item. What is cut off comes as it is, and fails its check.
pub(super) fn split(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_rlp = ethereum::is_rlp(bytes);
    // One header with bytes too many is not two.
    let is_one = !is_rlp && bytes.len() < 160;
    std::iter::from_fn(move || {
        let length = match bytes {
            [] => return None,
            _ if is_one => None,
            _ if is_rlp => item_length(bytes),
            _ => auxpow::header_length(bytes),
        };
        let (first, rest) = bytes.split_at(length.unwrap_or(usize::MAX).min(bytes.len()));
        bytes = rest;
        Some(first)
    })
}

fn item_length(bytes: &[u8]) -> Option<usize> {
    let mut payload = bytes;
    let prefix = alloy_rlp::Header::decode(&mut payload).ok().filter(|prefix| prefix.list)?;
    Some(bytes.len() - payload.len() + prefix.payload_length)
}
