//! The network as it was before a payment, and how much of it shares show to have left.

use std::sync::Arc;

use super::history::{Past, PreWindow};
use super::pace::Pace;
use super::timeline::Totals;
use crate::channel::{Channel, PerChannel};
use crate::estimate::{self, ProvenWork};
use crate::stats::Count;
use crate::stats::race::{race, ratio_rule};
use crate::units::Bounded;
use crate::window::{Signer, Window};
use crate::{Error, Estimator, Method, Probability};

/// Blocks that are faster than their difficulty at this level are not just lucky.
const LUCK_LEVEL: f64 = 1e-4;

/// The risk on one basis.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Assessment {
    /// The share of the usual hash power that is taken to be mining in secret.
    pub(crate) missing: f64,
    /// The hashes that are taken to have built on the payment.
    pub(crate) credited: f64,
    pub(crate) risk: f64,
}

/// Rates are in hashes per second.
#[derive(Debug, Clone)]
pub(crate) struct Baseline {
    pub(crate) estimator: Estimator,
    pub(crate) pre: PreWindow,
    /// The usual hash rate.
    pub(crate) rate: Bounded,
    /// The chain's whole hash rate, by its difficulty. Cutting the merchant off does not lower that,
    /// and luck does not raise it.
    pub(crate) whole_rate: f64,
    /// What each channel is taken to have shown. Only the `work` method reads merged shares.
    pub(crate) paces: PerChannel<Pace>,
    /// The part of that which was read, and is not charged for a gap.
    pub(crate) read_rate: PerChannel<f64>,
    pub(super) hiding: Vec<Signer>,
    /// Whether `moments` has anybody to estimate.
    pub(super) has_unreported: bool,
    pub(crate) block_work: f64,
}

impl Baseline {
    pub(crate) fn new(pre: PreWindow, past: &Past, estimator: &Estimator) -> Result<Self, Error> {
        let window = &pre.window;
        let seconds = window.seconds();
        let no_past = Past::default();
        let past = if window.has_reports() { past } else { &no_past };
        let hiding = past.hiding_shares(window);
        let mut rate = estimate::rate(window, estimator, &hiding)?;
        let mut has_unreported = true;
        let paces = if estimator.method == Method::Work {
            let (alpha, shares) = (estimator.level(), window.shares());
            let work = ProvenWork::in_window(window, &hiding);
            if work.silent.headers == 0 && hiding.is_empty() {
                // The time since the last silent block bounds the silent miners, however long.
                let silent = Count::default().high(alpha, window.heaviest_work);
                rate.high = shares.high(alpha, shares.unit()) / seconds
                    + silent / (seconds + past.seconds_without_silent);
            }
            let paces = PerChannel::from_fn(|channel| Pace::new(&pre, channel));
            let merged = paces[Channel::Merged].rate;
            rate.high = rate.high.max(past.lasting_rate(window, alpha)).max(merged);
            rate.value = rate.value.max(merged);
            paces
        } else {
            let reported = estimate::reported_rate(window, estimator);
            // As in the paper, miners who found none of the pre-window's blocks are left out.
            has_unreported =
                !estimate::unreported_blocks(window, estimator.method).hashes.is_empty();
            if !has_unreported {
                rate = reported;
            }
            PerChannel([Pace { rate: reported.value, ..Pace::default() }, Pace::default()])
        };
        let read_rate = PerChannel::from_fn(|channel| paces[channel].rate);
        let by_difficulty = window.heaviest_work / pre.spacing;
        let is_faster = window.blocks.low(LUCK_LEVEL) / seconds > by_difficulty;
        let whole_rate = if is_faster { rate.value } else { 0.0 };
        Ok(Self {
            estimator: *estimator,
            rate,
            whole_rate: whole_rate.max(by_difficulty).max(read_rate.largest()),
            paces,
            read_rate,
            hiding,
            has_unreported,
            block_work: window.heaviest_work,
            pre,
        })
    }

    /// Returns it `without` some channels. Otherwise the merged shares are taken to have held the
    /// `hidden` hashes that their gaps could, up to the whole of the usual hash rate.
    pub(crate) fn in_force(
        whole: &Arc<Self>,
        without: PerChannel<bool>,
        hidden: f64,
    ) -> Result<Arc<Self>, Error> {
        if without == PerChannel::default() && hidden == 0.0 {
            return Ok(Arc::clone(whole));
        }
        let mut baseline = match without[Channel::Reports] {
            true => Self::new(whole.pre.without(without), &Past::default(), &whole.estimator)?,
            false => Self::clone(whole),
        };
        let pace = &mut baseline.paces[Channel::Merged];
        if without[Channel::Merged] {
            (*pace, baseline.read_rate[Channel::Merged]) = Default::default();
        } else if baseline.estimator.method == Method::Work {
            pace.rate = (pace.rate + hidden / whole.pre.window.seconds()).min(baseline.rate.value);
        }
        Ok(baseline.into())
    }

    /// Returns the share of the usual hash power that a channel once showed, and does not show in
    /// `post`.
    pub(crate) fn loss(&self, channel: Channel, post: &Window) -> f64 {
        let seconds = post.covered_seconds(channel);
        self.fall(channel, post, |shares| shares.work / seconds)
    }

    /// Returns the part of that loss which is beyond doubt, if the channel cannot have covered the
    /// last `unheard` seconds.
    pub(crate) fn proven_loss(&self, channel: Channel, post: &Window, unheard: f64) -> f64 {
        let seconds = post.seconds() - unheard - self.longest_delay(channel);
        if seconds <= 0.0 {
            return 0.0;
        }
        let Self { estimator, paces, .. } = self;
        self.fall(channel, post, |shares| match estimator.method {
            Method::Work => shares.high(estimator.level(), paces[channel].share_work) / seconds,
            Method::MinHash | Method::Moments => estimate::reported_rate(post, estimator).high,
        })
    }

    /// Returns the larger of the two channels' proven losses.
    pub(crate) fn any_proven_loss(&self, post: &Window) -> f64 {
        PerChannel::from_fn(|channel| self.proven_loss(channel, post, 0.0)).largest()
    }

    fn fall(&self, channel: Channel, post: &Window, pace: impl Fn(Count) -> f64) -> f64 {
        let fall = self.paces[channel].fall(channel, Totals::of(post), pace);
        if fall > 0.0 { (fall / self.rate.value).min(1.0) } else { 0.0 }
    }

    /// Returns how long an honest share can take to arrive, in seconds.
    pub(crate) fn longest_delay(&self, channel: Channel) -> f64 {
        channel.longest_delay(self.block_seconds())
    }

    /// Returns the risk at `depth` once `seconds` have passed, if `missing` stays as it is.
    pub(crate) fn project(
        &self,
        missing: f64,
        seconds: f64,
        depth: u32,
        attacker: Probability,
    ) -> f64 {
        match self.estimator.method {
            Method::Work => {
                race(missing * seconds / self.block_seconds(), depth, attacker.get().max(missing))
            }
            Method::MinHash | Method::Moments => ratio_rule(missing, depth, attacker.get()),
        }
    }

    /// Returns the usual time between blocks.
    pub(crate) fn block_seconds(&self) -> f64 {
        self.block_work / self.rate.value
    }
}
