//! Whether hash power has left since shortly before a payment, which suspends the cost test.
//!
//! An older loss suspends nothing. So the timeline is cut wherever the pace changed earlier, and
//! only the part after the last such change gives the usual pace.

use super::observations::Reception;
use super::recent_loss::{DOUBT_LEVEL, NOTABLE_LOSS, PACE_DEVIATIONS};
use crate::channel::{Channel, PerChannel};
use crate::risk::{Mark, Totals, Windows};
use crate::stats::Count;

/// A loss is fresh if it began later than this many blocks before the payment's.
pub(super) const FRESH_BLOCKS: usize = 12;
/// The pace has changed at a block if that makes the counts e to this power times as likely, and
/// the change is half of a notable loss.
const CHANGE_EVIDENCE: f64 = 8.0;
/// However fast a private chain is, a share may take this many seconds to come.
const LEAST_DELAY: f64 = 0.3;
/// A timestamp may be off by this part of a block's time.
const STAMP_SLACK: f64 = 0.1;

/// Returns the index, on the timeline, of the first block at which a loss is fresh.
pub(super) fn first_fresh(windows: &Windows) -> usize {
    (windows.parent() + 1).saturating_sub(FRESH_BLOCKS)
}

/// Returns the share of the usual hash power that a fresh loss has taken, up to the time `end`. The
/// silence of a channel that the policy goes `without` is no loss.
pub(super) fn fresh_loss(
    windows: &Windows,
    end: f64,
    channels: &PerChannel<Reception>,
    without: PerChannel<bool>,
) -> Option<f64> {
    let (baseline, totals) = (&windows.baseline, windows.totals());
    let test =
        |channel, totals, end, delay| Series { windows, channel, totals, end, delay }.fresh_loss();
    let of_shares = |channel: Channel| {
        let heard_until =
            channels[channel].heard_until(end, baseline.block_seconds(), without[channel]);
        let delay = baseline.longest_delay(channel).max(LEAST_DELAY);
        // A round that ended a while ago is whole. Pools report at each block, so that is soon.
        let settles_in =
            if channel == Channel::Reports { (delay / 3.0).max(LEAST_DELAY) } else { delay };
        let mut ends =
            windows.timeline.0.iter().rev().filter_map(|it| Some((it.totals, it.timing.arrival?)));
        let finished = ends.find(|(_, at)| end - at >= settles_in).filter(|_| !without[channel]);
        let in_rounds =
            finished.and_then(|(totals, at)| test(Some(channel), totals, at, delay / 6.0));
        in_rounds.or_else(|| test(Some(channel), totals, heard_until, delay))
    };
    Channel::ALL.into_iter().find_map(of_shares).or_else(|| test(None, totals, end, 0.0))
}

/// The shares of one channel, or else the blocks, up to some `totals` at the time `end`. Those of the
/// last `delay` seconds may be on their way.
struct Series<'a> {
    windows: &'a Windows,
    channel: Option<Channel>,
    totals: Totals,
    end: f64,
    delay: f64,
}

/// A block at which the pace may have changed, and the evidence for that.
type Change = (usize, f64);

impl Series<'_> {
    fn fresh_loss(&self) -> Option<f64> {
        let is_counted =
            |mark: &&Mark| self.count(mark.totals).headers <= self.count(self.totals).headers;
        let end = self.windows.timeline.0.iter().take_while(is_counted).count();
        let fresh = first_fresh(self.windows).min(end);
        let mut from = 0;
        while self.count(self.totals).headers > 0 {
            let [old, new] = [from + 1..fresh, fresh.max(from + 1)..end].map(|blocks| {
                let changes = blocks.filter_map(|at| self.change(from, at));
                changes.max_by(|one, other| one.1.total_cmp(&other.1))
            });
            // That the loss began late must be proven too.
            let is_new = |old: &Change| new.is_some_and(|new| new.1 > old.1 - DOUBT_LEVEL.ln());
            if let Some((at, _)) = old.filter(|old| !is_new(old)) {
                from = at;
                continue;
            }
            let starts = new.iter().map(|new| new.0).chain(fresh.max(from + 1)..end);
            match { starts }.find_map(|at| self.loss(from, at)) {
                None => from = new?.0,
                found => return found,
            }
        }
        None
    }

    fn count(&self, totals: Totals) -> Count {
        self.channel.map_or(totals.blocks, |channel| totals.shares(channel))
    }

    /// Returns the counts from one block until another and from there on, each with its seconds.
    fn sides(&self, from: usize, at: usize) -> [(Count, f64); 2] {
        let [first, split]: [&Mark; 2] = [from, at].map(|index| &self.windows.timeline.0[index]);
        let (count, time) = (self.count(split.totals), split.timing.likely());
        [
            (count.since(self.count(first.totals)), time - first.timing.likely()),
            (self.count(self.totals).since(count), self.end - time),
        ]
    }

    fn change(&self, from: usize, at: usize) -> Option<Change> {
        let [(before, earlier), (after, later)] = self.sides(from, at);
        let later = later - self.delay / 3.0;
        let step = (before.work / earlier - after.work / later) / self.windows.baseline.rate.value;
        if earlier <= 0.0 || later <= self.delay || step.abs() < NOTABLE_LOSS / 2.0 {
            return None;
        }
        let fit =
            |work: f64, seconds: f64| if work > 0.0 { work * (work / seconds).ln() } else { 0.0 };
        let gain = fit(before.work, earlier) + fit(after.work, later)
            - fit(before.work + after.work, earlier + later);
        Some((at, gain / self.count(self.totals).unit())).filter(|it| it.1 >= CHANGE_EVIDENCE)
    }

    /// Returns the loss since the block `at`, against the pace before, if a notable one is proven.
    fn loss(&self, from: usize, at: usize) -> Option<f64> {
        let Windows { baseline, timeline, .. } = self.windows;
        let [(before, earlier), (after, later)] = self.sides(from, at);
        let slack = |index: usize| match timeline.0[index].timing.arrival {
            Some(_) => 0.0,
            None => STAMP_SLACK * baseline.block_seconds(),
        };
        let usual = (before.work - PACE_DEVIATIONS * (before.work * before.unit()).sqrt())
            / (earlier + slack(from) + slack(at)).max(baseline.block_seconds());
        // A burst is no pace to fall from.
        let usual = usual.min(baseline.rate.value);
        let covered = later - self.delay - slack(at);
        let loss = |work: f64| ((usual - work / covered) / baseline.rate.value).min(1.0);
        // The bound is slow to find, and the count itself usually settles it.
        (covered > 0.0 && loss(after.work) >= NOTABLE_LOSS)
            .then(|| loss(after.high(DOUBT_LEVEL, before.unit())))
            .filter(|loss| *loss >= NOTABLE_LOSS)
    }
}
