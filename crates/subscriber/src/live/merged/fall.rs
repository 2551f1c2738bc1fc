//! The test for a fall in the work that merge-mined shares show. It goes by time, not by blocks.

use std::collections::BTreeMap;

use hashbeat_verifier::{MinerAddress, UnixTime};

use crate::stats::Count;

/// The lengths of the recent stretches that are tested, in minutes.
const STRETCHES: [u64; 2] = [20, 60];
/// A stretch ends this many seconds ago, since its shares must have been listed.
const IN_FLIGHT: u64 = 150;
/// The usual rate is learned from the hours before the stretch: at least, and at most, so many.
const LEAST_BASELINE: u64 = 3600;
const MOST_BASELINE: u64 = 16 * 3600;
/// The level of the test. It is strict because it runs all the time.
const LEVEL: f64 = 1e-5;
/// A pool's address may fall silent because the pool has a new one. So then all pools together
/// must have fallen too, at this level.
const CONFIRMING_LEVEL: f64 = 0.05;
/// The usual rate is taken one standard deviation low.
const BASELINE_LEVEL: f64 = 0.16;

/// A share, as far as the test needs it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sighting {
    pub(crate) time: UnixTime,
    pub(crate) miner: MinerAddress,
    pub(crate) work: f64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Fall {
    pub(crate) minutes: u64,
    /// The part of the merge-mined work that is gone, as a point estimate.
    pub(crate) part: f64,
    /// The largest miner that has fallen beyond doubt, if one has.
    pub(crate) miner: Option<MinerAddress>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Sample {
    before: Count,
    lately: Count,
}

pub(crate) fn find_drop(shares: &[Sighting], now: UnixTime) -> Option<Fall> {
    let first = shares.iter().map(|share| share.time.to_secs()).min()?;
    let end = now.to_secs().checked_sub(IN_FLIGHT)?;
    STRETCHES.into_iter().find_map(|minutes| {
        let middle = end.checked_sub(60 * minutes)?;
        let start = first.max(middle.saturating_sub(MOST_BASELINE));
        let baseline = middle.checked_sub(start).filter(|seconds| *seconds >= LEAST_BASELINE)?;
        let mut all = Sample::default();
        let mut miners: BTreeMap<MinerAddress, Sample> = BTreeMap::new();
        for share in shares.iter().filter(|share| (start..end).contains(&share.time.to_secs())) {
            for Sample { before, lately } in [&mut all, miners.entry(share.miner).or_default()] {
                *if share.time.to_secs() < middle { before } else { lately } +=
                    Count::of(1, share.work);
            }
        }
        let scale = 60.0 * minutes as f64 / baseline as f64;
        let has_fallen = |Sample { before, lately }: &Sample, level: f64| {
            lately.work < scale * before.work
                && lately.high(level, before.unit()) < scale * before.low(BASELINE_LEVEL)
        };
        if !has_fallen(&all, CONFIRMING_LEVEL) {
            return None;
        }
        let fallen = miners.iter().filter(|(_, sample)| has_fallen(sample, LEVEL));
        let largest = fallen.max_by(|(_, a), (_, b)| a.before.work.total_cmp(&b.before.work));
        let miner = largest.map(|(miner, _)| *miner);
        let part = 1.0 - all.lately.work / (scale * all.before.work);
        (miner.is_some() || has_fallen(&all, LEVEL)).then_some(Fall { minutes, part, miner })
    })
}

#[cfg(test)]
mod tests;
