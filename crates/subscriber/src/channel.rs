//! The two channels by which weak shares reach a merchant.
//!
//! The same hashing may be in both. So the rule takes the larger loss and the larger proof, and
//! never adds them.

use std::ops::{Index, IndexMut};

/// The most that one merged share is credited, as a part of a block. Its miner chooses its
/// difficulty, and with a high one a little luck would look like a lot of work. Real ones are 1/40
/// or less.
pub(crate) const MOST_CREDIT: f64 = 1.0 / 16.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Channel {
    /// The shares in pools' reports.
    Reports,
    /// Rootstock's blocks and uncles.
    Merged,
}

impl Channel {
    pub(crate) const ALL: [Self; 2] = [Self::Reports, Self::Merged];

    /// Returns how long an honest share can take to arrive, on a chain with a block every
    /// `block_seconds`. On a fast private chain the delays are taken to be shorter too.
    pub(crate) fn longest_delay(self, block_seconds: f64) -> f64 {
        match self {
            // A report takes up to an interval and a half to come.
            Self::Reports => f64::min(90.0, 0.15 * block_seconds),
            // All but 1% of Rootstock's uncles are listed by then.
            Self::Merged => f64::min(150.0, 0.25 * block_seconds),
        }
    }
}

/// One value for each channel.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct PerChannel<T>(pub(crate) [T; 2]);

impl<T> PerChannel<T> {
    pub(crate) fn from_fn(value: impl FnMut(Channel) -> T) -> Self {
        Self(Channel::ALL.map(value))
    }
}

impl PerChannel<f64> {
    pub(crate) fn largest(self) -> f64 {
        self.0[0].max(self.0[1])
    }
}

impl<T> Index<Channel> for PerChannel<T> {
    type Output = T;

    fn index(&self, channel: Channel) -> &T {
        &self.0[channel as usize]
    }
}

impl<T> IndexMut<Channel> for PerChannel<T> {
    fn index_mut(&mut self, channel: Channel) -> &mut T {
        &mut self.0[channel as usize]
    }
}
