//! The signature of a webhook's body, which has the same form for ours and for BTCPay's.

use hashbeat_verifier::Secret;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

/// Returns `sha256=` and the body's HMAC-SHA256 in hex.
pub(crate) fn sign(secret: &Secret, body: &[u8]) -> String {
    format!("sha256={}", hex::encode(mac(secret, body).finalize().into_bytes()))
}

pub(crate) fn is_signed(secret: &Secret, signature: &str, body: &[u8]) -> bool {
    let digest = signature.strip_prefix("sha256=").and_then(|digits| hex::decode(digits).ok());
    digest.is_some_and(|digest| mac(secret, body).verify_slice(&digest).is_ok())
}

fn mac(secret: &Secret, body: &[u8]) -> Hmac<Sha256> {
    let mac = Hmac::<Sha256>::new_from_slice(secret.expose().as_bytes());
    mac.expect("HMAC takes a key of any length").chain_update(body)
}
