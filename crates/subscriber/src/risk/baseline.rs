//! The network as it was before a payment, and how much of it reports show to have left.

use super::history::{Past, PreWindow, Seen};
use super::merged::MergedPace;
use crate::estimate::{self, ProvenWork};
use crate::stats::Count;
use crate::stats::race::{race, ratio_rule};
use crate::units::Bounded;
use crate::window::{Signer, Window};
use crate::{Error, Method, Policy};

/// A report takes up to an interval and a half to come: 90 s on Bitcoin, 15% of a block's time.
const IN_FLIGHT_SECONDS: f64 = 90.0;
const IN_FLIGHT_BLOCKS: f64 = 0.15;
/// All but 1% of Rootstock's uncles are listed within 150 s, a quarter of a block's time.
const MERGED_IN_FLIGHT_SECONDS: f64 = 150.0;
const MERGED_IN_FLIGHT_BLOCKS: f64 = 0.25;

/// The risk on one basis.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Assessment {
    /// The share of the usual hash power that is taken to be mining in secret.
    pub(crate) missing: f64,
    /// The hashes that are taken to have built on the payment.
    pub(crate) credited: f64,
    pub(crate) risk: f64,
}

#[derive(Debug, Clone)]
pub(crate) struct Baseline {
    pub(crate) policy: Policy,
    pub(crate) pre: PreWindow,
    /// In hashes per second.
    pub(crate) rate: Bounded,
    /// The part of the rate that came from reports.
    pub(crate) reported: f64,
    /// Where reports showed more than that.
    seen: Vec<Seen>,
    /// What merge-mined shares showed. Only the `work` method reads them.
    pub(crate) merged: MergedPace,
    pub(super) hiding: Vec<Signer>,
    /// Whether `moments` has anybody to estimate.
    pub(super) has_unreported: bool,
    pub(super) block_work: f64,
    share_work: f64,
}

impl Baseline {
    pub(crate) fn new(pre: PreWindow, past: &Past, policy: &Policy) -> Result<Self, Error> {
        let (estimator, window) = (&policy.estimator, &pre.window);
        let seconds = window.seconds();
        let no_past = Past::default();
        let past = if window.has_reports() { past } else { &no_past };
        let hiding = past.hiding_shares(window);
        let mut rate = estimate::rate(window, estimator, &hiding)?;
        let shares = window.shares();
        let (mut has_unreported, mut seen) = (true, Vec::new());
        let mut merged = MergedPace::default();
        let reported = if estimator.method == Method::Work {
            let alpha = estimator.level();
            let work = ProvenWork::in_window(window, &hiding);
            if work.silent.headers == 0 && hiding.is_empty() {
                // The time since the last silent block bounds the silent miners, however long.
                let silent = Count::default().high(alpha, window.heaviest_work);
                rate.high = shares.high(alpha, shares.unit()) / seconds
                    + silent / (seconds + past.seconds_without_silent);
            }
            rate.high = rate.high.max(past.lasting_rate(window, alpha));
            if shares.headers > 0 {
                seen = pre.seen_above(shares.work / seconds, |mark| mark.reported);
            }
            merged = MergedPace::new(&pre);
            (rate.value, rate.high) = (rate.value.max(merged.rate), rate.high.max(merged.rate));
            shares.work / seconds
        } else {
            let reported = estimate::reported_rate(window, estimator);
            // As in the paper, miners who found none of the pre-window's blocks are left out.
            has_unreported =
                !estimate::unreported_blocks(window, estimator.method).hashes.is_empty();
            if !has_unreported {
                rate = reported;
            }
            reported.value
        };
        Ok(Self {
            policy: *policy,
            rate,
            reported,
            seen,
            merged,
            hiding,
            has_unreported,
            block_work: window.heaviest_work,
            share_work: shares.unit(),
            pre,
        })
    }

    /// Returns the share of the usual hash power that reports once showed, and that is not among
    /// the hashes a second that they show `now`.
    pub(super) fn loss(&self, now: f64) -> f64 {
        (Seen::largest_fall(&self.seen, self.reported, now) / self.rate.value).clamp(0.0, 1.0)
    }

    /// Returns the share of the usual hash power that merge-mined shares once showed, and do not
    /// show in `post`.
    pub(super) fn merged_loss(&self, post: &Window) -> f64 {
        let fall = self.merged.fall(post.merged, |shares| post.merged_pace(shares.work));
        (fall / self.rate.value).clamp(0.0, 1.0)
    }

    /// Like [`Baseline::proven_loss`], for merge-mined shares.
    pub(super) fn proven_merged_loss(&self, post: &Window, unheard: f64) -> f64 {
        let seconds = post.seconds() - unheard - self.longest_merged_in_flight();
        if seconds <= 0.0 || self.merged.rate <= 0.0 {
            return 0.0;
        }
        let (alpha, next) = (self.policy.estimator.level(), self.merged.share_work);
        let fall = self.merged.fall(post.merged, |shares| shares.high(alpha, next) / seconds);
        (fall / self.rate.value).clamp(0.0, 1.0)
    }

    /// Returns the larger of the two proven losses, since the same hash power may be in both.
    pub(super) fn any_proven_loss(&self, post: &Window) -> f64 {
        self.proven_loss(post, 0.0).max(self.proven_merged_loss(post, 0.0))
    }

    /// Returns how long an honest merge-mined share can take to be listed, in seconds.
    pub(crate) fn longest_merged_in_flight(&self) -> f64 {
        MERGED_IN_FLIGHT_SECONDS.min(MERGED_IN_FLIGHT_BLOCKS / self.blocks_per_second())
    }

    /// Returns the share of the usual hash power that has stopped reporting in `post` beyond
    /// doubt, if no report can have covered its last `unheard` seconds.
    pub(super) fn proven_loss(&self, post: &Window, unheard: f64) -> f64 {
        let estimator = &self.policy.estimator;
        let seconds = post.seconds() - unheard - self.longest_in_flight();
        if seconds <= 0.0 || self.reported <= 0.0 {
            return 0.0;
        }
        self.loss(match estimator.method {
            Method::Work => post.shares().high(estimator.level(), self.share_work) / seconds,
            Method::MinHash | Method::Moments => estimate::reported_rate(post, estimator).high,
        })
    }

    /// Returns how old the latest report of an honest pool can be, in seconds.
    pub(crate) fn longest_in_flight(&self) -> f64 {
        IN_FLIGHT_SECONDS.min(IN_FLIGHT_BLOCKS / self.blocks_per_second())
    }

    /// Returns the risk at `depth` once `seconds` have passed, if `missing` stays as it is.
    pub(crate) fn project(&self, missing: f64, seconds: f64, depth: u32) -> f64 {
        let attacker = self.policy.attacker.get();
        match self.policy.estimator.method {
            Method::Work => {
                race(missing * self.blocks_per_second() * seconds, depth, attacker.max(missing))
            }
            Method::MinHash | Method::Moments => ratio_rule(missing, depth, attacker),
        }
    }

    pub(crate) fn blocks_per_second(&self) -> f64 {
        self.rate.value / self.block_work
    }
}
