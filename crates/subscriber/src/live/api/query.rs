//! What several routes share: the choice of estimator, limits, labels and pages.

use axum::Json;
use axum::extract::rejection::{JsonRejection, PathRejection, QueryRejection};
use axum::extract::{Path, Query};
use hashbeat_verifier::text::printable;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::live::http::handler::App;
use crate::live::http::refusal::Refusal;
use crate::live::orders::MAX_LABEL_CHARS;
use crate::live::release::stricter;
use crate::{Basis, Bounds, Estimator, Method, Policy, Probability};

const MAX_LISTED: usize = 200;

// A handler takes the rejection too, so that it is answered as a `Refusal`.
pub(super) type InPath<T> = Result<Path<T>, PathRejection>;
pub(super) type InQuery<T> = Result<Query<T>, QueryRejection>;
pub(super) type InBody<T> = Result<Json<T>, JsonRejection>;

#[derive(Serialize, ToSchema)]
pub(super) struct Deleted {
    pub(super) deleted: String,
}

/// The [`Choices`] that each route takes but ignores, which its documentation leaves out.
pub(super) const IGNORED: [(&str, &[&str]); 5] = [
    ("/v1/blocks", &["window", "depth", "pool"]),
    ("/v1/blocks/{hash}/risk", &["window", "pool"]),
    ("/v1/hashrate", &["depth", "basis", "risk_limit"]),
    ("/v1/hashrate/history", &["depth", "pool", "basis", "risk_limit"]),
    ("/v1/pools", &["depth", "pool", "basis", "risk_limit"]),
];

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

/// Returns the limit that an order asks for. Of two, the stricter stands.
pub(super) fn limit_of(
    app: &App,
    risk_limit: Option<Probability>,
    amount: Option<f64>,
    acceptable_loss: Option<f64>,
) -> Result<Option<Probability>, Refusal> {
    let has_total = || app.read(|state, _| state.total_acceptable_loss.is_some());
    let by_loss = match (amount, acceptable_loss) {
        (None, None) => None,
        (Some(amount), None) if amount > 0.0 && amount.is_finite() && has_total() => None,
        (Some(amount), Some(loss)) if 0.0 < loss && loss < amount && amount.is_finite() => {
            Some(Probability::saturating(loss / amount))
        }
        _ => {
            return Err(Refusal::bad_request(
                "give both the amount and a smaller acceptable loss, above 0 and in one unit",
            ));
        }
    };
    check_limit(risk_limit.into_iter().chain(by_loss).reduce(stricter))
}

pub(super) fn check_label(label: Option<String>) -> Result<Option<String>, Refusal> {
    if label.as_ref().is_some_and(|label| *label != printable(label, MAX_LABEL_CHARS)) {
        return Err(Refusal::bad_request(
            "a label is at most 200 characters, with no control characters",
        ));
    }
    Ok(label)
}

/// Returns the size of a page.
pub(super) fn check_count(count: Option<usize>) -> Result<usize, Refusal> {
    let too_many = || {
        Refusal::bad_request(format!("count is at most {MAX_LISTED}; ask for the rest with offset"))
    };
    Some(count.unwrap_or(MAX_LISTED)).filter(|count| *count <= MAX_LISTED).ok_or_else(too_many)
}
