//! Who mines in the demo, and the payment that it follows.

use bitcoin::hashes::{Hash, sha256d};
use hashbeat_verifier::Txid;

/// Each pool's name and share of the hash power.
pub(super) const POOLS: [(&str, f64); 5] =
    [("Alder", 0.35), ("Birch", 0.25), ("Cedar", 0.18), ("Elm", 0.12), ("Fir", 0.10)];
/// How many of them merge-mine, where any does: those with 60% of the hash power.
pub(super) const MERGING_POOLS: usize = 2;
pub(super) const PRE_WINDOW: usize = 130;
/// The payment is in the block after the pre-window.
pub(super) const PAYMENT_HEIGHT: u64 = PRE_WINDOW as u64 + 1;

/// Returns the payment's transaction id.
pub(super) fn payment() -> Txid {
    Txid::from_bytes(sha256d::Hash::hash(b"the demo's payment").to_byte_array())
}
