//! Running totals of shares and blocks, from which any stretch of rounds can be read at once.

use derive_more::Add;

use super::round::Timing;
use crate::channel::Channel;
use crate::stats::Count;
use crate::window::{Merged, Window};

/// The rounds in each of the two stretches that show a channel's latest pace.
const LATELY: usize = 12;

#[derive(Debug, Clone, Copy, Default, Add)]
pub(crate) struct Totals {
    pub(crate) reported: Count,
    pub(crate) merged: Merged,
    pub(crate) blocks: Count,
}

impl Totals {
    pub(crate) fn of(window: &Window) -> Self {
        Self { reported: window.shares(), merged: window.merged, blocks: window.blocks }
    }

    pub(crate) fn shares(&self, channel: Channel) -> Count {
        match channel {
            Channel::Reports => self.reported,
            Channel::Merged => self.merged.all,
        }
    }

    /// Tells whether the channel's count leaves out so many uncles, which no endpoint could give,
    /// that having them later could hide a loss.
    pub(crate) fn lacks_uncles(&self, channel: Channel) -> bool {
        channel == Channel::Merged && 20 * self.merged.unread_uncles > self.merged.all.headers
    }

    /// Returns what has been added since they were `earlier`.
    pub(crate) fn since(self, earlier: Self) -> Self {
        Self {
            reported: self.reported.since(earlier.reported),
            merged: Merged {
                all: self.merged.all.since(earlier.merged.all),
                main: self.merged.main.since(earlier.merged.main),
                unread_uncles: self.merged.unread_uncles - earlier.merged.unread_uncles,
            },
            blocks: self.blocks.since(earlier.blocks),
        }
    }
}

/// A block, and the totals of the rounds up to it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Mark {
    pub(crate) timing: Timing,
    pub(crate) totals: Totals,
}

/// The blocks from the first of a pre-window on.
#[derive(Debug, Clone, Default)]
pub(crate) struct Timeline(pub(crate) Vec<Mark>);

impl Timeline {
    /// Returns the index of the newest block.
    pub(crate) fn last(&self) -> usize {
        self.0.len() - 1
    }

    /// Returns the totals of the rounds between two blocks, and their length in seconds.
    pub(crate) fn between(&self, from: usize, to: usize) -> (Totals, f64) {
        let (start, end) = (&self.0[from], &self.0[to]);
        (end.totals.since(start.totals), end.timing.likely() - start.timing.likely())
    }

    /// Returns a channel's hashes a second between two blocks, or in the last rounds of that if
    /// they show more, as where it began lately. Each count is moved by some standard `deviations`.
    ///
    /// It takes two stretches in a row, since one false timestamp makes one of them look short.
    pub(crate) fn pace(&self, channel: Channel, from: usize, to: usize, deviations: f64) -> f64 {
        let rate = |from: usize, to: usize| {
            let (totals, seconds) = self.between(from, to);
            let shares = totals.shares(channel);
            let work = shares.work + deviations * (shares.work * shares.unit()).sqrt();
            if seconds > 0.0 { work.max(0.0) / seconds } else { f64::INFINITY }
        };
        let start = to.checked_sub(2 * LATELY).filter(|start| *start >= from);
        let lately = start.map(|start| rate(start, start + LATELY).min(rate(start + LATELY, to)));
        lately.into_iter().chain([rate(from, to)]).filter(|it| it.is_finite()).fold(0.0, f64::max)
    }
}
