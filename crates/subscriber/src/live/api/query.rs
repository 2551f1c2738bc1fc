//! The query string of the routes about hash rates and blocks.

use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use serde::Deserialize;
use utoipa::IntoParams;

use super::refusal::Refusal;
use crate::{Basis, Bounds, Estimator, Method, Policy, Probability};

pub(super) type Chosen = Result<Query<Choices>, QueryRejection>;

/// Each route reads what applies to it.
#[derive(Debug, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Choices {
    /// How many blocks a hash rate covers.
    pub(super) window: Option<usize>,
    /// Gives the verdict as of the moment that the block was this deep.
    pub(super) depth: Option<u32>,
    /// The names of pools, with commas between.
    pub(super) pool: Option<String>,
    method: Option<Method>,
    bounds: Option<Bounds>,
    alpha: Option<Probability>,
    basis: Option<Basis>,
    pub(super) risk_limit: Option<Probability>,
}

impl Choices {
    /// Returns the `usual` policy with these choices in it.
    pub(super) fn policy(&self, usual: Policy) -> Policy {
        let estimator = self.method.map_or(usual.estimator, Estimator::new);
        Policy {
            estimator: Estimator {
                bounds: self.bounds.unwrap_or(estimator.bounds),
                alpha: self.alpha.unwrap_or(estimator.alpha),
                ..estimator
            },
            basis: self.basis.unwrap_or(usual.basis),
            risk_limit: self.risk_limit.unwrap_or(usual.risk_limit),
            ..usual
        }
    }
}

/// Refuses a limit of 1, which is easily typed for 1% and would release at the first block.
pub(super) fn check_limit(limit: Option<Probability>) -> Result<Option<Probability>, Refusal> {
    if limit.is_some_and(|limit| limit.get() >= 1.0) {
        return Err(Refusal::bad_request("a risk limit must be below 100%; 1% is 0.01"));
    }
    Ok(limit)
}
