//! A pool's report key, and the file that holds its secret half.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::LazyLock;

use curve25519_dalek::constants::EIGHT_TORSION;
use ed25519_dalek::{Signature, Signer, SigningKey, Verifier, VerifyingKey};

use crate::file;
use crate::primitives::as_text::hex_bytes;

/// Starts a key file, and names the version of its format.
const FILE_PREFIX: &str = "hashbeat-secret-key-v1:";

hex_bytes! {
    /// The public half of a pool's Ed25519 report key.
    PoolKey, 32, "a pool key"
}

impl PoolKey {
    /// Tells whether the key is a curve point of large order. A weak key can "sign" anything.
    pub fn is_usable(&self) -> bool {
        VerifyingKey::from_bytes(&self.0).is_ok_and(|key| !key.is_weak())
    }
}

/// The encodings of the points of small order.
static SMALL_ORDER: LazyLock<[[u8; 32]; 8]> =
    LazyLock::new(|| EIGHT_TORSION.map(|point| point.compress().to_bytes()));

/// Checks signatures, and keeps the keys that signed in decompressed form for the next time.
///
/// It accepts just what `verify_strict` does, without decompressing `R`: `verify` takes only a
/// canonical encoding of it, so one of small order is known by its bytes.
#[derive(Debug, Default)]
pub(crate) struct KeyCache(HashMap<PoolKey, VerifyingKey>);

impl KeyCache {
    /// It starts afresh when full. So a flood of keys only costs the time that it saves.
    const CAPACITY: usize = 2048;

    pub(crate) fn has_signed(
        &mut self,
        key: PoolKey,
        message: &[u8],
        signature: &[u8; 64],
    ) -> bool {
        let signature = Signature::from_bytes(signature);
        let is_valid = |point: &VerifyingKey| {
            !SMALL_ORDER.contains(signature.r_bytes()) && point.verify(message, &signature).is_ok()
        };
        if let Some(point) = self.0.get(&key) {
            return is_valid(point);
        }
        let point = VerifyingKey::from_bytes(&key.0).ok();
        let Some(point) = point.filter(|point| !point.is_weak() && is_valid(point)) else {
            return false;
        };
        if self.0.len() == Self::CAPACITY {
            self.0.clear();
        }
        self.0.insert(key, point);
        true
    }
}

/// The secret half of a pool's report key. It never prints.
#[derive(Clone, derive_more::Debug)]
#[debug("SecretKey(for {})", self.pool_key())]
pub struct SecretKey(SigningKey);

impl SecretKey {
    /// Draws a new key from the operating system's randomness.
    ///
    /// # Errors
    /// If the system has none to give.
    pub fn generate() -> io::Result<Self> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(io::Error::other)?;
        Ok(Self::from_seed(seed))
    }

    /// Makes the key for an RFC 8032 seed.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    /// Reads a key file.
    ///
    /// # Errors
    /// If it cannot be read, or was not written by [`SecretKey::write_new`].
    pub fn read(path: &Path) -> io::Result<Self> {
        let text = file::read_text(path, 1024)?;
        let seed = text.trim().strip_prefix(FILE_PREFIX).map(hex::FromHex::from_hex);
        seed.and_then(Result::ok).map(Self::from_seed).ok_or_else(|| {
            let cause = "not a Hashbeat key file; `hashbeat keygen` writes one";
            io::Error::new(io::ErrorKind::InvalidData, cause)
        })
    }

    /// Writes a key file that only its owner can read.
    ///
    /// # Errors
    /// If anything exists at `path` already, or it cannot be written.
    pub fn write_new(&self, path: &Path) -> io::Result<()> {
        let text = format!("{FILE_PREFIX}{}\n", hex::encode(self.seed()));
        file::create(path, text.as_bytes())
    }

    /// Returns the public half.
    pub fn pool_key(&self) -> PoolKey {
        PoolKey(self.0.verifying_key().to_bytes())
    }

    pub(crate) fn seed(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(message).to_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_output_hides_the_secret() {
        let shown = format!("{:?}", SecretKey::from_seed([0xab; 32]));
        assert!(!shown.contains("abab") && !shown.contains("171"), "{shown}");
    }

    #[test]
    fn a_small_order_key_signs_nothing() {
        let mut identity = [0; 32];
        identity[0] = 1;
        let mut signature = [0; 64];
        signature[0] = 1;
        assert!(!PoolKey(identity).is_usable());
        assert!(!KeyCache::default().has_signed(PoolKey(identity), b"any message", &signature));
    }

    #[test]
    fn what_only_the_lax_check_accepts_is_refused() {
        use curve25519_dalek::Scalar;
        use curve25519_dalek::constants::ED25519_BASEPOINT_COMPRESSED;
        use sha2::{Digest, Sha512};

        let (key, identity) = (SigningKey::from_bytes(&[7; 32]), SMALL_ORDER[0]);
        let digest = Sha512::digest([&identity[..], key.verifying_key().as_bytes(), b"m"].concat());
        let response = Scalar::from_bytes_mod_order_wide(&digest.into()) * key.to_scalar();
        for (public, point, scalar) in [
            (key.verifying_key().to_bytes(), identity, response),
            (identity, ED25519_BASEPOINT_COMPRESSED.to_bytes(), Scalar::ONE),
        ] {
            let signature = Signature::from_components(point, scalar.to_bytes());
            let lax = VerifyingKey::from_bytes(&public).unwrap();
            assert!(lax.verify(b"m", &signature).is_ok());
            assert!(lax.verify_strict(b"m", &signature).is_err());
            assert!(!KeyCache::default().has_signed(PoolKey(public), b"m", &signature.to_bytes()));
        }
    }

    #[test]
    fn a_cached_key_signs_only_its_own_message_and_the_cache_is_bounded() {
        let mut cache = KeyCache::default();
        for seed in 0..=KeyCache::CAPACITY {
            let key = SecretKey::from_seed(std::array::from_fn(|at| (seed >> (at % 2 * 8)) as u8));
            let signature = key.sign(b"this");
            assert!(cache.has_signed(key.pool_key(), b"this", &signature));
            assert!(!cache.has_signed(key.pool_key(), b"that", &signature));
            assert!((1..=KeyCache::CAPACITY).contains(&cache.0.len()));
        }
    }
}
