//! What only one node knows: the time, and how well each channel reaches it.

use crate::channel::{MOST_CREDIT, PerChannel};

/// Shares that are known to exist, and have not been read. Times are in seconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Gap {
    pub(crate) from: f64,
    pub(crate) to: f64,
    /// The most that there can be.
    pub(crate) shares: f64,
}

impl Gap {
    /// A gap of which nothing is known.
    pub(crate) const UNBOUNDED: Self =
        Self { from: f64::NEG_INFINITY, to: f64::INFINITY, shares: f64::INFINITY };

    /// Returns the most hashes that some `gaps` can hide between two times, on a chain with at most
    /// `rate` hashes a second and `block_work` to a block.
    pub(super) fn most_work(gaps: &[Self], from: f64, to: f64, rate: f64, block_work: f64) -> f64 {
        let hidden = |gap: &Self| {
            let seconds = (gap.to.min(to) - gap.from.max(from)).max(0.0);
            (gap.shares * MOST_CREDIT * block_work).min(rate * seconds)
        };
        gaps.iter().map(hidden).sum()
    }
}

/// How well one channel reaches the node.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Reception {
    /// For how many seconds no work has come by it.
    pub(crate) silence: f64,
    /// For how many seconds it has had no live source.
    pub(crate) lost_for: Option<f64>,
    pub(crate) gaps: Vec<Gap>,
    /// The uncles that its best source has no call for. They are never read, before a payment or
    /// after it, so they are not charged as gaps. They only keep a loss from being proven.
    pub(crate) unavailable: Vec<Gap>,
}

impl Reception {
    /// Returns that of a channel that was cut off some `seconds` ago, if it was.
    pub(crate) fn lost(seconds: Option<f64>) -> Self {
        Self { silence: seconds.unwrap_or(0.0), lost_for: seconds, ..Self::default() }
    }

    /// Returns up to when its shares should have come, of the time up to `end`. A silence counts once
    /// it is longer than `block_seconds` or no source is live, unless it `is_excused`.
    pub(super) fn heard_until(&self, end: f64, block_seconds: f64, is_excused: bool) -> f64 {
        let is_late = self.lost_for.is_some() || self.silence > block_seconds;
        if is_late && !is_excused { end } else { end - self.silence }
    }
}

/// The default is that of a file: all of it was read, and it ends with its newest block.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Observations {
    /// In seconds since 1970.
    pub(crate) now: Option<f64>,
    /// When this process first had the newest block.
    pub(crate) has_tip_since: Option<f64>,
    pub(crate) channels: PerChannel<Reception>,
    /// Whether a listed key's shares prove work on a block that has not come.
    pub(crate) has_hidden_block: bool,
    /// What the chain's source cannot see, as a sentence for the verdict's assumptions.
    pub(crate) blind_spot: Option<&'static str>,
}
