//! A simulated merchant. It decides nothing: it hands what it sees to the rule of the live node.

use hashbeat_verifier::Chain;

use crate::channel::PerChannel;
use crate::risk::{Baseline, Past, PreWindow, Round, Timing, Windows};
use crate::verdict::{Case, Observations, RACE_SECONDS, Reception};
use crate::{Error, Policy};

/// For how many seconds each channel has been cut off, if it is.
pub(crate) type CutOff = PerChannel<Option<f64>>;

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
    pub(super) windows: Windows,
    pub(super) policy: Policy,
    /// What the order is worth, in block rewards.
    value: Option<f64>,
}

impl Merchant {
    pub(crate) fn new(
        history: &History,
        policy: &Policy,
        value: Option<f64>,
    ) -> Result<Self, Error> {
        let spacing = Chain::Bitcoin.spacing();
        let mut pre = PreWindow::new(Vec::new(), history.first, history.rounds.len(), spacing);
        for round in &history.rounds {
            pre.push(round);
        }
        let baseline = Baseline::new(pre, &history.past, &policy.estimator)?;
        let policy = Policy { tests_cost: policy.tests_cost && value.is_some(), ..*policy };
        Ok(Self { windows: Windows::new(baseline, 0, None), policy, value })
    }

    /// Takes the next round, and tells whether the payment is released as its block arrives, or
    /// by cost once that can no longer lose a race.
    pub(crate) fn see(&mut self, round: &Round<'_>, cut_off: CutOff) -> Result<bool, Error> {
        self.windows.push(round);
        let awaits_race = self.policy.tests_cost && self.windows.post.length == 1;
        self.releases(round.timing.latest() + f64::from(awaits_race) * RACE_SECONDS, cut_off)
    }

    pub(super) fn releases(&self, now: f64, cut_off: CutOff) -> Result<bool, Error> {
        let case = self.case(now, cut_off)?;
        Ok(self.value.is_some_and(|it| case.cost.releases(it))
            || case.releases(self.policy.risk_limit)?)
    }

    pub(crate) fn case(&self, now: f64, cut_off: CutOff) -> Result<Case, Error> {
        let channels = PerChannel(cut_off.0.map(Reception::lost));
        let observations = Observations { now: Some(now), channels, ..Observations::default() };
        Case::new(&self.windows, &observations, &self.policy)
    }
}
