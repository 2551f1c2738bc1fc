//! Proof that a report key belongs to whoever controls a coinbase payout address.

use bitcoin::base64::prelude::{BASE64_STANDARD, Engine};
use bitcoin::secp256k1::Secp256k1;
use bitcoin::sign_message::{MessageSignature, signed_msg_hash};
use bitcoin::{Address, CompressedPublicKey, ScriptBuf};
use serde::{Deserialize, Serialize};

use crate::{Network, PoolKey};

const MAX_SIGNATURE_CHARS: usize = 8192;

/// A payout address's statement about a report key.
///
/// To rotate keys, the address signs a claim for the new key with a later `since`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdentityClaim {
    /// The network whose blocks pay the address.
    pub network: Network,
    /// The report key.
    pub key: PoolKey,
    /// The address that the pool's coinbases pay.
    pub address: String,
    /// From when the key speaks for the address, in seconds since 1970.
    pub since: u64,
}

/// Why a signature does not prove an [`IdentityClaim`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum IdentityError {
    /// The address is mistyped or for another network.
    #[error("{address:?} is not an address on {network}")]
    Address {
        /// The text that was given.
        address: String,
        /// The network's name.
        network: &'static str,
    },
    /// The key is of small order, or no curve point.
    #[error("the pool key is not a usable Ed25519 key")]
    WeakKey,
    /// The signature is not by that address, or is over other text.
    #[error(
        "the signature is not this address's BIP-137 or BIP-322 simple signature of the message; \
         sign the exact text, with no line break after it"
    )]
    Signature,
}

impl IdentityClaim {
    /// Returns the one line of text that the wallet signs.
    pub fn message(&self) -> String {
        let Self { network, key, address, since } = self;
        let network = network.name();
        format!("Hashbeat report key {key} speaks for {address} on {network} from time {since}")
    }

    /// Returns the output script that pays the address.
    ///
    /// # Errors
    /// If the address is not one of the claim's network.
    pub fn payout_script(&self) -> Result<Vec<u8>, IdentityError> {
        Ok(self.checked_address()?.script_pubkey().into_bytes())
    }

    /// Checks a wallet's Base64 signature of [`IdentityClaim::message`].
    ///
    /// # Errors
    /// Unless it is a BIP-137 or BIP-322 simple signature by the address.
    pub fn check(&self, signature: &str) -> Result<(), IdentityError> {
        if !self.key.is_usable() {
            return Err(IdentityError::WeakKey);
        }
        let is_signed = is_signed_by(&self.checked_address()?, &self.message(), signature.trim());
        is_signed.then_some(()).ok_or(IdentityError::Signature)
    }

    fn checked_address(&self) -> Result<Address, IdentityError> {
        let parsed = self.address.parse::<Address<_>>().ok().zip(self.network.bitcoin());
        let address = parsed.and_then(|(address, network)| address.require_network(network).ok());
        address.ok_or_else(|| IdentityError::Address {
            address: self.address.chars().take(100).collect(),
            network: self.network.name(),
        })
    }
}

fn is_signed_by(address: &Address, message: &str, signature: &str) -> bool {
    signature.len() <= MAX_SIGNATURE_CHARS
        && (is_bip137(address, message, signature) || is_bip322(address, message, signature))
}

fn is_bip322(address: &Address, message: &str, signature: &str) -> bool {
    let result = bip322::verify_simple_encoded(&address.to_string(), message, signature);
    matches!(result, Ok(bip322::Verification::Valid { .. }))
}

/// Wallets disagree on the first byte for SegWit addresses, so any of the key's addresses will do.
fn is_bip137(address: &Address, message: &str, signature: &str) -> bool {
    let Ok(mut bytes) = BASE64_STANDARD.decode(signature) else { return false };
    match bytes.first_mut() {
        Some(27..=34) => {}
        Some(segwit @ 35..=42) => *segwit = 31 + (*segwit - 35) % 4,
        _ => return false,
    }
    let recovered = MessageSignature::from_slice(&bytes).ok().and_then(|signature| {
        signature.recover_pubkey(&Secp256k1::verification_only(), signed_msg_hash(message)).ok()
    });
    let Some(key) = recovered else { return false };
    let mut scripts = vec![ScriptBuf::new_p2pkh(&key.pubkey_hash())];
    if let Ok(key) = CompressedPublicKey::try_from(key) {
        let native = ScriptBuf::new_p2wpkh(&key.wpubkey_hash());
        scripts.extend([native.to_p2sh(), native]);
    }
    scripts.contains(&address.script_pubkey())
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;
    use bitcoin::secp256k1::Message;
    use proptest::prelude::*;

    use super::*;
    use crate::SecretKey;

    const SEGWIT: &str = "bc1q9vza2e8x573nczrlzms0wvx3gsqjx7vavgkx0l";
    const TAPROOT: &str = "bc1ppv609nr0vr25u07u95waq5lucwfm6tde4nydujnu8npg4q75mr5sxq8lt3";
    /// The simple signatures among BIP-322's test vectors: address, message, signature.
    const PUBLISHED: [(&str, &str, &str); 6] = [
        (
            SEGWIT,
            "",
            "AkcwRAIgM2gBAQqvZX15ZiysmKmQpDrG83avLIT492QBzLnQIxYCIBaTpOaD20qRlEylyxFSeEA2ba9YOixpX8z46TSDtS40ASECx/EgAxlkQpQ9hYjgGu6EBCPMVPwVIVJqO4XCsMvViHI=",
        ),
        (
            SEGWIT,
            "",
            "AkgwRQIhAPkJ1Q4oYS0htvyuSFHLxRQpFAY56b70UvE7Dxazen0ZAiAtZfFz1S6T6I23MWI2lK/pcNTWncuyL8UL+oMdydVgzAEhAsfxIAMZZEKUPYWI4BruhAQjzFT8FSFSajuFwrDL1Yhy",
        ),
        (
            SEGWIT,
            "Hello World",
            "AkcwRAIgZRfIY3p7/DoVTty6YZbWS71bc5Vct9p9Fia83eRmw2QCICK/ENGfwLtptFluMGs2KsqoNSk89pO7F29zJLUx9a/sASECx/EgAxlkQpQ9hYjgGu6EBCPMVPwVIVJqO4XCsMvViHI=",
        ),
        (
            SEGWIT,
            "Hello World",
            "AkgwRQIhAOzyynlqt93lOKJr+wmmxIens//zPzl9tqIOua93wO6MAiBi5n5EyAcPScOjf1lAqIUIQtr3zKNeavYabHyR8eGhowEhAsfxIAMZZEKUPYWI4BruhAQjzFT8FSFSajuFwrDL1Yhy",
        ),
        (
            TAPROOT,
            "Hello World",
            "AUHd69PrJQEv+oKTfZ8l+WROBHuy9HKrbFCJu7U1iK2iiEy1vMU5EfMtjc+VSHM7aU0SDbak5IUZRVno2P5mjSafAQ==",
        ),
        (
            "bc1qqthe0hz8klx90e7stf6shclhsvqd5ly96pn53v",
            "2V6TUTMSH4VQ3Z7WZWKYD7DFNH",
            "AkgwRQIhALC6hdfxNy1n45d7UXSskRBdfZW0Al259E1kDMpipdYkAiAJPfZqb+WurZuf1apU5xeE6Igui9dvt5tihQLDvxlY1AEhAqbnruyo677ktQjio7XOchO3w51Dh9AbRVngha5jtNfT",
        ),
    ];

    fn address(text: &str) -> Address {
        text.parse::<Address<_>>().unwrap().assume_checked()
    }

    #[test]
    fn the_published_bip322_vectors_pass_for_their_own_message_and_address_alone() {
        let other = address("bc1qar0srrr7xfkvy5l643lydnw9re59gtzzwf5mdq");
        for (signer, message, signature) in PUBLISHED {
            for signature in [signature.to_owned(), format!("smp{signature}")] {
                assert!(is_signed_by(&address(signer), message, &signature), "{signature}");
                assert!(!is_signed_by(&address(signer), "another message", &signature));
                assert!(!is_signed_by(&other, message, &signature));
            }
        }
    }

    #[test]
    fn bip137_proves_each_address_type_and_no_altered_claim() {
        let secp = Secp256k1::new();
        let wallet = bitcoin::secp256k1::SecretKey::from_slice(&[3; 32]).unwrap();
        let public = CompressedPublicKey(wallet.public_key(&secp));
        let main = bitcoin::Network::Bitcoin;
        for (address, first_byte) in [
            (Address::p2pkh(public, main), 31),
            (Address::p2shwpkh(&public, main), 35),
            (Address::p2wpkh(&public, main), 39),
            (Address::p2wpkh(&public, main), 31),
        ] {
            let key = SecretKey::from_seed([1; 32]).pool_key();
            let address = address.to_string();
            let claim = IdentityClaim { network: Network::BITCOIN, key, address, since: 5 };
            let digest = Message::from_digest(signed_msg_hash(&claim.message()).to_byte_array());
            let (id, body) = secp.sign_ecdsa_recoverable(&digest, &wallet).serialize_compact();
            let signature =
                BASE64_STANDARD.encode([&[first_byte + id.to_i32() as u8], &body[..]].concat());
            assert_eq!(claim.check(&signature), Ok(()));
            let key = SecretKey::from_seed([2; 32]).pool_key();
            for altered in
                [IdentityClaim { key, ..claim.clone() }, IdentityClaim { since: 6, ..claim }]
            {
                assert_eq!(altered.check(&signature), Err(IdentityError::Signature));
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_witness_of_junk_panics_or_passes(
            items in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..75), 0..4),
        ) {
            let witness = bitcoin::consensus::serialize(&bitcoin::Witness::from_slice(&items));
            for signer in [
                SEGWIT,
                TAPROOT,
                "1PzVut5X6Nx7Mv4JHHKPtVM9Jr9LJ4Rbry",
                "3C9sAKXrBVpJVe3b738yik4LPHpPmceBgd",
                "bc1qrp33g0q5c5txsp9arysrx4k6zdkfs4nce4xj0gdcccefvpysxf3qccfmv3",
            ] {
                prop_assert!(!is_signed_by(&address(signer), "", &BASE64_STANDARD.encode(&witness)));
            }
        }
    }
}
