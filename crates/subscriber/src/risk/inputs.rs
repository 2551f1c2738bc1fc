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

/// How well reports and merge-mined shares reach the node.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Hearing {
    /// For how many seconds no peer or feed has been reachable.
    pub(crate) lost_for: Option<f64>,
    /// Whether the reports that it missed were fetched only in part.
    pub(crate) is_read_in_part: bool,
    /// For how many seconds no endpoint has given a new Rootstock block, once that is too long.
    pub(crate) merged_lost_for: Option<f64>,
    /// Whether a Rootstock block or uncle that bears on the payment is still missing.
    pub(crate) is_merged_read_in_part: bool,
}

impl Hearing {
    /// Tells whether evidence is known to exist that the node does not have.
    pub(crate) fn has_hole(self) -> bool {
        self.is_read_in_part || self.is_merged_read_in_part
    }
}

/// The evidence that is left out, as the merchant asked for when it is cut off.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct LeftOut {
    pub(crate) reports: bool,
    pub(crate) merged: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct RiskInputs {
    pub(crate) baseline: Baseline,
    pub(crate) post: Window,
    /// How far a public branch without the payment is ahead of the payment's parent.
    pub(crate) rival_lead: u32,
    pub(crate) hearing: Hearing,
    pub(crate) left_out: LeftOut,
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
            left_out: LeftOut::default(),
            largest_pool: None,
            newest_arrival: None,
        }
    }

    /// Adds a round, so that the post-window ends with its block. Its start never moves.
    pub(crate) fn push(&mut self, round: &Round<'_>) {
        self.post.add_tallies(&round.reports);
        self.post.add_block(round.block);
        self.post.merged += round.merged;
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
        // Blocks and uncles together are listed about 50 s after they are found.
        self.post.merged_in_flight = self.baseline.longest_merged_in_flight() / 3.0;
    }

    /// Returns the inputs that the policy goes by: these, unless it falls back on blocks alone.
    ///
    /// Hash power that had visibly left before the cut is then added to the assumed attacker.
    pub(crate) fn in_force(&self) -> Result<Cow<'_, Self>, Error> {
        let Self { baseline, post, hearing, .. } = self;
        if baseline.policy.when_cut_off == WhenCutOff::Hold || *hearing == Hearing::default() {
            return Ok(Cow::Borrowed(self));
        }
        let unheard = |lost_for: Option<f64>, is_read_in_part: bool| {
            if is_read_in_part { Some(f64::INFINITY) } else { lost_for }
        };
        let reports = unheard(hearing.lost_for, hearing.is_read_in_part);
        let merged = unheard(hearing.merged_lost_for, hearing.is_merged_read_in_part);
        let lost = f64::max(
            reports.map_or(0.0, |unheard| baseline.proven_loss(post, unheard)),
            merged.map_or(0.0, |unheard| baseline.proven_merged_loss(post, unheard)),
        );
        let attacker = Probability::saturating(baseline.policy.attacker.get() + lost);
        let policy = Policy { attacker, ..baseline.policy };
        let (mut baseline, mut post) = match reports {
            Some(_) => (
                Baseline::new(baseline.pre.without_reports(), &Past::default(), &policy)?,
                post.without_reports(),
            ),
            None => (baseline.clone(), post.clone()),
        };
        baseline.policy = policy;
        if merged.is_some() {
            (baseline.merged, post.merged) = Default::default();
        }
        Ok(Cow::Owned(Self {
            baseline,
            post,
            hearing: Hearing::default(),
            left_out: LeftOut { reports: reports.is_some(), merged: merged.is_some() },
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
        if self.hearing.has_hole() {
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
        self.baseline.any_proven_loss(&self.post)
    }

    /// Returns the part of that which reports alone prove.
    pub(crate) fn proven_reported_loss(&self) -> f64 {
        self.baseline.proven_loss(&self.post, 0.0)
    }

    /// Returns the share of the usual hash power that has left beyond doubt, by the blocks, the
    /// reports or merge-mined shares. The last seconds in which either was unheard do not count.
    pub(crate) fn proven_drop(&self, unheard: f64, merged_unheard: f64) -> f64 {
        let Self { baseline, post, .. } = self;
        let most = post.blocks.high(baseline.policy.estimator.level(), baseline.block_work);
        let by_merged = baseline.proven_merged_loss(post, merged_unheard);
        baseline
            .proven_loss(post, unheard)
            .max(by_merged)
            .max(1.0 - most / (baseline.rate.low * post.seconds()))
    }

    /// Returns the likeliest size of that drop, of which the proof covers only a part.
    pub(crate) fn likely_drop(&self, unheard: f64, merged_unheard: f64) -> f64 {
        let Self { baseline, post, .. } = self;
        let heard = |seconds: f64| Some(seconds).filter(|seconds| *seconds > 0.0);
        let by_reports = heard(post.reportable_seconds() - unheard)
            .map(|seconds| baseline.loss(post.shares().work / seconds));
        let by_merged =
            heard(post.seconds() - post.merged_in_flight - merged_unheard).map(|seconds| {
                baseline.merged.fall(post.merged, |shares| shares.work / seconds)
                    / baseline.rate.value
            });
        let proven = self.proven_drop(unheard, merged_unheard);
        by_reports.into_iter().chain(by_merged).fold(proven, f64::max).min(1.0)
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

    /// Returns the share of the usual hash power that is seen to be building on the payment, by
    /// the source that shows more.
    pub(crate) fn seen(&self) -> f64 {
        self.seen_in_reports().max(self.seen_merged())
    }

    pub(crate) fn seen_in_reports(&self) -> f64 {
        let estimator = &self.baseline.policy.estimator;
        self.least_share(|post| match estimator.method {
            Method::Work => post.shares().work / post.reportable_seconds(),
            _ => estimate::reported_rate(post, estimator).value,
        })
    }

    pub(crate) fn seen_merged(&self) -> f64 {
        if self.baseline.policy.estimator.method != Method::Work
            || self.post.merged.all.headers == 0
        {
            return 0.0;
        }
        self.least_share(|post| post.merged_pace(post.merged.all.work))
    }

    /// Returns the hashes a second that are `shown` since the payment, over the usual ones.
    fn least_share(&self, shown: impl Fn(&Window) -> f64) -> f64 {
        let usual = self.baseline.rate.value.max(f64::MIN_POSITIVE);
        let share = |post: &Window| (shown(post) / usual).min(1.0);
        share(&self.post).min(self.window_if_doubtful().as_ref().map_or(1.0, share))
    }

    pub(crate) fn sees_enough(&self) -> bool {
        let required = self.baseline.policy.require_seen.get();
        required == 0.0 || self.seen() >= required
    }
}
