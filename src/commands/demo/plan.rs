//! Who mines in the demo, and the orders that it follows.

use bitcoin::Amount;
use bitcoin::hashes::{Hash, sha256d};
use hashbeat_verifier::Txid;

/// Each pool's name and share of the hash power.
pub(super) const POOLS: [(&str, f64); 5] =
    [("Alder", 0.35), ("Birch", 0.25), ("Cedar", 0.18), ("Elm", 0.12), ("Fir", 0.10)];
/// How many of them merge-mine, where any does: those with 60% of the hash power.
pub(super) const MERGING_POOLS: usize = 2;
pub(super) const PRE_WINDOW: usize = 130;
/// An attacker leaves at the pre-window's last block, and the orders are paid a little later.
pub(super) const PAYMENT_HEIGHT: u64 = PRE_WINDOW as u64 + 10;
/// Each order's name and value. This chain's block reward is 50 BTC.
pub(super) const ORDERS: [(&str, Amount); 2] =
    [("small", Amount::from_sat(50_000)), ("large", Amount::from_int_btc(1000))];

/// Returns the transaction id of each order's payment.
pub(super) fn payments() -> [Txid; 2] {
    ORDERS.map(|(name, _)| Txid::from_bytes(sha256d::Hash::hash(name.as_bytes()).to_byte_array()))
}
