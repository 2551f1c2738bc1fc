//! The evidence on one payment: the windows before and after it, and its rivals.

use std::sync::Arc;

use super::baseline::Baseline;
use super::forks::Forks;
use super::round::Round;
use super::timeline::{Mark, Timeline, Totals};
use crate::Probability;
use crate::channel::{Channel, PerChannel};
use crate::window::Window;

#[derive(Debug, Clone)]
pub(crate) struct Windows {
    pub(crate) baseline: Arc<Baseline>,
    /// It ends with the newest block, but may hold shares on that block.
    pub(crate) post: Window,
    /// The pre-window's blocks, and then the post-window's.
    pub(crate) timeline: Timeline,
    /// How far a public branch without the payment is ahead of the payment's parent.
    pub(crate) rival_lead: u32,
    /// Its name and its share of recent blocks, where blocks have names.
    pub(crate) largest_pool: Option<(String, Probability)>,
    /// As of the newest block.
    pub(crate) forks: Forks,
    /// The hashes a second that the chain has in the long run, which no cut of a few days moves.
    pub(crate) long_run_rate: f64,
}

impl Windows {
    /// Starts with an empty post-window.
    pub(crate) fn new(
        baseline: Baseline,
        rival_lead: u32,
        largest_pool: Option<(String, Probability)>,
    ) -> Self {
        let mut post = Window::default();
        post.add_time(baseline.pre.end());
        let timeline = baseline.pre.timeline.clone();
        Self {
            long_run_rate: baseline.block_work / baseline.pre.spacing,
            baseline: baseline.into(),
            post,
            timeline,
            rival_lead,
            largest_pool,
            forks: Forks::default(),
        }
    }

    /// Adds a round, so that the post-window ends with its block. Its start never moves.
    pub(crate) fn push(&mut self, round: &Round<'_>) {
        self.post.add_tallies(&round.reports);
        self.post.add_block(round.block);
        self.post.merged += round.merged;
        self.post.extend_to(round.timing.latest());
        self.timeline.0.push(Mark { timing: round.timing, totals: self.totals() });
    }

    /// Returns the post-window, ending `now` whatever its blocks' timestamps say.
    pub(crate) fn post_at(&self, now: Option<f64>) -> Window {
        let (mut post, baseline) = (self.post.clone(), &self.baseline);
        let Some(now) = now else { return post };
        let start = baseline.pre.end();
        post.set_span(start, now.max(start));
        post.is_open = true;
        // A share is on its way for a third of the longest delay, on average. Pools also report at each
        // block. The times in their reports are not used, since anybody can sign those.
        post.in_flight = PerChannel::from_fn(|channel| baseline.longest_delay(channel) / 3.0);
        let newest = self.timeline.0[self.parent() + 1..].last();
        if let Some(arrival) = newest.and_then(|mark| mark.timing.arrival) {
            let in_flight = &mut post.in_flight[Channel::Reports];
            *in_flight = (now - arrival).clamp(0.0, *in_flight);
        }
        post
    }

    /// Returns the place of the payment's parent on the timeline.
    pub(crate) fn parent(&self) -> usize {
        self.baseline.pre.timeline.last()
    }

    /// Returns the timeline's totals as of now.
    pub(crate) fn totals(&self) -> Totals {
        self.timeline.0[self.parent()].totals + Totals::of(&self.post)
    }

    /// Returns how many of the payment's confirmations have a real block's work.
    pub(crate) fn full_blocks(&self) -> u32 {
        self.post.full_blocks(self.baseline.block_work)
    }

    /// Returns how many real blocks an attacker has to make up.
    pub(crate) fn effective_depth(&self) -> u32 {
        self.full_blocks().saturating_sub(self.rival_lead)
    }
}
