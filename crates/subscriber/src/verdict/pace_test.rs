//! The test of the pace: whether more than the attacker builds on a payment.
//!
//! An attacker who cuts the merchant off can confirm the payment itself. If it starts early, its own
//! pace becomes the usual one, and nothing looks missing. So the work on the payment is compared
//! with the attacker's share of the long-run hash rate.

use crate::channel::{Channel, MOST_CREDIT, PerChannel};
use crate::risk::{Baseline, Totals, Windows};
use crate::window::Window;

/// Blocks are tested against a pace of at least this many times the attacker's. Otherwise a payment
/// after a slow day would stay held, however quick the blocks after it.
const LEAST_ADVANTAGE: f64 = 1.5;
/// After so slow a day a cut is likely, and the blocks' doubt counts this many times over.
const SLOW_PAST_CAUTION: f64 = 2.0;
/// Each channel's shares are a further try, so their doubt counts this many times over.
const SHARES_CAUTION: f64 = 100.0;

/// Rates are in hashes a second.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PaceTest {
    attacker: f64,
    usual: f64,
    whole: f64,
    block_work: f64,
    /// Each channel's usual rate, and the most that one of its shares proves.
    channels: PerChannel<(f64, f64)>,
    /// The shares on the payment's parent, which may be for a rival.
    on_parent: Totals,
}

impl PaceTest {
    pub(super) fn new(windows: &Windows, baseline: &Baseline, attacker: f64) -> Self {
        let (usual, parent) = (baseline.rate.value, windows.parent());
        let whole = usual.max(windows.long_run_rate);
        let block_work = baseline.block_work.max(windows.post.heaviest_work);
        let unit = |channel| match channel {
            Channel::Reports => {
                baseline.pre.window.shares().unit().max(windows.post.shares().unit())
            }
            Channel::Merged => MOST_CREDIT * block_work,
        };
        Self {
            attacker: attacker * whole,
            usual,
            whole,
            block_work,
            channels: PerChannel::from_fn(|channel| (baseline.read_rate[channel], unit(channel))),
            on_parent: windows.timeline.between(parent, parent + 1).0,
        }
    }

    /// Returns the pre-window's part of the long-run rate, if the attacker could have mined it alone.
    pub(crate) fn slow_past(&self) -> Option<f64> {
        (self.usual <= self.attacker).then(|| self.usual / self.whole)
    }

    /// Returns a bound on the chance that the attacker alone would ever show so much work so soon.
    /// The post-window may be any of `posts`, and the first has no shares from before the parent.
    ///
    /// It is the inverse of a likelihood ratio, so it may be asked for at every block.
    pub(super) fn doubt(&self, posts: &[Window]) -> f64 {
        let seconds = posts.iter().map(Window::seconds).fold(0.0, f64::max);
        let doubt = |work: f64, seconds: f64, (rate, unit): (f64, f64)| {
            let evidence = work * (rate / self.attacker).ln() - (rate - self.attacker) * seconds;
            let is_test = work > 0.0 && unit > 0.0 && rate > self.attacker;
            if is_test { (-evidence / unit).exp() } else { 1.0 }
        };
        let honest = (self.usual.max(LEAST_ADVANTAGE * self.attacker), self.block_work);
        let caution = if honest.0 > self.usual { SLOW_PAST_CAUTION } else { 1.0 };
        let by_blocks =
            posts.iter().map(|post| caution * doubt(post.blocks.work, post.seconds(), honest));
        let by_shares = Channel::ALL.map(|channel| {
            let [all, on_parent] =
                [Totals::of(&posts[0]), self.on_parent].map(|totals| totals.shares(channel).work);
            SHARES_CAUTION * doubt(all - on_parent, seconds, self.channels[channel])
        });
        by_shares.into_iter().fold(by_blocks.fold(0.0, f64::max).min(1.0), f64::min)
    }
}
