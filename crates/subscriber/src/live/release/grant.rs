//! What is remembered of a release, so that it stands once it has been delivered.

use hashbeat_verifier::BlockId;
use serde::{Deserialize, Serialize};

use crate::policy::LARGE_POOL;
use crate::{Basis, Bounds, Method, Policy, Probability, Rule, WhenCutOff};

/// The policy that a release was given under, but for its limit.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Terms {
    /// Store 3 lacks it.
    #[serde(default)]
    rule: Rule,
    method: Method,
    bounds: Bounds,
    alpha: Probability,
    basis: Basis,
    attacker: Probability,
    assumes_largest_pool: bool,
    pre_window: usize,
    when_cut_off: WhenCutOff,
    require_seen: Probability,
}

impl Terms {
    pub(super) fn of(policy: &Policy) -> Self {
        Self {
            rule: policy.rule,
            method: policy.estimator.method,
            bounds: policy.estimator.bounds,
            alpha: policy.estimator.alpha,
            basis: policy.basis,
            attacker: policy.attacker,
            assumes_largest_pool: policy.assumes_largest_pool,
            pre_window: policy.pre_window,
            when_cut_off: policy.when_cut_off,
            require_seen: policy.require_seen,
        }
    }

    /// Returns the policy that a release on these terms is kept under. The value rule and its own
    /// attacker do not reach back to what the paper's rule released.
    pub(super) fn kept_under(&self, policy: &Policy) -> Policy {
        let is_earlier = (self.rule, policy.rule) == (Rule::Risk, Rule::Value);
        if !is_earlier || policy.attacker > LARGE_POOL {
            return *policy;
        }
        let attacker =
            if self.attacker < policy.attacker { self.attacker } else { policy.attacker };
        Policy { rule: Rule::Risk, tests_cost: false, attacker, ..*policy }
    }

    /// Tells whether `policy` asks for nothing more. One that cannot be compared may.
    pub(super) fn satisfy(&self, policy: &Policy) -> bool {
        let new = Self::of(&self.kept_under(policy));
        let rank = |basis| {
            [Basis::Best, Basis::Estimate, Basis::Standard, Basis::Worst]
                .iter()
                .position(|one| *one == basis)
        };
        (new.method, new.bounds, new.pre_window) == (self.method, self.bounds, self.pre_window)
            && new.alpha >= self.alpha
            && rank(new.basis) <= rank(self.basis)
            && new.attacker <= self.attacker
            && new.assumes_largest_pool <= self.assumes_largest_pool
            && (new.when_cut_off == self.when_cut_off || self.when_cut_off == WhenCutOff::Hold)
            && new.require_seen <= self.require_seen
    }
}

/// A release that has been delivered.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Grant {
    pub(super) block: BlockId,
    pub(super) limit: Probability,
    pub(super) terms: Terms,
    /// The tip's height then.
    pub(super) height: u64,
    /// The longest rival that the payment has been found safe against.
    pub(super) rival_lead: u32,
}

/// What the cost test found when it released a transaction.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct ByCost {
    /// The satoshis that it covers.
    pub(crate) sat: u64,
    /// All that was released from its block on, itself included. Later orders do not add to this.
    pub(super) sum: u64,
    pub(super) attacker: Probability,
}

impl ByCost {
    pub(crate) fn reason(self) -> String {
        format!(
            "The cost test has released it: an attack on it would lose money for a miner with {} of \
             the hash power. One who accepts that loss is not ruled out.",
            self.attacker
        )
    }
}

/// The release of one transaction, for one order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ReleaseRecord {
    pub(crate) is_released: bool,
    /// Set if the cost test released it.
    pub(crate) by_cost: Option<ByCost>,
    pub(super) grant: Option<Grant>,
    /// The height at which a release was taken back. It is not given again until the next block,
    /// so that a risk near the limit does not flap with every report.
    pub(super) retracted_at: Option<u64>,
    /// Whether a release was ended since one was last delivered. Store 3 lacks it.
    #[serde(default)]
    pub(super) was_ended: bool,
    /// The limit that the total acceptable loss set on its block when it was released. The orders
    /// that come later make room for it, so they do not tighten this.
    pub(super) by_total: Option<(BlockId, Probability)>,
}

impl ReleaseRecord {
    /// Returns the limit that its release stands at, if it does.
    pub(crate) fn granted_limit(&self) -> Option<Probability> {
        self.grant.map(|grant| grant.limit)
    }

    /// Returns it as a release by cost.
    pub(crate) fn released(self, by_cost: ByCost) -> Self {
        Self { is_released: true, by_cost: Some(by_cost), ..self }
    }

    /// Returns it with a release that no longer stands, as when more is asked than that covered.
    pub(crate) fn unsettled(self) -> Self {
        Self { grant: None, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_survives_only_a_policy_that_is_no_stricter() {
        let changes: [fn(&mut Policy); 6] = [
            |policy| policy.attacker = Probability::saturating(0.2),
            |policy| policy.assumes_largest_pool = true,
            |policy| policy.basis = Basis::Worst,
            |policy| policy.estimator.alpha = Probability::saturating(0.001),
            |policy| policy.require_seen = Probability::saturating(0.2),
            |policy| policy.when_cut_off = WhenCutOff::Hold,
        ];
        let usual = Policy { when_cut_off: WhenCutOff::BlocksAlone, ..Policy::default() };
        for change in changes {
            let mut stricter = usual;
            change(&mut stricter);
            assert!(
                !Terms::of(&usual).satisfy(&stricter) && Terms::of(&stricter).satisfy(&usual),
                "{stricter:?}"
            );
        }
        assert!(!Terms::of(&usual).satisfy(&Policy { pre_window: 200, ..usual }));
    }
}
