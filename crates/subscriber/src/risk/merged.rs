//! The usual pace of merge-mined shares, and how far it has fallen since a payment.
//!
//! They are never added to reported shares, since the same hashing may be in both. They only add
//! to the work that is missed, and to the work that is proven. So whoever hides them before a
//! payment gets at best the verdict that there would be without them.

use super::history::{PreWindow, Seen};
use crate::stats::Count;
use crate::window::Merged;

/// In hashes per second.
#[derive(Debug, Clone, Default)]
pub(crate) struct MergedPace {
    pub(crate) rate: f64,
    /// Where they showed more than that.
    seen: Vec<Seen>,
    /// The rate of the main chain alone, if some uncles could not be had. Uncles that can be had
    /// after the payment must not then make up for a pool that has left.
    main_rate: Option<f64>,
    pub(super) share_work: f64,
}

impl MergedPace {
    pub(super) fn new(pre: &PreWindow) -> Self {
        let (Merged { all, main, unread_uncles }, seconds) =
            (pre.window.merged, pre.window.seconds());
        if all.headers == 0 {
            return Self::default();
        }
        let rate = all.work / seconds;
        Self {
            rate,
            seen: pre.seen_above(rate, |mark| mark.merged),
            main_rate: (unread_uncles > 0).then_some(main.work / seconds),
            share_work: all.unit(),
        }
    }

    /// Returns how many hashes a second are gone, if `pace` gives the rate of a count in `now`.
    pub(super) fn fall(&self, now: Merged, pace: impl Fn(Count) -> f64) -> f64 {
        if self.rate <= 0.0 {
            return 0.0;
        }
        let on_main = self.main_rate.map_or(0.0, |usual| usual - pace(now.main));
        Seen::largest_fall(&self.seen, self.rate, pace(now.all)).max(on_main)
    }
}
