//! The risk of a double spend: the missing-work rule, and the paper's ratio rule.

use crate::estimate::{self, ProvenWork};
use crate::stats::Count;
use crate::stats::race::{race, ratio_rule};
use crate::units::Bounded;
use crate::window::{Signer, Window};
use crate::{Basis, Error, Method, Policy};

/// How many blocks, ending with the pre-window, the consistency check and the bound on silent
/// miners look back over: a week of Bitcoin.
pub(crate) const HISTORY: usize = 1008;

/// What came before the pre-window adds to it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Past {
    /// The reports of the whole history, the pre-window's included.
    pub(crate) reports: Window,
    /// How long before the pre-window the last silent block came.
    pub(crate) seconds_without_silent: f64,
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
    pub(crate) hiding: Vec<Signer>,
    /// Whether `moments` has anybody to estimate.
    has_unreported: bool,
    block_work: f64,
    share_work: f64,
}

impl Baseline {
    pub(crate) fn new(pre: &Window, past: &Past, policy: &Policy) -> Result<Self, Error> {
        let estimator = &policy.estimator;
        let seconds = pre.seconds();
        let mut hiding = pre.hiding_shares();
        hiding.extend(past.reports.hiding_shares());
        let mut rate = estimate::rate(pre, estimator, &hiding)?;
        let mut has_unreported = true;
        let reported = if estimator.method == Method::Work {
            let work = ProvenWork::in_window(pre, &hiding);
            if work.silent.headers == 0 && hiding.is_empty() {
                // The time since the last silent block bounds the silent miners, however long it is.
                let alpha = estimator.level();
                let silent = Count::default().high(alpha, pre.heaviest_work);
                rate.high = work.shares.high(alpha, work.shares.unit()) / seconds
                    + silent / (seconds + past.seconds_without_silent);
            }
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
            Method::Work => Ok(self.missing_work_rule(post, depth, basis)),
            Method::MinHash | Method::Moments => self.ratio_rule(post, depth, basis),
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

    fn missing_work_rule(&self, post: &Window, depth: u32, basis: Basis) -> Assessment {
        let alpha = self.policy.estimator.level();
        let attacker = self.policy.attacker.get();
        let seconds = post.seconds().max(f64::MIN_POSITIVE.sqrt());
        let shares = post.shares();
        // Shares are credited at the pace of the time that reports can have covered.
        let stretch = seconds / (seconds - post.in_flight.min(seconds / 2.0));
        let block_work = if post.full_blocks(self.block_work) > 0 {
            post.blocks.unit()
        } else {
            self.block_work
        };
        let assess = |missing: f64, usual: f64| {
            let missing = missing.clamp(0.0, 1.0);
            let risk = race(missing * usual * seconds / block_work, depth, attacker.max(missing));
            Assessment { missing, credited: (1.0 - missing) * usual * seconds, risk }
        };
        let against = |credit: f64, usual: f64| assess(1.0 - credit / (usual * seconds), usual);

        let worst = || {
            // Either bound could be wrong, so they share the level. The one that matters gets most.
            let (for_shares, for_blocks) =
                match (shares.headers, self.reported > 0.9 * self.rate.value) {
                    (0, _) => (alpha, alpha),
                    (_, true) => (0.9 * alpha, 0.1 * alpha),
                    (_, false) => (0.1 * alpha, 0.9 * alpha),
                };
            // A maximum, since a pool that reports shares and hides its blocks would be in both.
            against(
                (stretch * shares.low(for_shares)).max(post.blocks.low(for_blocks)),
                self.rate.high,
            )
        };
        let best = || {
            let mut most = post.blocks.high(alpha, block_work);
            if shares.headers > 0 {
                let work = ProvenWork::in_window(post, &self.hiding);
                let by_shares = stretch * work.shares.high(alpha, shares.unit());
                most = most.min(by_shares + work.silent.high(alpha, block_work));
            }
            against(most, self.rate.low)
        };
        match basis {
            Basis::Worst => worst(),
            Basis::Best => best(),
            Basis::Estimate => {
                let work = ProvenWork::in_window(post, &self.hiding);
                against(stretch * work.shares.work + work.silent.work, self.rate.value)
            }
            Basis::Standard => {
                let lost =
                    (self.reported - stretch * shares.work / seconds).max(0.0) / self.rate.value;
                let worst = worst();
                let assumed = (attacker + lost).max(best().missing);
                if worst.missing <= assumed { worst } else { assess(assumed, self.rate.value) }
            }
        }
    }

    fn ratio_rule(&self, post: &Window, depth: u32, basis: Basis) -> Result<Assessment, Error> {
        let estimator = &self.policy.estimator;
        let mut rate = estimate::reported_rate(post, estimator);
        if self.has_unreported {
            let mut blocks = estimate::unreported_blocks(post, estimator.method);
            // Blocks can share a second, but the equation allows at most one for each interval.
            blocks.seconds = blocks.seconds.max(4.0 * blocks.hashes.len() as f64).max(1.0);
            let unreported = match basis {
                Basis::Worst | Basis::Best => {
                    blocks.bounded_rate(estimator.bounds, estimator.level())
                }
                _ => blocks.rate().map(|value| Bounded { value, ..Bounded::default() }),
            };
            rate = rate + unreported.ok_or(Error::TooFast)?;
        }
        let (now, usual) = match basis {
            Basis::Worst => (rate.low, self.rate.high),
            Basis::Best => (rate.high, self.rate.low),
            Basis::Standard | Basis::Estimate => (rate.value, self.rate.value),
        };
        let missing = if usual > 0.0 {
            (1.0 - now / usual).max(0.0)
        } else {
            f64::from(basis != Basis::Best)
        };
        let risk = ratio_rule(missing, depth, self.policy.attacker.get());
        Ok(Assessment { missing, credited: now * post.seconds(), risk })
    }
}
