//! The chain before a payment: the pre-window, and the week before that.

use std::time::Duration;

use super::round::{Round, Timing};
use super::timeline::{Mark, Timeline, Totals};
use crate::channel::{Channel, PerChannel};
use crate::window::{Signer, Window};

/// How many blocks, ending with the pre-window, the consistency check and the upper bound on the
/// usual hash rate look back over. It is a count because their precision is: a week of Bitcoin.
pub(crate) const HISTORY: usize = 1008;
/// The lengths, in rounds, of the stretches in which hash power may have been seen.
const STRETCHES: [usize; 4] = [3, 6, 12, 25];
/// A stretch is credited this many standard deviations below its count, as there are hundreds.
const STRETCH_DEVIATIONS: f64 = 2.0;
/// A timestamp may be off by this part of a block's time.
const STRETCH_SLACK: f64 = 0.1;

/// The part of the history that comes before the pre-window.
#[derive(Debug, Clone, Default)]
pub(crate) struct Past {
    pub(crate) reports: Window,
    /// The length of its rounds that have any report.
    pub(crate) seconds_with_reports: f64,
    /// How long before the pre-window the last silent block came.
    pub(crate) seconds_without_silent: f64,
}

impl Past {
    /// Adds a round that `began` at that time.
    pub(crate) fn push(&mut self, began: Timing, round: &Round<'_>) {
        let seconds = round.timing.likely() - began.likely();
        self.reports.add_tallies(&round.reports);
        if round.reports.iter().any(|tally| tally.is_evidence()) {
            self.seconds_with_reports += seconds;
        }
        self.seconds_without_silent = if round.block.is_silent() {
            0.0
        } else {
            (self.seconds_without_silent + seconds).max(0.0)
        };
    }

    /// Returns the signers that hide shares in the pre-window, or in the whole history.
    pub(super) fn hiding_shares(&self, pre: &Window) -> Vec<Signer> {
        let mut history = self.reports.clone();
        history.add_tallies(&pre.tallies);
        [pre.hiding_shares(), history.hiding_shares()].concat()
    }

    /// Returns the hash rate that its shares prove, as far as the blocks of `pre` allow that it
    /// is still there. A pool that hides shares for a day gives too few blocks to be caught.
    pub(super) fn lasting_rate(&self, pre: &Window, alpha: f64) -> f64 {
        if self.seconds_with_reports < pre.seconds() {
            return 0.0;
        }
        let proven = self.reports.shares().low(alpha) / self.seconds_with_reports;
        proven.min(pre.blocks.high(alpha, pre.heaviest_work) / pre.seconds())
    }
}

/// A hash rate that shares proved for a part of the pre-window.
#[derive(Debug, Clone, Copy)]
pub(super) struct Seen {
    pub(super) rate: f64,
    /// How much of its loss counts: all while it is in the newer half, and none once it has left.
    pub(super) weight: f64,
}

/// The rounds that end with the payment's parent.
#[derive(Debug, Clone)]
pub(crate) struct PreWindow {
    pub(crate) window: Window,
    /// The blocks just before the first, oldest first.
    before: Vec<Timing>,
    pub(super) timeline: Timeline,
    /// The round that the payment's parent ended.
    pub(crate) last_round: Window,
    /// The seconds between blocks that the chain's difficulty aims for.
    pub(crate) spacing: f64,
    length: usize,
}

impl PreWindow {
    /// How many blocks on each side of the first help to time it.
    pub(crate) const NEIGHBOURS: usize = 5;

    /// Starts one of `length` rounds at the `first` block, given its neighbours `before` it.
    pub(crate) fn new(
        before: Vec<Timing>,
        first: Timing,
        length: usize,
        spacing: Duration,
    ) -> Self {
        let mut marks = Vec::with_capacity(length + 1);
        marks.push(Mark { timing: first, totals: Totals::default() });
        let mut window = Window::default();
        window.add_time(first.likely());
        let (timeline, spacing) = (Timeline(marks), spacing.as_secs_f64());
        Self { window, before, timeline, last_round: Window::default(), spacing, length }
    }

    pub(crate) fn push(&mut self, round: &Round<'_>) {
        let Mark { timing: began, totals } = self.timeline.0[self.timeline.last()];
        self.window.add_time(round.timing.likely());
        self.window.add_tallies(&round.reports);
        self.window.add_block(round.block);
        self.window.merged += round.merged;
        let reported = round.reports.iter().map(|tally| tally.proven_shares()).sum();
        let totals = Totals {
            reported: totals.reported + reported,
            merged: totals.merged + round.merged,
            blocks: self.window.blocks,
        };
        self.timeline.0.push(Mark { timing: round.timing, totals });
        if self.timeline.last() == self.length {
            self.last_round.add_time(began.earliest());
            self.last_round.add_tallies(&round.reports);
            self.last_round.add_block(round.block);
            self.last_round.merged = round.merged;
            self.settle_span();
        }
    }

    /// A longer pre-window lowers the usual rate, so no timestamp inside it may stretch it.
    ///
    /// It starts when its first block arrived, unless the node was catching up then. Otherwise it
    /// starts at the median time of the blocks around that one, which a minority cannot move far.
    fn settle_span(&mut self) {
        let reach = self.before.len().min(self.length);
        let after = || self.timeline.0.iter().take(Self::NEIGHBOURS + 1).map(|mark| mark.timing);
        let is_prompt = |timing: Timing| timing.arrival.is_some() && !timing.is_late();
        let start = self.timeline.0[0]
            .timing
            .arrival
            .filter(|_| after().any(is_prompt))
            .unwrap_or_else(|| {
                let around =
                    self.before.iter().rev().take(reach).copied().chain(after().take(reach + 1));
                let mut times: Vec<f64> = around.map(Timing::likely).collect();
                times.sort_by(f64::total_cmp);
                times[times.len() / 2]
            });
        if start < self.end() {
            self.window.set_span(start, self.end());
        }
    }

    /// Returns when the post-window starts.
    pub(crate) fn end(&self) -> f64 {
        self.timeline.0[self.timeline.last()].timing.earliest()
    }

    /// Returns it as it would be had nothing come by some channels.
    pub(super) fn without(&self, channels: PerChannel<bool>) -> Self {
        let mut pre = self.clone();
        pre.window = pre.window.without(channels);
        pre.last_round = pre.last_round.without(channels);
        pre
    }

    /// Returns the stretches in which a channel's shares proved more than their `average` rate, as they do
    /// where the reports have a hole, or began lately.
    ///
    /// It takes two stretches in a row, since one false timestamp makes one of them look short.
    pub(super) fn seen_above(&self, average: f64, channel: Channel) -> Vec<Seen> {
        let rounds = self.timeline.last();
        let block_time = self.window.seconds() / rounds as f64;
        let rate = |from: usize, to: usize| {
            let [(start, before), (end, after)] = [from, to]
                .map(|index| &self.timeline.0[index])
                .map(|it| (it.timing, it.totals.shares(channel)));
            let headers = (after.headers - before.headers) as f64;
            let part = (1.0 - STRETCH_DEVIATIONS / headers.sqrt()).max(0.0);
            let stamped = [start, end].iter().filter(|timing| timing.arrival.is_none()).count();
            let seconds =
                end.latest() - start.earliest() + stamped as f64 * STRETCH_SLACK * block_time;
            // A stretch that is shorter than a block's time says too little.
            part * (after.work - before.work) / seconds.max(block_time)
        };
        let pairs = STRETCHES
            .into_iter()
            .flat_map(|length| (2 * length..=rounds).map(move |end| (end, length)));
        let seen = pairs.map(|(end, length)| Seen {
            rate: rate(end - 2 * length, end - length).min(rate(end - length, end)),
            weight: (2.0 * end as f64 / rounds as f64).min(1.0),
        });
        seen.filter(|seen| seen.rate > average).collect()
    }
}
