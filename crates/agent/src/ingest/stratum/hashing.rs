//! Double SHA-256 for one share at a time. The lengths are known, so the padding is made ahead.

use sha2::block_api::compress256;
use sha2::{Digest, Sha256};

/// The initial hash value of FIPS 180-4.
const START: [u32; 8] = [
    0x6a09_e667,
    0xbb67_ae85,
    0x3c6e_f372,
    0xa54f_f53a,
    0x510e_527f,
    0x9b05_688c,
    0x1f83_d9ab,
    0x5be0_cd19,
];

/// Returns the last block of a message of `length` bytes, with zeros where the message goes.
const fn padding(length: u16) -> [u8; 64] {
    let mut block = [0; 64];
    block[length as usize % 64] = 0x80;
    [block[62], block[63]] = (8 * length).to_be_bytes();
    block
}

#[inline]
fn compress(blocks: &[[u8; 64]]) -> [u8; 32] {
    let mut state = START;
    compress256(&mut state, blocks);
    let mut hash = [0; 32];
    hash.copy_from_slice(state.map(u32::to_be_bytes).as_flattened());
    hash
}

#[inline]
fn hash_again(hash: [u8; 32]) -> [u8; 32] {
    let mut block = const { padding(32) };
    block[..32].copy_from_slice(&hash);
    compress(&[block])
}

/// Returns the hash of a coinbase that comes in parts.
pub(super) fn leaf(parts: [&[u8]; 4]) -> [u8; 32] {
    let mut hasher = Sha256::new();
    parts.into_iter().for_each(|part| hasher.update(part));
    hash_again(hasher.finalize().into())
}

/// Folds a Merkle branch into the hash at its foot.
pub(super) fn climb(foot: [u8; 32], branch: &[[u8; 32]]) -> [u8; 32] {
    let mut blocks = [[0; 64], const { padding(64) }];
    branch.iter().fold(foot, |left, right| {
        blocks[0][..32].copy_from_slice(&left);
        blocks[0][32..].copy_from_slice(right);
        hash_again(compress(&blocks))
    })
}
