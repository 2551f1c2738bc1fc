//! The one function from evidence, observations and policy to a cause.

use std::sync::Arc;

use super::cause::Cause;
use super::cost_test::{CostTest, Suspension};
use super::coverage::Coverage;
use super::observations::{Gap, Observations, Reception};
use super::pace_test::PaceTest;
use super::recent_loss::{Loss, recent_losses};
use crate::channel::{Channel, PerChannel};
use crate::policy::LARGE_POOL;
use crate::risk::{Assessment, Baseline, MissingWork, Windows, assess_by_ratio};
use crate::window::Window;
use crate::{Basis, Error, Method, Policy, Probability, Rule, WhenCutOff};

/// From this depth on, only a reorganisation or a rival threatens a payment.
pub(crate) const BURIED_DEPTH: u64 = 100;
/// With this much of the hash power gone, the reason says so, and the time of the payment's parent
/// is not taken on trust.
const SUSPICIOUS_LOSS: f64 = 0.05;

/// A payment's block, weighed. Nothing in it changes afterwards, and it answers for any limit.
#[derive(Debug)]
pub(crate) struct Case {
    pub(crate) policy: Policy,
    /// The usual hash rate, from the channels that are in force.
    pub(crate) baseline: Arc<Baseline>,
    /// The post-window. If its start is in doubt, the same with the round before follows it.
    pub(super) posts: Vec<Window>,
    /// The share of the hash power that is assumed to attack.
    pub(crate) attacker: Probability,
    /// Whether signs of an attack have raised that.
    pub(super) is_under_attack: bool,
    pub(crate) rival_lead: u32,
    pub(super) largest_pool: Option<(String, Probability)>,
    /// The real blocks that an attacker has to make up.
    pub(super) depth: u32,
    /// The channels that are cut off, and that the policy then goes without.
    pub(super) without: PerChannel<bool>,
    pub(super) is_lost: PerChannel<bool>,
    /// Whether the reports were read in part. That can lower the usual rate itself, by any amount.
    pub(super) lacks_reports: bool,
    /// Whether each channel is up to date and whole, so that what is missing from it is gone.
    is_all_read: bool,
    /// The share of the usual hash power that gaps in the merged shares are charged as.
    charged: f64,
    losses: Vec<Loss>,
    pub(super) coverage: Coverage,
    /// On the policy's basis, and without the doubt.
    assessment: Assessment,
    /// The test of the pace, if the rule has one, and the doubt that it leaves.
    pub(crate) pace: Option<PaceTest>,
    doubt: f64,
    pub(crate) cost: CostTest,
    pub(super) blind_spot: Option<&'static str>,
}

impl Case {
    pub(crate) fn new(
        windows: &Windows,
        observations: &Observations,
        policy: &Policy,
    ) -> Result<Self, Error> {
        let (whole, channels) = (&windows.baseline, &observations.channels);
        let post = windows.post_at(observations.now);
        let hidden = |channel: Channel, from: f64, to: f64| {
            Gap::most_work(&channels[channel].gaps, from, to, whole.rate.high, whole.block_work)
        };
        // A gap that is still young may be one failed call, and a small one is just charged.
        let pre_start = whole.pre.end() - whole.pre.window.seconds();
        let cut_off_for = PerChannel::from_fn(|channel| {
            let overdue = post.end() - whole.longest_delay(channel);
            let has_gap = hidden(channel, pre_start, overdue) >= whole.block_work;
            if has_gap { Some(f64::INFINITY) } else { channels[channel].lost_for }
        });
        let goes_on = policy.when_cut_off == WhenCutOff::BlocksAlone;
        let without = PerChannel::from_fn(|channel| goes_on && cut_off_for[channel].is_some());

        // Hash power that had visibly left before a channel was dropped joins the attacker.
        let left = PerChannel::from_fn(|channel| {
            let unheard = cut_off_for[channel].filter(|_| goes_on);
            unheard.map_or(0.0, |unheard| whole.proven_loss(channel, &post, unheard))
        });
        let largest = windows.largest_pool.as_ref().map_or(0.0, |(_, share)| share.get());
        let assumed = policy.attacker_beside(largest);
        let is_under_attack = assumed < LARGE_POOL.get()
            && (windows.forks.are_many() || observations.has_hidden_block);
        let assumed = if is_under_attack { LARGE_POOL.get() } else { assumed };

        let baseline = Baseline::in_force(
            whole,
            without,
            hidden(Channel::Merged, pre_start, whole.pre.end()),
        )?;
        let depth = windows.effective_depth();
        let losses = match u64::from(depth) < BURIED_DEPTH {
            true => recent_losses(windows, post.end(), channels, without),
            false => Vec::new(),
        };
        let post = post.without(without);
        let longer = is_start_doubtful(&baseline, &post)
            .then(|| post.with(&baseline.pre.last_round).without(without));
        let posts = Vec::from_iter([post].into_iter().chain(longer));
        let charged = baseline.paces[Channel::Merged].rate - baseline.read_rate[Channel::Merged];
        let pace = (policy.rule == Rule::Value).then(|| PaceTest::new(windows, &baseline, assumed));
        let mut case = Self {
            pace,
            doubt: pace.map_or(0.0, |pace| pace.doubt(&posts)),
            cost: CostTest::default(),
            is_under_attack,
            policy: *policy,
            coverage: Coverage::new(windows, &baseline, &posts, without),
            charged: charged / baseline.rate.value,
            baseline,
            posts,
            attacker: Probability::saturating(assumed + left.largest()),
            rival_lead: windows.rival_lead,
            largest_pool: windows.largest_pool.clone(),
            depth,
            without,
            is_lost: PerChannel::from_fn(|it| channels[it].lost_for.is_some() && !without[it]),
            lacks_reports: !channels[Channel::Reports].gaps.is_empty()
                && !without[Channel::Reports],
            is_all_read: Channel::ALL.into_iter().all(|channel| {
                let Reception { silence, gaps, unavailable, .. } = &channels[channel];
                let is_current = *silence <= whole.longest_delay(channel);
                whole.read_rate[channel] == 0.0
                    || (is_current && gaps.is_empty() && unavailable.is_empty())
            }),
            losses,
            assessment: Assessment::default(),
            blind_spot: observations.blind_spot,
        };
        case.assessment = case.assess(policy.basis, case.attacker)?;
        if let Some(table) = policy.safe_values(largest) {
            let suspension = if table.is_void() {
                Some(Suspension::SelfishMiningPays)
            } else if !case.sees_enough() || case.was_blind() {
                Some(Suspension::SeenTooLittle)
            } else {
                Suspension::of(windows, observations, case.post().end(), without)
            };
            let victims = policy.victims.max(1).into();
            case.cost = CostTest { table: Some(table), victims, depth, suspension };
        }
        Ok(case)
    }

    /// Returns the risk on the policy's basis.
    pub(crate) fn risk(&self) -> f64 {
        self.assessment.risk.max(self.doubt)
    }

    /// Returns the risk on any basis, against an attacker.
    pub(super) fn risk_on(&self, basis: Basis, attacker: Probability) -> Result<f64, Error> {
        let is_known = (basis, attacker) == (self.policy.basis, self.attacker);
        let found = if is_known { self.assessment } else { self.assess(basis, attacker)? };
        Ok(found.risk.max(self.doubt))
    }

    /// Returns the share of the usual hash power that the policy's basis takes to be mining in secret.
    pub(crate) fn missing(&self) -> f64 {
        self.assessment.missing
    }

    pub(crate) fn post(&self) -> &Window {
        &self.posts[0]
    }

    /// Tells whether the payment is safe to ship at `limit`.
    pub(crate) fn releases(&self, limit: Probability) -> Result<bool, Error> {
        Ok(is_within(self.risk(), limit) && self.objection(limit)?.is_none())
    }

    /// Says why the payment is or is not safe to ship at `limit`.
    pub(crate) fn cause(&self, limit: Probability) -> Result<Cause, Error> {
        if is_within(self.risk(), limit) {
            return Ok(self.objection(limit)?.unwrap_or(Cause::Safe));
        }
        let lost = PerChannel::from_fn(|it| self.baseline.proven_loss(it, self.post(), 0.0));
        let channel = match lost[Channel::Merged] > lost[Channel::Reports] {
            true => Channel::Merged,
            false => Channel::Reports,
        };
        Ok(if self.lacks_reports {
            Cause::Gap(Channel::Reports)
        } else if self.charged >= SUSPICIOUS_LOSS {
            Cause::Gap(Channel::Merged)
        } else if lost[channel] >= SUSPICIOUS_LOSS {
            Cause::Loss { channel, share: lost[channel], is_cut_off: self.is_lost[channel] }
        } else if self.rival_lead > 0 {
            Cause::Rival
        } else if self.depth < self.post().length {
            Cause::EasyBlocks
        } else if is_within(self.assessment.risk, limit) {
            Cause::SlowPace
        } else if self.assess(Basis::Best, self.attacker)?.missing > 0.0 {
            Cause::SlowBlocks
        } else {
            Cause::Shallow
        })
    }

    /// Tells whether the rivals end a release that was given at `limit`. Hash power that is only out
    /// of sight does not help them to.
    pub(crate) fn is_threatened_by_rivals(&self, limit: Probability) -> bool {
        let Self { baseline, attacker, depth, .. } = self;
        let assumed = baseline.project(attacker.get(), self.post().seconds(), *depth, *attacker);
        !is_within(self.assessment.risk, limit) && (self.is_all_read || assumed > limit.get())
    }

    /// Returns the recent loss that ends a release which was given at `limit`, if there is one.
    pub(crate) fn proven_threat(&self, limit: Probability) -> Option<Loss> {
        self.threats(limit).find(|loss| loss.is_proven)
    }

    /// Returns the recent losses that could undo the payment, were they an attacker.
    pub(crate) fn threats(&self, limit: Probability) -> impl Iterator<Item = Loss> {
        self.losses.iter().copied().filter(move |loss| {
            loss.weight
                * self.baseline.project(loss.likely, loss.seconds, self.depth, self.attacker)
                > limit.get()
        })
    }

    /// Returns what holds a payment whose risk is within the limit.
    fn objection(&self, limit: Probability) -> Result<Option<Cause>, Error> {
        if let Some(loss) = self.threats(limit).min_by_key(|loss| !loss.is_proven) {
            return Ok(Some(Cause::RecentLoss(loss)));
        }
        if !self.sees_enough() {
            return Ok(Some(Cause::SeenTooLittle));
        }
        let is_unproven =
            self.was_blind() && !is_within(self.assess(Basis::Worst, self.attacker)?.risk, limit);
        Ok(is_unproven.then_some(Cause::SeenTooLittleBefore))
    }

    /// Tells whether hash power that was not seen before the payment could have left unnoticed.
    pub(super) fn was_blind(&self) -> bool {
        self.coverage.before < self.policy.require_seen.get()
            && u64::from(self.depth) < BURIED_DEPTH
    }

    /// Returns the share of the whole hash power that is seen to be building on the payment.
    pub(crate) fn seen(&self) -> f64 {
        self.coverage.now.largest()
    }

    pub(crate) fn sees_enough(&self) -> bool {
        self.seen() >= self.policy.require_seen.get()
    }

    /// Returns the risk of the race on a basis, against an attacker.
    pub(crate) fn assess(&self, basis: Basis, attacker: Probability) -> Result<Assessment, Error> {
        self.assess_in(&self.posts, self.depth, basis, attacker)
    }

    /// The same for other post-windows, and another depth.
    pub(super) fn assess_in(
        &self,
        posts: &[Window],
        depth: u32,
        basis: Basis,
        attacker: Probability,
    ) -> Result<Assessment, Error> {
        let baseline = &*self.baseline;
        let assess = |post| match baseline.estimator.method {
            Method::Work => Ok(MissingWork::new(baseline, post, depth, attacker).assess(basis)),
            _ => assess_by_ratio(baseline, post, depth, attacker, basis),
        };
        let found = assess(&posts[0])?;
        if self.lacks_reports {
            return Ok(Assessment { risk: 1.0, ..found });
        }
        Ok(match posts.get(1).map(assess).transpose()? {
            Some(Assessment { missing, risk, .. }) if risk > found.risk => {
                Assessment { missing, risk, ..found }
            }
            _ => found,
        })
    }
}

/// A certain loss is within no limit.
pub(super) fn is_within(risk: f64, limit: Probability) -> bool {
    risk <= limit.get() && risk < 1.0
}

/// Whoever mined the payment's parent may have stamped it late and held it back, to make the blocks
/// after it look fast. The time that this hides is in the round before.
fn is_start_doubtful(baseline: &Baseline, post: &Window) -> bool {
    let is_burst =
        post.blocks.low(baseline.estimator.level()) > baseline.rate.value * post.seconds();
    is_burst || baseline.any_proven_loss(post) >= SUSPICIOUS_LOSS
}
