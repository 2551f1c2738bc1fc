//! All that a verdict is drawn from, and the one rule that says whether it releases.

use std::borrow::Cow;

use super::baseline::{Assessment, Baseline};
use super::history::Past;
use super::missing_work::MissingWork;
use super::ratio;
use super::round::Round;
use crate::window::Window;
use crate::{Basis, Error, Method, Policy, Probability, WhenCutOff, estimate};

/// With this much of the hash power gone, the time of the payment's parent is not taken on trust.
const SUSPICIOUS_LOSS: f64 = 0.05;

/// How well reports reach the node.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Hearing {
    /// For how many seconds no peer or feed has been reachable.
    pub(crate) lost_for: Option<f64>,
    /// Whether the reports that it missed were fetched only in part.
    pub(crate) is_read_in_part: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct RiskInputs {
    pub(crate) baseline: Baseline,
    pub(crate) post: Window,
    /// How far a public branch without the payment is ahead of the payment's parent.
    pub(crate) rival_lead: u32,
    pub(crate) hearing: Hearing,
    /// Whether reports are left out, as the merchant asked for when they are cut off.
    pub(crate) is_blocks_alone: bool,
    /// Its name and its share of recent blocks, where blocks have names.
    pub(crate) largest_pool: Option<(String, Probability)>,
    /// When the newest block arrived, if that was seen.
    newest_arrival: Option<f64>,
}

impl RiskInputs {
    /// Starts with an empty post-window.
    pub(crate) fn new(baseline: Baseline, rival_lead: u32) -> Self {
        let mut post = Window::default();
        post.add_time(baseline.pre.end());
        let hearing = Hearing::default();
        Self {
            baseline,
            post,
            rival_lead,
            hearing,
            is_blocks_alone: false,
            largest_pool: None,
            newest_arrival: None,
        }
    }

    /// Adds a round, so that the post-window ends with its block. Its start never moves.
    pub(crate) fn push(&mut self, round: &Round<'_>) {
        self.post.add_tallies(&round.reports);
        self.post.add_block(round.block);
        self.post.extend_to(round.timing.latest());
        self.newest_arrival = round.timing.arrival;
    }

    /// Ends the post-window at `now`, whatever its blocks' timestamps say.
    pub(crate) fn end_at(&mut self, now: f64) {
        let start = self.baseline.pre.end();
        self.post.set_span(start, now.max(start));
        self.post.is_open = true;
        // Pools report at each block, and are then half an interval behind on average. The times
        // in their reports are not used, since anybody can sign those.
        let since_block = self.newest_arrival.map_or(f64::INFINITY, |arrival| now - arrival);
        self.post.in_flight = since_block.clamp(0.0, self.baseline.longest_in_flight() / 3.0);
    }

    /// Returns the inputs that the policy goes by: these, unless it falls back on blocks alone.
    ///
    /// Hash power that had visibly left before the cut is then added to the assumed attacker.
    pub(crate) fn in_force(&self) -> Result<Cow<'_, Self>, Error> {
        let Self { baseline, post, hearing, .. } = self;
        if baseline.policy.when_cut_off == WhenCutOff::Hold || *hearing == Hearing::default() {
            return Ok(Cow::Borrowed(self));
        }
        let unheard =
            hearing.lost_for.filter(|_| !hearing.is_read_in_part).unwrap_or(f64::INFINITY);
        let attacker = baseline.policy.attacker.get() + baseline.proven_loss(post, unheard);
        let policy = Policy { attacker: Probability::saturating(attacker), ..baseline.policy };
        Ok(Cow::Owned(Self {
            baseline: Baseline::new(baseline.pre.without_reports(), &Past::default(), &policy)?,
            post: post.without_reports(),
            hearing: Hearing::default(),
            is_blocks_alone: true,
            largest_pool: self.largest_pool.clone(),
            ..*self
        }))
    }

    /// Tells whether the payment is safe to ship at `limit`. A certain loss never is.
    pub(crate) fn releases(&self, limit: Probability) -> Result<bool, Error> {
        let inputs = self.in_force()?;
        let risk = inputs.assess(inputs.baseline.policy.basis)?.risk;
        Ok(risk <= limit.get() && risk < 1.0 && inputs.sees_enough())
    }

    pub(crate) fn assess(&self, basis: Basis) -> Result<Assessment, Error> {
        let found = self.assess_window(&self.post, basis)?;
        if self.hearing.is_read_in_part {
            return Ok(Assessment { risk: 1.0, ..found });
        }
        let Some(longer) = self.window_if_doubtful() else { return Ok(found) };
        let Assessment { missing, risk, .. } = self.assess_window(&longer, basis)?;
        Ok(if risk > found.risk { Assessment { missing, risk, ..found } } else { found })
    }

    fn assess_window(&self, post: &Window, basis: Basis) -> Result<Assessment, Error> {
        let (baseline, depth) = (&self.baseline, self.effective_depth());
        match baseline.policy.estimator.method {
            Method::Work => Ok(MissingWork::new(baseline, post, depth).assess(basis)),
            Method::MinHash | Method::Moments => ratio::assess(baseline, post, depth, basis),
        }
    }

    /// Returns the post-window with the round before it, if the parent's time is in doubt.
    ///
    /// Whoever mined the parent may have stamped it late and held it back, to make the blocks
    /// after it look fast. The time that this hides is in the round before.
    fn window_if_doubtful(&self) -> Option<Window> {
        let Self { baseline, post, .. } = self;
        let is_burst = post.blocks.low(baseline.policy.estimator.level())
            > baseline.rate.value * post.seconds();
        (is_burst || self.proven_loss() >= SUSPICIOUS_LOSS)
            .then(|| post.with(&baseline.pre.last_round))
    }

    /// Returns how many real blocks an attacker has to make up.
    pub(crate) fn effective_depth(&self) -> u32 {
        self.full_blocks().saturating_sub(self.rival_lead)
    }

    pub(crate) fn full_blocks(&self) -> u32 {
        self.post.full_blocks(self.baseline.block_work)
    }

    /// Returns the share of the usual hash power that was seen, and beyond doubt no longer is.
    pub(crate) fn proven_loss(&self) -> f64 {
        self.baseline.proven_loss(&self.post, 0.0)
    }

    /// Returns the share of the usual hash power that has left beyond doubt, by the blocks or by
    /// the reports. The last `unheard` seconds are not held against the reports.
    pub(crate) fn proven_drop(&self, unheard: f64) -> f64 {
        let Self { baseline, post, .. } = self;
        let most = post.blocks.high(baseline.policy.estimator.level(), baseline.block_work);
        baseline.proven_loss(post, unheard).max(1.0 - most / (baseline.rate.low * post.seconds()))
    }

    /// Returns the risk that a stronger or weaker `attacker` would bring.
    pub(crate) fn risk_against(&self, attacker: Probability) -> Result<f64, Error> {
        let mut inputs = self.clone();
        inputs.baseline.policy.attacker = attacker;
        Ok(inputs.assess(self.baseline.policy.basis)?.risk)
    }

    /// Notes the largest pool, and takes it for the attacker if the policy says so.
    pub(crate) fn set_largest_pool(&mut self, name: &str, share: Probability) {
        let policy = &mut self.baseline.policy;
        if policy.assumes_largest_pool && share > policy.attacker {
            policy.attacker = share;
        }
        self.largest_pool = Some((name.to_owned(), share));
    }

    /// Returns the share of the usual hash power that reports show to be building on the payment.
    pub(crate) fn seen(&self) -> f64 {
        let Baseline { policy, rate, .. } = &self.baseline;
        let share = |post: &Window| {
            let shown = match policy.estimator.method {
                Method::Work => post.shares().work / post.reportable_seconds(),
                _ => estimate::reported_rate(post, &policy.estimator).value,
            };
            (shown / rate.value.max(f64::MIN_POSITIVE)).min(1.0)
        };
        share(&self.post).min(self.window_if_doubtful().as_ref().map_or(1.0, share))
    }

    pub(crate) fn sees_enough(&self) -> bool {
        let required = self.baseline.policy.require_seen.get();
        required == 0.0 || self.seen() >= required
    }
}
