//! The options that choose an estimator, and when to release.

use clap::Args;
use hashbeat_subscriber::{
    Basis, Bounds, Estimator, Method, Policy, Probability, Rule, WhenCutOff,
};

use super::one_of;
use crate::output::note;

#[derive(Debug, Clone, Args)]
pub(crate) struct EstimatorArgs {
    /// What to estimate from
    #[arg(long, default_value = "work", ignore_case = true, value_parser = one_of::<Method>())]
    method: Method,
    /// How to bound the paper's methods: `exact` is for min-hash, and `paper` for moments
    #[arg(long, default_value = "standard", ignore_case = true, value_parser = one_of::<Bounds>())]
    bounds: Bounds,
    /// The chance that each one-sided bound is wrong [default: 1% for work, otherwise 5%]
    #[arg(long, value_parser = alpha)]
    alpha: Option<Probability>,
}

impl EstimatorArgs {
    pub(crate) fn resolve(&self) -> Estimator {
        let Self { method, bounds, .. } = self;
        if matches!(
            (method, bounds),
            (Method::Work, Bounds::Paper) | (Method::Moments, Bounds::Exact)
        ) {
            note(format!("the {method} method has no {bounds} bounds, so its usual ones are used"));
        }
        let mut estimator = Estimator::new(self.method);
        estimator.bounds = self.bounds;
        estimator.alpha = self.alpha.unwrap_or(estimator.alpha);
        estimator
    }
}

#[derive(Debug, Clone, Copy)]
enum Attacker {
    Share(Probability),
    LargestPool,
}

fn attacker(text: &str) -> Result<Attacker, &'static str> {
    if text.eq_ignore_ascii_case("largest-pool") {
        return Ok(Attacker::LargestPool);
    }
    let expected = "expected a number from 0 to 1, such as 0.3, a percentage, or largest-pool";
    text.parse().map(Attacker::Share).or(Err(expected))
}

#[derive(Debug, Clone, Copy, Args)]
pub(crate) struct VictimsArg {
    /// How many merchants one attack is assumed to rob. The cost test gives each that part of what an
    /// attack costs
    #[arg(long, default_value_t = Policy::default().victims, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) victims: u32,
}

#[derive(Debug, Clone, Args)]
pub(crate) struct PolicyArgs {
    #[command(flatten)]
    estimator: EstimatorArgs,
    /// `value` releases an order once an attack on it would lose money, or its risk is within the
    /// limit. `risk` is the paper's rule [default: value for `subscribe`, otherwise risk]
    #[arg(long, ignore_case = true, value_parser = one_of::<Rule>())]
    rule: Option<Rule>,
    /// Which risk decides
    #[arg(long, default_value = "standard", ignore_case = true, value_parser = one_of::<Basis>())]
    basis: Basis,
    /// The highest risk at which to release. Given without --rule, it binds every order, so that none
    /// is released by cost [default: 0.1%]
    #[arg(long, value_name = "RISK", value_parser = risk_limit)]
    risk_limit: Option<Probability>,
    /// The share of hash power that is always assumed to attack, or `largest-pool` for that pool's
    /// share of recent blocks if it is more. That needs a pool list [default: 30% under the value
    /// rule, and 12.7% under the risk rule]
    #[arg(long, value_name = "SHARE", value_parser = attacker)]
    assume_attacker: Option<Attacker>,
    #[command(flatten)]
    victims: VictimsArg,
    /// How many blocks before the payment give the usual hash rate
    #[arg(
        long,
        default_value_t = 100,
        value_name = "BLOCKS",
        value_parser = clap::value_parser!(u16).range(2..=2016)
    )]
    pre_window: u16,
    /// When reports or Rootstock are cut off: hold payments, or go without them, which an attacker
    /// who cuts them off gains from
    #[arg(long, default_value = "hold", value_name = "RULE", ignore_case = true, value_parser = one_of::<WhenCutOff>())]
    when_cut_off: WhenCutOff,
    /// Release only while reports or merged shares show this share of the chain's whole hash power
    /// building on the payment
    #[arg(long, default_value = "0", value_name = "SHARE", value_parser = required_share)]
    require_seen: Probability,
}

impl PolicyArgs {
    /// Returns the policy, which has the `usual` rule unless another was given.
    pub(crate) fn resolve(&self, usual: Rule) -> Policy {
        let mut policy = Policy::new(self.rule.unwrap_or(usual));
        policy.tests_cost &= self.rule.is_some() || self.risk_limit.is_none();
        policy.victims = self.victims.victims;
        policy.estimator = self.estimator.resolve();
        policy.basis = self.basis;
        policy.risk_limit = self.risk_limit.unwrap_or(policy.risk_limit);
        match self.assume_attacker {
            Some(Attacker::Share(share)) => policy.attacker = share,
            Some(Attacker::LargestPool) => policy.assumes_largest_pool = true,
            None => {}
        }
        policy.pre_window = self.pre_window.into();
        policy.when_cut_off = self.when_cut_off;
        policy.require_seen = self.require_seen;
        warn_if_loose(policy.risk_limit);
        if policy.victims != Policy::default().victims && !policy.has_cost_test() {
            note("--victims has no effect without the cost test; give --rule value");
        }
        // `0.3%` is easily typed for `0.3`.
        if policy.attacker.get() < 0.05 {
            note(format!(
                "the assumed attacker is only {}, less than many a pool",
                policy.attacker
            ));
        }
        policy
    }
}

/// `0.1` is easily typed for `0.1%`.
pub(crate) fn warn_if_loose(limit: Probability) {
    if limit.get() >= 0.05 {
        note(format!("the risk limit is as high as {limit}; the usual one is 0.1%, or 0.001"));
    }
}

fn alpha(text: &str) -> Result<Probability, &'static str> {
    let parsed =
        text.parse().ok().filter(|alpha: &Probability| (1e-12..=0.25).contains(&alpha.get()));
    parsed.ok_or("expected a number from 1e-12 to 0.25")
}

/// What is seen is an estimate, so it falls short of everything half of the time.
fn required_share(text: &str) -> Result<Probability, &'static str> {
    let parsed = text.parse().ok().filter(|share: &Probability| share.get() < 1.0);
    parsed.ok_or("expected a share below 1, such as 0.4 or 40%")
}

pub(crate) fn risk_limit(text: &str) -> Result<Probability, &'static str> {
    let parsed = text.parse().ok().filter(|limit: &Probability| limit.get() < 1.0);
    parsed.ok_or("expected a number below 1, such as 0.001, or a percentage, such as 0.1%")
}
