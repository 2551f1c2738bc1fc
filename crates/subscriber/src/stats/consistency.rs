//! Whether as many of a key's shares are blocks as should be.

use derive_more::{AddAssign, Display};
use serde::{Deserialize, Serialize};
use statrs::function::factorial::ln_binomial;

use super::race::sum_of_products;

/// The level of each single test. It is strict because a verdict runs about eighty, and a false
/// alarm holds an honest payment for many blocks.
const LEVEL: f64 = 5e-5;

/// What a failed consistency check points to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Display, Serialize, Deserialize, utoipa::ToSchema)]
#[display(rename_all = "kebab-case")]
#[serde(rename_all = "kebab-case")]
pub enum Inconsistency {
    /// Too many of the shares are blocks: some shares were not reported.
    HiddenShares,
    /// Too few are: some blocks were not.
    HiddenBlocks,
}

/// One key's shares, or several keys' together.
#[derive(Debug, Clone, Copy, Default, AddAssign)]
pub(crate) struct Luck {
    pub(crate) shares: u64,
    pub(crate) blocks: u64,
    pub(crate) expected_blocks: f64,
}

impl Luck {
    pub(crate) fn check(&self) -> Option<Inconsistency> {
        if self.tail() >= LEVEL {
            None
        } else if self.is_lucky() {
            Some(Inconsistency::HiddenShares)
        } else {
            Some(Inconsistency::HiddenBlocks)
        }
    }

    fn is_lucky(&self) -> bool {
        self.blocks as f64 > self.expected_blocks
    }

    /// Returns the binomial chance of a result at least this far out, on its own side.
    fn tail(&self) -> f64 {
        let n = self.shares;
        let k = self.blocks;
        let p = self.expected_blocks / n as f64;
        if !(p > 0.0 && p < 1.0) || k > n {
            return 1.0;
        }
        let odds = p / (1.0 - p);
        let further = if self.is_lucky() {
            sum_of_products((k..n).map(|j| (n - j) as f64 / (j + 1) as f64 * odds))
        } else {
            sum_of_products((0..k).rev().map(|j| (j + 1) as f64 / (n - j) as f64 / odds))
        };
        let ln_exactly = ln_binomial(n, k) + k as f64 * p.ln() + (n - k) as f64 * (-p).ln_1p();
        ln_exactly.exp() * (1.0 + further)
    }
}

/// Returns the keys that hide shares.
///
/// Each is tested alone. Then the smallest are tested together, since a pool could otherwise
/// spread its blocks over keys that each look only a little lucky.
pub(crate) fn hiding_shares<K: Copy>(keys: impl Iterator<Item = (K, Luck)>) -> Vec<K> {
    let hides = |luck: &Luck| luck.check() == Some(Inconsistency::HiddenShares);
    let (mut hiding, mut rest): (Vec<_>, Vec<_>) = keys.partition(|(_, luck)| hides(luck));
    rest.sort_by_key(|(_, luck)| luck.shares);
    let together = rest.iter().scan(Luck::default(), |sum, (_, luck)| {
        *sum += *luck;
        Some(*sum)
    });
    let failing = together.enumerate().filter(|(_, luck)| hides(luck));
    if let Some((last, _)) = failing.min_by(|(_, a), (_, b)| a.tail().total_cmp(&b.tail())) {
        hiding.extend(&rest[..=last]);
    }
    hiding.into_iter().map(|(key, _)| key).collect()
}
