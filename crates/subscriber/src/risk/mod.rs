//! The risk of a double spend: the usual hash rate before a payment, against the work since.

mod missing_work;
mod ratio;

use self::missing_work::MissingWork;
use crate::estimate::{self, ProvenWork};
use crate::stats::Count;
use crate::stats::race::{race, ratio_rule};
use crate::units::Bounded;
use crate::window::{Signer, Window};
use crate::{Basis, Error, Method, Policy};

/// How many blocks, ending with the pre-window, the consistency check and the upper bound on the
/// usual hash rate look back over: a week of Bitcoin.
pub(crate) const HISTORY: usize = 1008;

/// The part of the history that comes before the pre-window.
#[derive(Debug, Clone, Default)]
pub(crate) struct Past {
    pub(crate) reports: Window,
    /// The length of its rounds that have any report.
    pub(crate) seconds_with_reports: f64,
    /// How long before the pre-window the last silent block came.
    pub(crate) seconds_without_silent: f64,
}

impl Past {
    /// Returns the signers that hide shares in the pre-window, or in the whole history.
    fn hiding_shares(&self, pre: &Window) -> Vec<Signer> {
        let mut history = self.reports.clone();
        history.add_tallies(&pre.tallies);
        [pre.hiding_shares(), history.hiding_shares()].concat()
    }

    /// Returns the hash rate that its shares prove, as far as the blocks of `pre` allow that it
    /// is still there. A pool that hides shares for a day gives too few blocks to be caught.
    fn lasting_rate(&self, pre: &Window, alpha: f64) -> f64 {
        if self.seconds_with_reports < pre.seconds() {
            return 0.0;
        }
        let proven = self.reports.shares().low(alpha) / self.seconds_with_reports;
        proven.min(pre.blocks.high(alpha, pre.heaviest_work) / pre.seconds())
    }
}

/// The risk on one basis.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Assessment {
    /// The share of the usual hash power that is taken to be mining in secret.
    pub(crate) missing: f64,
    /// The hashes that are taken to have built on the payment.
    pub(crate) credited: f64,
    pub(crate) risk: f64,
}

/// The network as it was before the payment.
#[derive(Debug, Clone)]
pub(crate) struct Baseline {
    pub(crate) policy: Policy,
    /// In hashes per second.
    pub(crate) rate: Bounded,
    /// The part of the rate that came from reports.
    pub(crate) reported: f64,
    hiding: Vec<Signer>,
    /// Whether `moments` has anybody to estimate.
    has_unreported: bool,
    block_work: f64,
    share_work: f64,
}

impl Baseline {
    pub(crate) fn new(pre: &Window, past: &Past, policy: &Policy) -> Result<Self, Error> {
        let estimator = &policy.estimator;
        let seconds = pre.seconds();
        let hiding = past.hiding_shares(pre);
        let mut rate = estimate::rate(pre, estimator, &hiding)?;
        let mut has_unreported = true;
        let reported = if estimator.method == Method::Work {
            let alpha = estimator.level();
            let work = ProvenWork::in_window(pre, &hiding);
            if work.silent.headers == 0 && hiding.is_empty() {
                // The time since the last silent block bounds the silent miners, however long.
                let silent = Count::default().high(alpha, pre.heaviest_work);
                rate.high = work.shares.high(alpha, work.shares.unit()) / seconds
                    + silent / (seconds + past.seconds_without_silent);
            }
            rate.high = rate.high.max(past.lasting_rate(pre, alpha));
            pre.shares().work / seconds
        } else {
            let reported = estimate::reported_rate(pre, estimator);
            // As in the paper, miners who found none of the pre-window's blocks are left out.
            has_unreported = !estimate::unreported_blocks(pre, estimator.method).hashes.is_empty();
            if !has_unreported {
                rate = reported;
            }
            reported.value
        };
        Ok(Self {
            policy: *policy,
            rate,
            reported,
            hiding,
            has_unreported,
            block_work: pre.heaviest_work,
            share_work: pre.shares().unit(),
        })
    }

    /// Returns the risk for a payment that `post` has confirmed, when a public rival branch
    /// is `rival_lead` blocks ahead of where a secret one would start.
    pub(crate) fn assess(
        &self,
        post: &Window,
        rival_lead: u32,
        basis: Basis,
    ) -> Result<Assessment, Error> {
        let depth = self.effective_depth(post, rival_lead);
        match self.policy.estimator.method {
            Method::Work => Ok(MissingWork::new(self, post, depth).assess(basis)),
            Method::MinHash | Method::Moments => ratio::assess(self, post, depth, basis),
        }
    }

    /// Returns how many real blocks an attacker has to make up.
    pub(crate) fn effective_depth(&self, post: &Window, rival_lead: u32) -> u32 {
        post.full_blocks(self.block_work).saturating_sub(rival_lead)
    }

    /// Returns the share of the usual hash power that reports prove to have left in `post`.
    pub(crate) fn proven_loss(&self, post: &Window) -> f64 {
        let estimator = &self.policy.estimator;
        let seconds = post.seconds() - post.in_flight;
        if seconds <= 0.0 {
            return 0.0;
        }
        let most = match estimator.method {
            Method::Work => post.shares().high(estimator.level(), self.share_work) / seconds,
            Method::MinHash | Method::Moments => estimate::reported_rate(post, estimator).high,
        };
        ((self.reported - most) / self.rate.value).clamp(0.0, 1.0)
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
