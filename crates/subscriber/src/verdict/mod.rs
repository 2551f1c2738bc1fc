//! The answer for one block, with its reason and its assumptions.
//!
//! A [`Case`] is drawn from the evidence, this node's [`Observations`] and the policy. It gives a
//! typed [`Cause`], from which the sentence is written.

mod case;
mod cause;
mod cost_test;
mod coverage;
mod forecast;
mod fresh_loss;
mod observations;
mod pace_test;
mod reason;
mod recent_loss;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub(crate) use self::case::{BURIED_DEPTH, Case};
pub(crate) use self::cause::Cause;
pub(crate) use self::cost_test::{RACE_SECONDS, Suspension};
pub(crate) use self::forecast::Wait;
pub(crate) use self::observations::{Gap, Observations, Reception};
pub(crate) use self::reason::recent_loss;
pub(crate) use self::recent_loss::{LOSS_LEVEL, NOTABLE_LOSS, RECENT_BLOCKS};
use crate::channel::Channel;
use crate::stats::race;
use crate::{Basis, Error, Method, Probability, Rule};

/// The chance of a double spend on each [`Basis`].
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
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

/// The pool that found the most of the recent blocks. Blocks with no name count as one pool.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct LargestPool {
    /// Its name, which is outside text, or `unknown`.
    pub name: String,
    /// Its share of those blocks.
    pub share: Probability,
    /// The risk on the deciding basis, were it the attacker.
    pub risk: Probability,
}

/// Whether a payment of any amount in some block is safe to ship, by the risk test.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Verdict {
    /// Whether the risk on `basis` is within `risk_limit`, no recent loss of hash power could undo the
    /// block, and as much is `seen` as the policy requires.
    pub release: bool,
    /// Why, in one sentence.
    pub reason: String,
    /// Its confirmations. The block alone is 1.
    pub depth: u32,
    /// The risk on every basis.
    pub risk: Risk,
    /// The rule in force.
    pub rule: Rule,
    /// How much the cost test releases from this block on, in block rewards, if the policy has one.
    pub safe_value: Option<f64>,
    /// Why the cost test releases nothing just now, if that is so.
    pub suspension: Option<String>,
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
    /// The share of the usual hash power that Rootstock's merge-mined shares showed before the block.
    pub merge_mining: Probability,
    /// The share of the chain's whole hash power that is seen to be building on the block: by
    /// reports, or by merge-mined shares if they show more.
    pub seen: Probability,
    /// The time to release if hash power stays as it is, or `None` if it would never come.
    pub expected_wait_seconds: Option<f64>,
    /// The confirmations that it will then have.
    pub expected_depth: Option<u32>,
    /// Nakamoto's figure for the assumed attacker at this depth, for comparison.
    pub nakamoto: Probability,
    /// Rosenfeld's exact form of that figure.
    pub rosenfeld: Probability,
    /// The share of hash power that is always assumed to attack.
    pub attacker: Probability,
    /// The same attack by the largest pool, where there is a pool list.
    pub largest_pool: Option<LargestPool>,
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

impl Verdict {
    pub(crate) fn of(case: &Case, risk_limit: Probability) -> Result<Self, Error> {
        let Case { policy, baseline, attacker, cost, .. } = case;
        let (post, attacker) = (case.post(), *attacker);
        let risk = |basis, attacker| case.risk_on(basis, attacker).map(Probability::saturating);
        let largest_pool = match case.largest_pool.clone() {
            Some((name, share)) => {
                Some(LargestPool { name, share, risk: risk(policy.basis, share)? })
            }
            None => None,
        };
        let cause = case.cause(risk_limit)?;
        let release = cause == Cause::Safe;
        let usual_share = |channel: Channel| {
            let usual = baseline.rate.value.max(f64::MIN_POSITIVE);
            Probability::saturating(baseline.read_rate[channel] / usual)
        };
        let wait = if release { Some(Wait::default()) } else { case.expected_wait(risk_limit) };
        let blind_spot = case.blind_spot.map(|it| format!(" {it}")).unwrap_or_default();
        Ok(Self {
            largest_pool,
            release,
            reason: reason::reason(case, cause, risk_limit),
            depth: post.length,
            risk: Risk {
                standard: risk(Basis::Standard, attacker)?,
                estimate: risk(Basis::Estimate, attacker)?,
                worst: risk(Basis::Worst, attacker)?,
                best: risk(Basis::Best, attacker)?,
            },
            rule: policy.rule,
            safe_value: cost.safe_value(),
            suspension: cost.suspension.map(|cause| cause.to_string()),
            basis: policy.basis,
            risk_limit,
            method: policy.estimator.method,
            missing: Probability::saturating(case.missing()),
            reporting: usual_share(Channel::Reports),
            merge_mining: usual_share(Channel::Merged),
            seen: Probability::saturating(case.seen()),
            expected_wait_seconds: wait.map(|wait| wait.seconds),
            expected_depth: wait.map(|wait| post.length + wait.blocks),
            nakamoto: Probability::saturating(race::nakamoto(attacker.get(), post.length)),
            rosenfeld: rosenfeld(attacker, post.length),
            attacker,
            pre_window: baseline.pre.window.length,
            seconds: post.seconds(),
            assumptions: format!(
                "The attacker mined in the open before the payment, began its branch no earlier \
                 than the payment's parent block, and has no more than {attacker} of the hash \
                 power or what is counted as missing, whichever is larger.{blind_spot}"
            ),
        })
    }
}
