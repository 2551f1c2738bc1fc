//! The parts of an Ethereum header's RLP that files need.

use alloy_rlp::{PayloadView, encode};
use hashbeat_verifier::{BlockId, ethash};
use sha3::{Digest, Keccak256};

/// The last block before the merge.
pub(super) const LAST_MINED: u64 = 15_537_393;

/// Tells whether bytes start like a header, or like a list that starts with one.
pub(super) fn is_rlp(bytes: &[u8]) -> bool {
    matches!(bytes, [0xf9, _, _, 0xa0 | 0xf9, ..] | [0xfa, _, _, _, 0xf9, ..])
}

/// Returns the encoded items of the list that `bytes` start with.
pub(super) fn list(mut bytes: &[u8]) -> Option<Vec<&[u8]>> {
    match alloy_rlp::Header::decode_raw(&mut bytes).ok()? {
        PayloadView::List(items) => Some(items),
        PayloadView::String(_) => None,
    }
}

/// Returns the list of items that are encoded already.
pub(super) fn to_list(items: &[&[u8]]) -> Vec<u8> {
    let mut list = Vec::new();
    let payload_length = items.iter().map(|item| item.len()).sum();
    alloy_rlp::Header { list: true, payload_length }.encode(&mut list);
    items.iter().for_each(|item| list.extend_from_slice(item));
    list
}

pub(super) fn keccak(bytes: &[u8]) -> [u8; 32] {
    Keccak256::digest(bytes).into()
}

pub(super) fn id(header: &[u8]) -> BlockId {
    BlockId::from_bytes(keccak(header))
}

pub(super) fn number(header: &[u8]) -> Option<u64> {
    alloy_rlp::decode_exact(list(header)?.get(8)?).ok()
}

/// Returns the hash of the list of ommers that a header names.
pub(super) fn ommers_hash(header: &[u8]) -> Option<[u8; 32]> {
    alloy_rlp::decode_exact(list(header)?.get(1)?).ok()
}

/// Returns a mined header with the mix hash that Ethash gives for its other fields.
pub(super) fn with_mix_hash(header: &[u8]) -> Option<Vec<u8>> {
    let number = number(header).filter(|number| (1..=LAST_MINED).contains(number))?;
    let items = list(header)?;
    let nonce = u64::from_be_bytes(alloy_rlp::decode_exact(items.get(14)?).ok()?);
    let seal_hash = keccak(&to_list(&[&items[..13], &items[15..]].concat()));
    let mix = encode(ethash(number, &seal_hash, nonce).mix);
    Some(to_list(&[&items[..13], &[&mix[..]], &items[14..]].concat()))
}
