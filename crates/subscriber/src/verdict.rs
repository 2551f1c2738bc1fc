//! The answer for one block, with its reason and its assumptions.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::risk::RiskInputs;
use crate::stats::race;
use crate::{Basis, Error, Method, Probability};

/// How far ahead the expected wait is sought.
const HORIZON_BLOCKS: u32 = 1000;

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

/// Whether a payment in some block is safe to ship.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Verdict {
    /// Whether the risk on `basis` is within `risk_limit`, and as much is `seen` as the policy requires.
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
    /// The share of the usual hash power that Rootstock's merge-mined shares showed before the block.
    pub merge_mining: Probability,
    /// The share of the usual hash power that is seen to be building on the block: by reports, or
    /// by merge-mined shares if they show more.
    pub seen: Probability,
    /// The time to release if hash power stays as it is, or `None` if it would never come.
    pub expected_wait_seconds: Option<f64>,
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
    pub(crate) fn of(inputs: &RiskInputs, risk_limit: Probability) -> Result<Self, Error> {
        let inputs = inputs.in_force()?;
        let RiskInputs { baseline, post, .. } = &*inputs;
        let policy = &baseline.policy;
        let on = |basis| inputs.assess(basis).map(|found| Probability::saturating(found.risk));
        let risk = Risk {
            standard: on(Basis::Standard)?,
            estimate: on(Basis::Estimate)?,
            worst: on(Basis::Worst)?,
            best: on(Basis::Best)?,
        };
        let missing = inputs.assess(policy.basis)?.missing;
        let release = inputs.releases(risk_limit)?;
        let attacker = policy.attacker;
        let largest_pool = match inputs.largest_pool.clone() {
            Some((name, share)) => Some(LargestPool {
                name,
                share,
                risk: Probability::saturating(inputs.risk_against(share)?),
            }),
            None => None,
        };
        Ok(Self {
            largest_pool,
            release,
            reason: reason(&inputs, release, risk.on(policy.basis), risk_limit)?,
            depth: post.length,
            risk,
            basis: policy.basis,
            risk_limit,
            method: policy.estimator.method,
            missing: Probability::saturating(missing),
            reporting: Probability::saturating(
                baseline.reported / baseline.rate.value.max(f64::MIN_POSITIVE),
            ),
            merge_mining: Probability::saturating(
                baseline.merged.rate / baseline.rate.value.max(f64::MIN_POSITIVE),
            ),
            seen: Probability::saturating(inputs.seen()),
            expected_wait_seconds: if release {
                Some(0.0)
            } else {
                expected_wait(&inputs, missing, risk_limit)
            },
            nakamoto: Probability::saturating(race::nakamoto(attacker.get(), post.length)),
            rosenfeld: rosenfeld(attacker, post.length),
            attacker,
            pre_window: baseline.pre.window.length,
            seconds: post.seconds(),
            assumptions: format!(
                "The attacker mined in the open before the payment, began its branch no earlier \
                 than the payment's parent block, and has no more than {attacker} of the hash \
                 power or what is counted as missing, whichever is larger."
            ),
        })
    }
}

fn expected_wait(inputs: &RiskInputs, missing: f64, limit: Probability) -> Option<f64> {
    if inputs.hearing.has_hole() || !inputs.sees_enough() {
        return None;
    }
    let (baseline, depth) = (&inputs.baseline, inputs.effective_depth());
    // Blocks keep their usual pace, less what is proven to have left.
    let per_block = 1.0 / (baseline.blocks_per_second() * (1.0 - inputs.proven_loss()));
    let is_enough = |more: &u32| {
        let seconds = inputs.post.seconds() + f64::from(*more) * per_block;
        baseline.project(missing, seconds, depth + more) <= limit.get()
    };
    let wait = (1..=HORIZON_BLOCKS).find(is_enough).map(|more| f64::from(more) * per_block);
    wait.filter(|seconds| seconds.is_finite())
}

fn reason(
    inputs: &RiskInputs,
    release: bool,
    risk: Probability,
    limit: Probability,
) -> Result<String, Error> {
    if inputs.hearing.is_read_in_part {
        return Ok("It is held until a peer or feed gives the rest of the pools' reports: only a \
                   part has been read, and the rest could show hash power that has left."
            .into());
    }
    if inputs.hearing.is_merged_read_in_part {
        return Ok(
            "It is held until an endpoint gives the rest of Rootstock's blocks and uncles: \
                   only a part has been read, and the rest could show hash power that has left."
                .into(),
        );
    }
    let (depth, aside) = (inputs.post.length, sources(inputs));
    let plural = if depth == 1 { "" } else { "s" };
    let opening = format!("After {depth} confirmation{plural} the risk is {risk}");
    Ok(if release {
        format!("{opening}, within the limit of {limit}{aside}.")
    } else if risk <= limit && !inputs.sees_enough() {
        format!(
            "{opening}, but it is held until {} show {} of the hash power building on it; \
             they show {:.0}%{aside}.",
            if has_merged(inputs) { "shares" } else { "reports" },
            inputs.baseline.policy.require_seen,
            (100.0 * inputs.seen()).floor(),
        )
    } else {
        format!("{opening}, above the limit of {limit}: {}{aside}.", cause(inputs)?)
    })
}

fn has_merged(inputs: &RiskInputs) -> bool {
    inputs.baseline.merged.rate > 0.0
        || inputs.hearing.merged_lost_for.is_some()
        || inputs.seen_merged() > 0.0
}

/// Says in brackets what the verdict goes by, unless that is reports and blocks as usual.
fn sources(inputs: &RiskInputs) -> String {
    let [reports, merged] =
        [inputs.seen_in_reports(), inputs.seen_merged()].map(|seen| 100.0 * seen);
    let seen = format!("merged shares from Rootstock show {merged:.0}% of the hash power on it");
    let aside = match (inputs.left_out.reports, inputs.left_out.merged, has_merged(inputs)) {
        (false, false, false) => return String::new(),
        (false, false, true) if reports > 0.0 => format!("{seen}, and reports {reports:.0}%"),
        (false, false, true) => seen,
        (true, _, true) => format!("gossip is lost; {seen}"),
        (true, _, false) => "gossip is lost, so this goes by blocks alone".into(),
        (false, true, _) => format!(
            "Rootstock is cut off, so this goes without it; reports show {reports:.0}% of the hash \
             power on it"
        ),
    };
    format!(" ({aside})")
}

/// Says why the risk is above the limit.
fn cause(inputs: &RiskInputs) -> Result<String, Error> {
    const UNTIL: &str =
        "so it is held until those reports are back, or enough blocks prove the work";
    let lost = 100.0 * inputs.proven_loss();
    Ok(if lost >= 5.0 && inputs.proven_loss() > inputs.proven_reported_loss() {
        let what = if inputs.hearing.merged_lost_for.is_some() {
            "can no longer be seen, as no Rootstock endpoint gives new blocks"
        } else {
            "has stopped building on this payment or left Rootstock"
        };
        format!(
            "at least {lost:.0}% of the hash power {what}, so it is held until those shares are \
             back, or enough blocks prove the work"
        )
    } else if lost >= 5.0 && inputs.hearing.lost_for.is_some() {
        format!(
            "gossip is lost, and at least {lost:.0}% of the hash power can no longer be seen, {UNTIL}"
        )
    } else if lost >= 5.0 {
        format!(
            "at least {lost:.0}% of the hash power has stopped building on this payment or stopped \
             reporting, {UNTIL}"
        )
    } else if inputs.rival_lead > 0 {
        "a rival branch without this payment is in the race".into()
    } else if inputs.full_blocks() < inputs.post.length {
        "some of them are minimum-difficulty blocks, which protect nothing".into()
    } else if inputs.assess(Basis::Best)?.missing > 0.0 {
        "blocks have come too slowly for all of the usual hash power to be building on this payment"
            .into()
    } else {
        "an attacker could still catch up".into()
    })
}
