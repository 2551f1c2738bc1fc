//! The network that a simulation plays.

use crate::Probability;

/// The hash rate of the simulated network. Its blocks come every 600 s.
pub const HASH_RATE: crate::HashRate = crate::HashRate::from_hashes_per_second(1e18);

/// Who mines, and who reports.
#[derive(Debug, Clone, PartialEq)]
pub struct Scenario {
    /// The relative sizes of the pools.
    pub pools: Vec<f64>,
    /// The share of hash power that reports. Pools adopt in order, and one may do so in part.
    pub adoption: Probability,
    /// The seconds between a pool's reports.
    pub interval: f64,
    /// Whether the merchant's pool list has the pools' keys.
    pub is_listed: bool,
    /// The standard deviation of the hash rate after the payment, over that before it.
    pub drift: Probability,
    /// The share of hash power that merge-mines Rootstock.
    pub merged: Probability,
    /// The part of that share which honestly stops at the payment's parent, and mines on.
    pub leaving_rootstock: Probability,
    /// Whether an attacker is outside the merge-miners, as far as it fits.
    pub is_attacker_unseen: bool,
    /// Whether the merchant's endpoint gives Rootstock's uncles.
    pub has_uncles: bool,
    /// What the order is worth, in block rewards. Without a value, it gets only the risk test.
    pub value: Option<f64>,
}

impl Scenario {
    /// Returns `count` equal pools that all report every 60 s.
    pub fn equal(count: usize) -> Self {
        Self {
            pools: vec![1.0; count.max(1)],
            adoption: Probability::saturating(1.0),
            interval: 60.0,
            is_listed: true,
            drift: Probability::default(),
            merged: Probability::default(),
            leaving_rootstock: Probability::default(),
            is_attacker_unseen: false,
            has_uncles: true,
            value: None,
        }
    }

    /// Returns twenty pools as unequal as Bitcoin's, from 30% of the hash power down to 0.1%.
    pub fn skewed() -> Self {
        let pools = [
            30.0, 19.0, 14.0, 9.0, 6.0, 5.0, 4.0, 3.0, 2.0, 2.0, 1.5, 1.0, 1.0, 0.7, 0.6, 0.4, 0.3,
            0.2, 0.2, 0.1,
        ];
        Self { pools: pools.into(), ..Self::equal(1) }
    }
}
