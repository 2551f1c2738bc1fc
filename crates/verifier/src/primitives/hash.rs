//! The 256-bit quantities of proof of work.
//!
//! All are kept big-endian, as explorers show them, so byte order is numeric order.

use bitcoin::hashes::Hash;
use sha2::{Digest, Sha256};

use crate::primitives::as_text::hex_bytes;

/// The number of possible hashes, 2^256.
const HASH_SPACE: f64 = 1.157_920_892_373_162e77;

hex_bytes! {
    /// The hash that names a header, in explorer order.
    BlockId, 32, "a block hash"
}

hex_bytes! {
    /// The hash that names a transaction, in explorer order.
    Txid, 32, "a transaction id"
}

hex_bytes! {
    /// The result of a header's proof of work. On Bitcoin it equals the [`BlockId`].
    PowHash, 32, "a hash"
}

hex_bytes! {
    /// The highest [`PowHash`] that counts, for a block or for a share.
    Target, 32, "a target"
}

impl BlockId {
    /// Reads the byte order used inside Bitcoin headers.
    pub fn from_le_bytes(mut bytes: [u8; 32]) -> Self {
        bytes.reverse();
        Self(bytes)
    }

    /// Returns the byte order used inside Bitcoin headers.
    pub fn to_le_bytes(mut self) -> [u8; 32] {
        self.0.reverse();
        self.0
    }

    /// Returns the low 64 bits, which are enough to tell one block's children apart.
    pub fn fingerprint(self) -> u64 {
        limbs(&self.0)[3]
    }
}

/// Converts both ways with a hash of the `bitcoin` crate, which keeps the bytes reversed.
macro_rules! converts_with {
    ($ours:ty, $theirs:ty) => {
        impl From<$theirs> for $ours {
            fn from(hash: $theirs) -> Self {
                let mut bytes = hash.to_byte_array();
                bytes.reverse();
                Self(bytes)
            }
        }

        impl From<$ours> for $theirs {
            fn from(mut hash: $ours) -> Self {
                hash.0.reverse();
                Self::from_byte_array(hash.0)
            }
        }
    };
}

converts_with!(BlockId, bitcoin::BlockHash);
converts_with!(Txid, bitcoin::Txid);

impl PowHash {
    /// Returns the low 64 bits, which name a share. Its id does not: all merge-mined shares of one
    /// job have the same.
    ///
    /// A collision can only make two shares count as one, never one as two.
    pub fn fingerprint(self) -> u64 {
        limbs(&self.0)[3]
    }

    /// Returns the hash as a fraction of 2^256.
    pub fn to_fraction(self) -> f64 {
        to_f64(&self.0) / HASH_SPACE
    }
}

impl Target {
    /// The target that every hash meets.
    pub const MAX: Self = Self([0xff; 32]);

    /// Expands Bitcoin's `nBits`. Negative, zero and overflowing values give `None`.
    pub fn from_bits(bits: u32) -> Option<Self> {
        let [size, mantissa @ ..] = bits.to_be_bytes();
        if mantissa[0] & 0x80 != 0 {
            return None;
        }
        let mut bytes = [0; 32];
        for (offset, byte) in mantissa.into_iter().enumerate() {
            match (32 + offset).checked_sub(usize::from(size)) {
                Some(index) if index < 32 => bytes[index] = byte,
                None if byte != 0 => return None,
                _ => {}
            }
        }
        (bytes != [0; 32]).then_some(Self(bytes))
    }

    /// Returns the target for a Stratum share difficulty, where 1 means `0xffff << 208`.
    ///
    /// Gives `None` unless the difficulty is positive and leaves a target above zero.
    pub fn from_share_difficulty(difficulty: f64) -> Option<Self> {
        let mut rest = 65_535.0 * 2f64.powi(208) / difficulty / HASH_SPACE;
        if !(difficulty > 0.0 && rest * HASH_SPACE >= 1.0) {
            return None;
        }
        if rest >= 1.0 {
            return Some(Self::MAX);
        }
        Some(Self(std::array::from_fn(|_| {
            let scaled = rest * 256.0;
            rest = scaled.fract();
            scaled as u8
        })))
    }

    /// Returns 2^256 divided by `divisor`, rounded down, as Ethereum and Rootstock define their
    /// targets. The divisor is below 2^120.
    pub(crate) fn from_divisor(divisor: u128) -> Self {
        if divisor <= 1 {
            return Self::MAX;
        }
        let mut remainder: u128 = 1;
        Self(std::array::from_fn(|_| {
            let dividend = remainder << 8;
            remainder = dividend % divisor;
            (dividend / divisor) as u8
        }))
    }

    /// Multiplies the target, stopping at [`Target::MAX`].
    pub fn saturating_mul(self, factor: u32) -> Self {
        let mut product = [0; 32];
        let mut carry: u128 = 0;
        for (limb, out) in limbs(&self.0).into_iter().zip(product.chunks_exact_mut(8)).rev() {
            carry += u128::from(limb) * u128::from(factor);
            out.copy_from_slice(&(carry as u64).to_be_bytes());
            carry >>= 64;
        }
        if carry == 0 { Self(product) } else { Self::MAX }
    }

    /// Tells whether `hash` is at or under the target.
    pub fn is_met_by(&self, hash: PowHash) -> bool {
        limbs(&hash.0) <= limbs(&self.0)
    }

    /// Returns the chance that one hash meets the target.
    pub fn to_fraction(self) -> f64 {
        (to_f64(&self.0) + 1.0) / HASH_SPACE
    }

    /// Returns the work that one hash under the target proves.
    pub fn work(self) -> Work {
        Work(HASH_SPACE / (to_f64(&self.0) + 1.0))
    }
}

/// An expected number of hashes.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd, serde::Serialize)]
pub struct Work(f64);

impl Work {
    /// Wraps a number of hashes.
    pub const fn from_hashes(hashes: f64) -> Self {
        Self(hashes)
    }

    /// Returns the number of hashes.
    pub const fn to_hashes(self) -> f64 {
        self.0
    }
}

fn limbs(bytes: &[u8; 32]) -> [u64; 4] {
    let (words, _) = bytes.as_chunks::<8>();
    std::array::from_fn(|index| u64::from_be_bytes(words[index]))
}

fn to_f64(bytes: &[u8; 32]) -> f64 {
    const LIMB: f64 = 18_446_744_073_709_551_616.0;
    limbs(bytes).into_iter().fold(0.0, |sum, limb| sum * LIMB + limb as f64)
}

/// Hashes twice with SHA-256, as Bitcoin does.
pub(crate) fn sha256d(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(Sha256::digest(bytes)).into()
}

/// Hashes `parts` with SHA-256 after a domain tag and a zero byte.
pub(crate) fn tagged(tag: &str, parts: &[&[u8]]) -> [u8; 32] {
    let start = Sha256::new().chain_update(tag).chain_update([0]);
    parts.iter().fold(start, Digest::chain_update).finalize().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bits_expand_as_in_the_bitcoin_crate() {
        for bits in [0x1d00ffff, 0x17023a04, 0x207fffff, 0x03123456, 0x02123456, 0x2100ffff] {
            let expected =
                bitcoin::Target::from_compact(bitcoin::CompactTarget::from_consensus(bits));
            assert_eq!(Target::from_bits(bits).unwrap().0, expected.to_be_bytes(), "{bits:x}");
        }
    }

    #[test]
    fn ids_print_the_same_after_converting_either_way() {
        let bytes = std::array::from_fn(|index| index as u8);
        let (block, txid) = (BlockId(bytes), Txid(bytes));
        assert_eq!(bitcoin::BlockHash::from(block).to_string(), block.to_string());
        assert_eq!(bitcoin::Txid::from(txid).to_string(), txid.to_string());
        assert_eq!(BlockId::from(bitcoin::BlockHash::from(block)), block);
        assert_eq!(Txid::from(bitcoin::Txid::from(txid)), txid);
    }

    #[test]
    fn negative_zero_and_overflowing_bits_are_no_target() {
        for bits in [0x1d80ffff, 0, 0x1d000000, 0x01003456, 0x2101ffff, 0xff123456] {
            assert_eq!(Target::from_bits(bits), None, "{bits:x}");
        }
    }

    #[test]
    fn difficulty_one_is_the_first_bitcoin_target() {
        let target = Target::from_bits(0x1d00ffff).unwrap();
        assert_eq!(Target::from_share_difficulty(1.0), Some(target));
        assert_eq!(Target::from_share_difficulty(1.0 / 1024.0), Some(target.saturating_mul(1024)));
        assert_eq!(target.work().to_hashes().floor(), 4_295_032_833.0);
        for bad in [0.0, -1.0, f64::NAN, f64::INFINITY, 1e300] {
            assert_eq!(Target::from_share_difficulty(bad), None);
        }
    }

    #[test]
    fn a_regtest_weak_target_saturates() {
        assert_eq!(Target::from_bits(0x207fffff).unwrap().saturating_mul(1024), Target::MAX);
        assert_eq!(Target::MAX.work().to_hashes(), 1.0);
    }
}
