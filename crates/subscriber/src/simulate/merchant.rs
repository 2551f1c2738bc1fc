//! A simulated merchant. It decides nothing: it hands what it sees to the rule of the live node.

use crate::risk::{Baseline, Hearing, Past, PreWindow, RiskInputs, Round, Timing};
use crate::{Error, Policy};

/// What a merchant saw up to the payment's parent block.
#[derive(Debug, Clone)]
pub(crate) struct History {
    pub(crate) past: Past,
    /// The block that the pre-window starts at.
    pub(crate) first: Timing,
    pub(crate) rounds: Vec<Round<'static>>,
}

#[derive(Debug, Clone)]
pub(crate) struct Merchant {
    pub(super) inputs: RiskInputs,
}

impl Merchant {
    pub(crate) fn new(history: &History, policy: &Policy) -> Result<Self, Error> {
        let mut pre = PreWindow::new(Vec::new(), history.first, history.rounds.len());
        for round in &history.rounds {
            pre.push(round);
        }
        Ok(Self { inputs: RiskInputs::new(Baseline::new(pre, &history.past, policy)?, 0) })
    }

    /// Takes the next round, and tells whether the payment is released as its block arrives.
    pub(crate) fn see(&mut self, round: &Round<'_>, hearing: Hearing) -> Result<bool, Error> {
        self.inputs.push(round);
        self.releases_at(round.timing.latest(), hearing)
    }

    pub(super) fn releases_at(&mut self, now: f64, hearing: Hearing) -> Result<bool, Error> {
        self.inputs.end_at(now);
        self.inputs.hearing = hearing;
        self.inputs.releases(self.inputs.baseline.policy.risk_limit)
    }
}
