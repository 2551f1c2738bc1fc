//! The choices behind an estimate and a verdict.

use hashbeat_verifier::UnknownNameError;
use serde::{Deserialize, Serialize};
use strum::{Display, EnumString, VariantArray};
use utoipa::ToSchema;

use crate::Probability;

/// The attacker that the value rule assumes, and any rule while there are signs of an attack.
pub(crate) const LARGE_POOL: Probability = Probability::saturating(0.3);

/// What releases a payment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[derive(Display, EnumString, VariantArray)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[strum(parse_err_ty = UnknownNameError, parse_err_fn = UnknownNameError::among::<Self>)]
pub enum Rule {
    /// The cost test or the risk test, whichever passes first. The risk test also needs proof that
    /// more than the attacker builds on the payment.
    Value,
    /// The paper's rule: the risk test alone, with no such proof.
    #[default]
    Risk,
}

/// What a hash rate is estimated from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[derive(Display, EnumString, VariantArray)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[strum(parse_err_ty = UnknownNameError, parse_err_fn = UnknownNameError::among::<Self>)]
pub enum Method {
    /// Every header under the weak target, and the blocks that no report holds.
    Work,
    /// The lowest hash of each listed key's reports, and `moments` for other miners.
    MinHash,
    /// The hashes of blocks alone.
    Moments,
}

/// How the paper's two methods are bounded. `work` always has exact Poisson bounds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[derive(Display, EnumString, VariantArray)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[strum(parse_err_ty = UnknownNameError, parse_err_fn = UnknownNameError::among::<Self>)]
pub enum Bounds {
    /// Chernoff bounds for `min-hash`, and a Poisson bootstrap for `moments`.
    Standard,
    /// Exact Gamma bounds for `min-hash`.
    Exact,
    /// The paper's fixed-size bootstrap for `moments`. It covers far less than it states.
    Paper,
}

/// Which side of the uncertainty a verdict takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[derive(Display, EnumString, VariantArray)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[strum(parse_err_ty = UnknownNameError, parse_err_fn = UnknownNameError::among::<Self>)]
pub enum Basis {
    /// The work that reporting pools visibly lost, plus the assumed attacker among the rest.
    Standard,
    /// Point estimates.
    Estimate,
    /// All the work that cannot be shown to build on the payment is the attacker's.
    Worst,
    /// Only the work that is shown to be missing is the attacker's.
    Best,
}

/// What a verdict goes by when reports were heard before, and no longer can be.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[derive(Display, EnumString, VariantArray)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[strum(parse_err_ty = UnknownNameError, parse_err_fn = UnknownNameError::among::<Self>)]
pub enum WhenCutOff {
    /// The hash power that reported counts as possibly gone, which holds payments.
    Hold,
    /// Blocks alone decide. That is quicker, and makes cutting the merchant off the best attack.
    BlocksAlone,
}

/// How to estimate a hash rate.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Estimator {
    /// What to estimate from.
    pub method: Method,
    /// How to bound it.
    pub bounds: Bounds,
    /// The chance that each one-sided bound is wrong.
    pub alpha: Probability,
}

impl Estimator {
    /// Returns the method with standard bounds at its usual level: 1% for `work`, 5% otherwise.
    pub fn new(method: Method) -> Self {
        let alpha = Probability::saturating(if method == Method::Work { 0.01 } else { 0.05 });
        Self { method, bounds: Bounds::Standard, alpha }
    }

    /// Returns the level, kept within the range in which every bound can be computed.
    pub(crate) fn level(&self) -> f64 {
        self.alpha.get().clamp(1e-12, 0.25)
    }
}

impl Default for Estimator {
    fn default() -> Self {
        Self::new(Method::Work)
    }
}

/// When a merchant releases the goods.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Policy {
    /// What releases a payment. [`Policy::new`] gives each rule its usual attacker too.
    pub rule: Rule,
    /// Whether the value rule has its cost test. Without it, `risk_limit` binds every order.
    pub tests_cost: bool,
    /// How many merchants one attack is assumed to rob. Each gets that part of a safe value.
    pub victims: u32,
    /// How hash rates are estimated.
    pub estimator: Estimator,
    /// Which of the four risks decides.
    pub basis: Basis,
    /// The share of hash power that is always assumed to attack.
    pub attacker: Probability,
    /// Whether to assume the largest pool's share instead, where that is more. It needs a pool list.
    pub assumes_largest_pool: bool,
    /// The highest risk at which to release.
    pub risk_limit: Probability,
    /// How many blocks before the payment give the usual hash rate.
    pub pre_window: usize,
    /// What to go by when reports are cut off.
    pub when_cut_off: WhenCutOff,
    /// The share of the hash power that reports or merge-mined shares must show to be building on
    /// a payment.
    pub require_seen: Probability,
}

impl Policy {
    /// Returns a rule's usual policy.
    pub fn new(rule: Rule) -> Self {
        match rule {
            Rule::Value => Self { rule, tests_cost: true, attacker: LARGE_POOL, ..Self::default() },
            Rule::Risk => Self::default(),
        }
    }

    /// Tells whether it releases anything by cost.
    pub fn has_cost_test(&self) -> bool {
        self.rule == Rule::Value && self.tests_cost
    }

    /// Returns the attacker that it assumes, where the `largest_pool` has that share.
    pub(crate) fn attacker_beside(&self, largest_pool: f64) -> f64 {
        // A pool can split its tags.
        let least = if self.rule == Rule::Value { LARGE_POOL.get() } else { 0.0 };
        let largest = if self.assumes_largest_pool { largest_pool.max(least) } else { 0.0 };
        self.attacker.get().max(largest)
    }
}

/// The default is the paper's policy. A subscriber's is that of [`Rule::Value`].
impl Default for Policy {
    fn default() -> Self {
        Self {
            rule: Rule::Risk,
            tests_cost: false,
            victims: 5,
            estimator: Estimator::default(),
            basis: Basis::Standard,
            attacker: Probability::saturating(0.127),
            assumes_largest_pool: false,
            risk_limit: Probability::saturating(0.001),
            pre_window: 100,
            when_cut_off: WhenCutOff::Hold,
            require_seen: Probability::default(),
        }
    }
}
