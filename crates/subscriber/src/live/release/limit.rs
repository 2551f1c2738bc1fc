//! The risk limit that a merchant asks for one order.

use serde::{Deserialize, Serialize};

use crate::{Policy, Probability};

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct AskedLimit {
    /// The strictest that was given, if one was.
    risk_limit: Option<Probability>,
    /// Whether it was asked for without one, so that the policy's applies too, whatever it becomes.
    follows_policy: bool,
}

impl AskedLimit {
    /// Adds a limit, or with `None` the policy's.
    pub(crate) fn and(self, limit: Option<Probability>) -> Self {
        Self {
            risk_limit: self.risk_limit.into_iter().chain(limit).reduce(stricter),
            follows_policy: self.follows_policy || limit.is_none(),
        }
    }

    /// Tells whether the order has a limit of its own, and so gets only the risk test.
    pub(crate) fn is_own(self) -> bool {
        self.risk_limit.is_some()
    }

    pub(crate) fn under(self, policy: &Policy) -> Probability {
        let usual = self.follows_policy.then_some(policy.risk_limit);
        self.risk_limit.into_iter().chain(usual).reduce(stricter).unwrap_or(policy.risk_limit)
    }
}

pub(crate) fn stricter(one: Probability, other: Probability) -> Probability {
    if one < other { one } else { other }
}
