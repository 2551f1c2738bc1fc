//! When the risk test will pass, if the hash power stays as it is.
//!
//! The post-window is continued at the present pace of blocks and shares, and the rule itself is
//! asked about that.

use super::case::{BURIED_DEPTH, Case, is_within};
use super::recent_loss::{Loss, RECENT_BLOCKS};
use crate::channel::{Channel, PerChannel};
use crate::risk::{MissingWork, Totals};
use crate::stats::Count;
use crate::window::Window;
use crate::{Basis, Method, Probability};

/// How far ahead the release is sought. It is a power of 2.
const HORIZON_BLOCKS: u32 = 1024;

/// What is left of a wait.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Wait {
    pub(crate) blocks: u32,
    pub(crate) seconds: f64,
}

impl Case {
    /// Returns the wait for the risk test if hash power stays as it is, unless it would never end.
    pub(crate) fn expected_wait(&self, limit: Probability) -> Option<Wait> {
        Forecast::new(self, limit).of_risk()
    }

    /// Returns the wait for some more blocks, at the present hash power.
    pub(crate) fn wait_for(&self, blocks: u32) -> Option<Wait> {
        Forecast::new(self, self.policy.risk_limit).of_blocks(blocks)
    }
}

/// The hash power as it is now.
struct Forecast<'a> {
    case: &'a Case,
    limit: Probability,
    /// The share of the usual hash power that each channel has lost.
    lost: PerChannel<f64>,
    /// The recent losses that will still threaten the payment.
    threats: Vec<Loss>,
    block_seconds: f64,
}

impl<'a> Forecast<'a> {
    fn new(case: &'a Case, limit: Probability) -> Self {
        let (baseline, post) = (&*case.baseline, case.post());
        let mut threats = Vec::from_iter(case.threats(limit));
        let recent = threats.iter().map(|loss| loss.likely).fold(0.0, f64::max);
        let lost = PerChannel::from_fn(|channel| {
            let is_proven = baseline.proven_loss(channel, post, 0.0) > 0.0;
            if is_proven { baseline.loss(channel, post).max(recent) } else { recent }
        });
        // Hash power whose shares have stopped is taken to be gone, unless the blocks show otherwise.
        let rule = MissingWork::new(baseline, post, case.depth, case.attacker);
        let is_gone = rule.weight(lost.largest().min(0.5)) == 1.0;
        threats.retain(|loss| loss.weight == 1.0);
        let usual_work = baseline.rate.value * post.seconds();
        let most_work = post.blocks.high(baseline.estimator.level(), baseline.block_work);
        let by_shares = if is_gone { 1.0 - lost.largest() } else { 1.0 };
        let by_blocks = if most_work < usual_work { post.blocks.work / usual_work } else { 1.0 };
        // Shares that are all cut off say nothing of the blocks, which still come.
        let pace = if case.is_lost == PerChannel::default() {
            by_shares.min(by_blocks)
        } else {
            by_blocks
        };
        Self { case, limit, lost, threats, block_seconds: baseline.block_seconds() / pace }
    }

    /// Returns the time that some more blocks will take.
    fn of_blocks(&self, blocks: u32) -> Option<Wait> {
        let seconds = f64::from(blocks) * self.block_seconds;
        seconds.is_finite().then_some(Wait { blocks, seconds })
    }

    /// Returns the wait for the risk test, unless it would never end.
    fn of_risk(&self) -> Option<Wait> {
        if self.case.lacks_reports || !self.case.sees_enough() || !self.block_seconds.is_finite() {
            return None;
        }
        let doubled =
            std::iter::successors(Some(4), |more| (*more < HORIZON_BLOCKS).then_some(2 * more));
        let mut enough = { doubled }.find(|more| self.passes(*more))?;
        let mut too_few = if enough == 4 { 0 } else { enough / 2 };
        while too_few + 1 < enough {
            let middle = too_few.midpoint(enough);
            *(if self.passes(middle) { &mut enough } else { &mut too_few }) = middle;
        }
        self.of_blocks(enough)
    }

    fn passes(&self, more: u32) -> bool {
        let Self { case, limit, .. } = *self;
        let (baseline, depth) = (&*case.baseline, case.depth + more);
        let seconds = f64::from(more) * self.block_seconds;
        let posts = Vec::from_iter(case.posts.iter().map(|post| self.continued(post, more)));
        let is_within = |basis| match baseline.estimator.method {
            Method::Work => case
                .assess_in(&posts, depth, basis, case.attacker)
                .is_ok_and(|found| is_within(found.risk, limit)),
            // The lowest hashes to come cannot be foreseen, so what is missing stays as it is.
            Method::MinHash | Method::Moments => {
                case.assess(basis, case.attacker).is_ok_and(|now| {
                    baseline.project(now.missing, posts[0].seconds(), depth, case.attacker)
                        <= limit.get()
                })
            }
        };
        let threatens = |loss: &Loss| {
            let longest = loss.seconds.max(RECENT_BLOCKS as f64 * self.block_seconds);
            let seconds = longest.min(loss.seconds + seconds);
            baseline.project(loss.likely, seconds, depth, case.attacker) > limit.get()
        };
        let is_buried = u64::from(depth) >= BURIED_DEPTH;
        case.pace.is_none_or(|pace| pace.doubt(&posts) <= limit.get())
            && (is_buried || !self.threats.iter().any(threatens))
            && is_within(case.policy.basis)
            && (is_buried || !case.was_blind() || is_within(Basis::Worst))
    }

    fn continued(&self, post: &Window, more: u32) -> Window {
        let baseline = &self.case.baseline;
        let (before, seconds) = (&baseline.pre.window, f64::from(more) * self.block_seconds);
        let shares = PerChannel::from_fn(|channel: Channel| {
            let rate = baseline.read_rate[channel] - self.lost[channel] * baseline.rate.value;
            let unit = Totals::of(before).shares(channel).unit();
            Count::of(if unit > 0.0 { (rate * seconds / unit).round() as u64 } else { 0 }, unit)
        });
        let silent = (f64::from(more) * before.silent.work / before.blocks.work).round() as u64;
        let blocks = [more.into(), silent].map(|count| Count::of(count, baseline.block_work));
        post.continued(seconds, blocks, shares)
    }
}
