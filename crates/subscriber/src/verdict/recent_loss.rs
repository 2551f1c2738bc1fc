//! The test for hash power that has just left. It ends a release, and so also prevents one.
//!
//! A payment's risk goes by its whole post-window, in which an hour's loss is soon averaged away.
//! This looks at the time since each of the newest blocks instead.

use super::observations::{Gap, Reception};
use crate::channel::{Channel, PerChannel};
use crate::risk::{Timing, Totals, Windows};
use crate::stats::Count;
use crate::stats::split::weight_of_leaving;

/// The most blocks that a loss is looked for in.
pub(crate) const RECENT_BLOCKS: usize = 6;
/// The least loss that raises an alert, or can end a release.
pub(crate) const NOTABLE_LOSS: f64 = 0.1;
/// The level of the test. It is strict because it runs all the time.
pub(crate) const LOSS_LEVEL: f64 = 1e-4;
/// The level at which a loss of shares prevents a release. It is looser, so that a loss at the edge
/// of proof does not end and give one release by turns.
pub(super) const DOUBT_LEVEL: f64 = 1e-2;
/// The usual pace of shares is taken this many standard deviations low.
pub(super) const PACE_DEVIATIONS: f64 = 2.0;

/// A share of the usual hash power that has been away for some seconds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Loss {
    /// What is gone beyond doubt.
    pub(crate) least: f64,
    pub(crate) likely: f64,
    pub(crate) seconds: f64,
    /// From 1 down to 0, as the blocks since it began show that this hash power still mines.
    pub(crate) weight: f64,
    /// Whether work that was read proves it. If not, it is less sure or may be a silence or a gap, and
    /// prevents a release and does not end one.
    pub(crate) is_proven: bool,
}

/// Returns each notable loss in the stretches from one of the newest blocks to `end`. What a
/// channel may be hiding is left out if the policy goes `without` it.
pub(super) fn recent_losses(
    windows: &Windows,
    end: f64,
    channels: &PerChannel<Reception>,
    without: PerChannel<bool>,
) -> Vec<Loss> {
    let parent = windows.parent();
    let first = windows.timeline.last().saturating_sub(RECENT_BLOCKS).max(parent);
    let mut losses = Vec::new();
    // The usual pace is the one before the payment, so that no loss becomes usual by lasting. It is
    // also the one just before the stretches, since pools may have begun to report meanwhile.
    for usual_until in [parent].into_iter().chain((first > parent).then_some(first)) {
        let Some(test) = LossTest::new(windows, usual_until, first, end) else { continue };
        losses.extend(test.of_blocks());
        for channel in Channel::ALL.into_iter().filter(|channel| test.paces[*channel] > 0.0) {
            losses.extend(test.of_shares(channel, &channels[channel], true));
            if !without[channel] {
                losses.extend(test.of_shares(channel, &channels[channel], false));
            }
        }
    }
    losses
}

/// The least and the likely share of the usual hash power that is gone.
type Fall = (f64, f64);

/// Some seconds in which work should have come, but for a `delay`, and the level to test them at.
#[derive(Clone, Copy)]
struct Stretch {
    seconds: f64,
    delay: f64,
    level: f64,
}

/// The stretches from the `first` block on, against the pre-window's length of rounds before.
struct LossTest<'a> {
    windows: &'a Windows,
    first: usize,
    end: f64,
    totals: Totals,
    before: Totals,
    seconds_before: f64,
    /// In hashes a second.
    paces: PerChannel<f64>,
    usual: f64,
}

impl<'a> LossTest<'a> {
    fn new(windows: &'a Windows, usual_until: usize, first: usize, end: f64) -> Option<Self> {
        let (timeline, from) = (&windows.timeline, usual_until - windows.parent());
        let (before, seconds_before) = timeline.between(from, usual_until);
        let paces =
            PerChannel::from_fn(|it| timeline.pace(it, from, usual_until, -PACE_DEVIATIONS));
        let (usual, totals) = (windows.baseline.rate.value.max(paces.largest()), windows.totals());
        (usual > 0.0 && seconds_before > 0.0).then_some(Self {
            windows,
            first,
            end,
            totals,
            before,
            seconds_before,
            paces,
            usual,
        })
    }

    fn block_seconds(&self) -> f64 {
        self.windows.baseline.block_work / self.usual
    }

    fn of_blocks(&self) -> impl Iterator<Item = Loss> {
        let pace = self.before.blocks.low(LOSS_LEVEL) / self.seconds_before;
        let fall = move |since: Totals, start: f64| {
            let unit = self.windows.baseline.block_work;
            let stretch = Stretch { seconds: self.end - start, delay: 0.0, level: LOSS_LEVEL };
            self.fall(stretch, pace, since.blocks, unit, 0.0)
        };
        let loss = |((least, _), seconds)| Loss {
            least,
            likely: least,
            seconds,
            weight: 1.0,
            is_proven: true,
        };
        self.notable(true, fall).map(loss)
    }

    fn of_shares(&self, channel: Channel, reception: &Reception, is_proven: bool) -> Vec<Loss> {
        let (block_work, unit) =
            (self.windows.baseline.block_work, self.before.shares(channel).unit());
        let heard_until = reception.heard_until(self.end, self.block_seconds(), is_proven);
        let delay = channel.longest_delay(self.block_seconds());
        let by_main_chain =
            self.before.lacks_uncles(channel) && !(is_proven && reception.unavailable.is_empty());
        let fall = |since: Totals, start: f64| {
            let hidden = |gaps: &[Gap]| match is_proven {
                true => Gap::most_work(gaps, start, self.end, self.usual, block_work),
                false => 0.0,
            };
            let level = if is_proven { LOSS_LEVEL } else { DOUBT_LEVEL };
            let stretch = Stretch { seconds: heard_until - start, delay, level };
            let fall = |pace, count, hidden| self.fall(stretch, pace, count, unit, hidden);
            let of_all = fall(
                self.paces[channel],
                since.shares(channel),
                hidden(&reception.gaps) + hidden(&reception.unavailable),
            );
            let main_pace = self.before.merged.main.work / self.seconds_before;
            let of_main =
                by_main_chain.then(|| fall(main_pace, since.merged.main, hidden(&reception.gaps)));
            of_all.into_iter().chain(of_main.flatten()).max_by(|a, b| a.1.total_cmp(&b.1))
        };
        let loss = |((least, likely), seconds): (Fall, f64)| {
            let likely = likely.clamp(least, 1.0);
            Loss { least, likely, seconds, weight: self.weight(channel, likely), is_proven }
        };
        self.notable(is_proven, fall).map(loss).collect()
    }

    /// Returns each stretch's `fall` and its length, given its totals and its start.
    ///
    /// A loss that `is_proven` goes by when a block arrived, however late. Where a stretch starts at
    /// a timestamp, which one miner can falsify, a stretch beside it must have fallen too.
    fn notable<F: Fn(Totals, f64) -> Option<Fall>>(
        &self,
        is_proven: bool,
        fall: F,
    ) -> impl Iterator<Item = (Fall, f64)> + use<'a, F> {
        let start = move |timing: Timing| if is_proven { timing.latest() } else { timing.likely() };
        let marks = &self.windows.timeline.0[self.first.saturating_sub(1)..];
        let falls = Vec::from_iter(
            marks.iter().map(|it| fall(self.totals.since(it.totals), start(it.timing))),
        );
        let end = self.end;
        (1..marks.len()).filter_map(move |index| {
            let timing = marks[index].timing;
            let has_fallen = |index: usize| falls.get(index).is_some_and(Option::is_some);
            let is_timed = timing.arrival == Some(start(timing))
                || has_fallen(index - 1)
                || has_fallen(index + 1);
            Some((falls[index].filter(|_| is_timed)?, end - start(timing)))
        })
    }

    /// Returns the fall from a `pace`, if it is notable. Each header of the `count` proves about
    /// `unit` hashes, and there may be `hidden` hashes more.
    fn fall(
        &self,
        stretch: Stretch,
        pace: f64,
        count: Count,
        unit: f64,
        hidden: f64,
    ) -> Option<Fall> {
        let Stretch { seconds, delay, level } = stretch;
        let covered = seconds - delay;
        let below = |work: f64, seconds: f64| (pace - (work + hidden) / seconds) / self.usual;
        // The exact bound is higher than this, and slow to find.
        let under_bound = count.work + 2.0 * (count.work * unit).sqrt();
        if covered < self.block_seconds() / 2.0 || below(under_bound, covered) < NOTABLE_LOSS {
            return None;
        }
        let least = below(count.high(level, unit), covered).min(1.0);
        (least >= NOTABLE_LOSS).then_some((least, below(count.work, seconds - delay / 3.0)))
    }

    /// Weighs a channel's loss by the blocks since it began. That is taken to be the block after which
    /// the shares fall shortest of a pace with half of the loss.
    fn weight(&self, channel: Channel, gone: f64) -> f64 {
        let Windows { timeline, baseline, .. } = self.windows;
        let since = |index: usize| {
            let mark = &timeline.0[index];
            (self.totals.since(mark.totals), self.end - mark.timing.likely())
        };
        let shortfall = |index: &usize| {
            let (totals, seconds) = since(*index);
            (self.paces[channel] - gone * self.usual / 2.0) * seconds - totals.shares(channel).work
        };
        let began = (self.windows.parent()..=timeline.last())
            .max_by(|a, b| shortfall(a).total_cmp(&shortfall(b)));
        let began = began.unwrap_or(timeline.last());
        let blocks =
            |(totals, seconds): (Totals, f64)| (totals.blocks.work / baseline.block_work, seconds);
        weight_of_leaving(blocks(timeline.between(0, began)), blocks(since(began)), gone.min(0.5))
    }
}
