//! The usual pace of one channel's shares, and how far it has fallen since a payment.

use super::history::{PreWindow, Seen};
use super::timeline::Totals;
use crate::channel::Channel;
use crate::stats::Count;

/// In hashes per second.
#[derive(Debug, Clone, Default)]
pub(crate) struct Pace {
    pub(crate) rate: f64,
    /// The stretches in which the shares showed more than that.
    pub(super) seen: Vec<Seen>,
    /// The rate of Rootstock's main chain alone, if some uncles could not be had. Uncles that can
    /// be had after the payment must not then make up for a pool that has left.
    pub(super) main_rate: Option<f64>,
    pub(super) share_work: f64,
}

impl Pace {
    pub(super) fn new(pre: &PreWindow, channel: Channel) -> Self {
        let (totals, seconds) = (Totals::of(&pre.window), pre.window.seconds());
        let shares = totals.shares(channel);
        if shares.headers == 0 {
            return Self::default();
        }
        let rate = shares.work / seconds;
        Self {
            rate,
            seen: pre.seen_above(rate, channel),
            main_rate: totals.lacks_uncles(channel).then_some(totals.merged.main.work / seconds),
            share_work: shares.unit(),
        }
    }

    /// Returns how many hashes a second are gone, if `pace` gives the rate of a count in `now`.
    /// That is the largest fall below the average rate or one of the stretches.
    pub(super) fn fall(&self, channel: Channel, now: Totals, pace: impl Fn(Count) -> f64) -> f64 {
        if self.rate <= 0.0 {
            return 0.0;
        }
        let on_main = self.main_rate.map_or(0.0, |usual| usual - pace(now.merged.main));
        let rate = pace(now.shares(channel));
        let falls = self.seen.iter().map(|seen| seen.weight * (seen.rate - rate));
        falls.fold(self.rate - rate, f64::max).max(on_main)
    }
}
