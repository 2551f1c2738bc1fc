//! The answer for one block, with its reason and its assumptions.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::risk::{Assessment, Baseline};
use crate::stats::race;
use crate::window::Window;
use crate::{Basis, Error, Method, Probability};

/// How far ahead the expected wait is sought.
const HORIZON_BLOCKS: u32 = 1000;

/// The chance of a double spend on each [`Basis`].
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Risk {
    /// See [`Basis::Standard`].
    pub standard: Probability,
    /// See [`Basis::Estimate`].
    pub estimate: Probability,
    /// See [`Basis::Worst`].
    pub worst: Probability,
    /// See [`Basis::Best`].
    pub best: Probability,
}

impl Risk {
    /// Returns the risk on `basis`.
    pub fn on(&self, basis: Basis) -> Probability {
        match basis {
            Basis::Standard => self.standard,
            Basis::Estimate => self.estimate,
            Basis::Worst => self.worst,
            Basis::Best => self.best,
        }
    }
}

/// Whether a payment in some block is safe to ship.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Verdict {
    /// Whether the risk on `basis` is within `risk_limit`.
    pub release: bool,
    /// Why, in one sentence.
    pub reason: String,
    /// Its confirmations. The block alone is 1.
    pub depth: u32,
    /// The risk on every basis.
    pub risk: Risk,
    /// The basis that decided.
    pub basis: Basis,
    /// The highest risk at which it releases.
    pub risk_limit: Probability,
    /// How hash rates were estimated.
    pub method: Method,
    /// The share of the usual hash power that this basis takes to be mining in secret.
    pub missing: Probability,
    /// The share of the usual hash power that reports.
    pub reporting: Probability,
    /// The time to release if hash power stays as it is, or `None` if it would never come.
    pub expected_wait_seconds: Option<f64>,
    /// Nakamoto's figure for the assumed attacker at this depth, for comparison.
    pub nakamoto: Probability,
    /// Rosenfeld's exact form of that figure.
    pub rosenfeld: Probability,
    /// The share of hash power that is always assumed to attack.
    pub attacker: Probability,
    /// The pre-window's length in blocks.
    pub pre_window: u32,
    /// The post-window's length in time.
    pub seconds: f64,
    /// What the verdict takes for granted, in one sentence.
    pub assumptions: String,
}

/// Returns Rosenfeld's exact chance that `attacker` undoes a payment released at a fixed `depth`.
pub fn rosenfeld(attacker: Probability, depth: u32) -> Probability {
    Probability::saturating(race::rosenfeld(attacker.get(), depth))
}

/// All that a verdict is drawn from.
#[derive(Debug)]
pub(crate) struct Case {
    pub(crate) baseline: Baseline,
    pub(crate) pre_window: u32,
    pub(crate) post: Window,
    /// How far a public branch without the payment is ahead of the payment's parent.
    pub(crate) rival_lead: u32,
    /// Whether reports are left out because gossip is lost.
    pub(crate) is_cut_off: bool,
}

impl Case {
    pub(crate) fn assess(&self, basis: Basis) -> Result<Assessment, Error> {
        self.baseline.assess(&self.post, self.rival_lead, basis)
    }

    pub(crate) fn verdict(&self, risk_limit: Probability) -> Result<Verdict, Error> {
        let Self { baseline, post, .. } = self;
        let policy = &baseline.policy;
        let on = |basis| self.assess(basis).map(|found| Probability::saturating(found.risk));
        let risk = Risk {
            standard: on(Basis::Standard)?,
            estimate: on(Basis::Estimate)?,
            worst: on(Basis::Worst)?,
            best: on(Basis::Best)?,
        };
        let missing = self.assess(policy.basis)?.missing;
        let decisive = risk.on(policy.basis);
        // A certain loss is never released, whatever the limit.
        let release = decisive <= risk_limit && decisive.get() < 1.0;
        let attacker = policy.attacker;
        Ok(Verdict {
            release,
            reason: self.reason(release, decisive, risk_limit)?,
            depth: post.length,
            risk,
            basis: policy.basis,
            risk_limit,
            method: policy.estimator.method,
            missing: Probability::saturating(missing),
            reporting: Probability::saturating(
                baseline.reported / baseline.rate.value.max(f64::MIN_POSITIVE),
            ),
            expected_wait_seconds: if release {
                Some(0.0)
            } else {
                self.expected_wait(missing, risk_limit)
            },
            nakamoto: Probability::saturating(race::nakamoto(attacker.get(), post.length)),
            rosenfeld: rosenfeld(attacker, post.length),
            attacker,
            pre_window: self.pre_window,
            seconds: post.seconds(),
            assumptions: format!(
                "The attacker mined in the open before the payment, began its branch no earlier \
                 than the payment's parent block, and has no more than {attacker} of the hash \
                 power or what is counted as missing, whichever is larger."
            ),
        })
    }

    fn expected_wait(&self, missing: f64, limit: Probability) -> Option<f64> {
        let baseline = &self.baseline;
        let depth = baseline.effective_depth(&self.post, self.rival_lead);
        // Blocks keep their usual pace, less what is proven to have left.
        let per_block =
            1.0 / (baseline.blocks_per_second() * (1.0 - baseline.proven_loss(&self.post)));
        let is_enough = |more: &u32| {
            let seconds = self.post.seconds() + f64::from(*more) * per_block;
            baseline.project(missing, seconds, depth + more) <= limit.get()
        };
        let wait = (1..=HORIZON_BLOCKS).find(is_enough).map(|more| f64::from(more) * per_block);
        wait.filter(|seconds| seconds.is_finite())
    }

    fn reason(
        &self,
        release: bool,
        risk: Probability,
        limit: Probability,
    ) -> Result<String, Error> {
        let Self { baseline, post, rival_lead, .. } = self;
        let depth = post.length;
        let aside =
            if self.is_cut_off { " (gossip is lost, so this goes by blocks alone)" } else { "" };
        let confirmations =
            if depth == 1 { "1 confirmation".into() } else { format!("{depth} confirmations") };
        if release {
            return Ok(format!(
                "After {confirmations} the risk is {risk}, within the limit of {limit}{aside}."
            ));
        }
        let lost = baseline.proven_loss(post);
        let cause = if lost >= 0.05 {
            format!(
                "reports show that at least {:.0}% of the hash power has stopped building on this \
                 payment",
                100.0 * lost
            )
        } else if *rival_lead > 0 {
            "a rival branch without this payment is in the race".into()
        } else if baseline.effective_depth(post, 0) < depth {
            "some of them are minimum-difficulty blocks, which protect nothing".into()
        } else if self.assess(Basis::Best)?.missing > 0.0 {
            "blocks have come too slowly for all of the usual hash power to be building on this \
             payment"
                .into()
        } else {
            "an attacker could still catch up".into()
        };
        Ok(format!(
            "After {confirmations} the risk is {risk}, above the limit of {limit}: {cause}{aside}."
        ))
    }
}
