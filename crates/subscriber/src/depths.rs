//! The distribution of the depth at which payments are released.

use std::collections::BTreeMap;

use rayon::prelude::*;

use crate::{Error, Evidence, Policy, Release};

/// How many payments were released at each depth.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Depths {
    released: BTreeMap<u32, u64>,
    held: u64,
}

impl Depths {
    /// The depth at which a payment that is still not released counts as held.
    pub const LIMIT: u32 = 500;

    /// Returns how many payments there were.
    pub fn total(&self) -> u64 {
        self.held + self.released.values().sum::<u64>()
    }

    /// Returns the share that was still held at [`Depths::LIMIT`].
    pub fn held(&self) -> f64 {
        self.held as f64 / self.total() as f64
    }

    /// Returns each depth at which some were released, with the share released by then.
    pub fn cumulative(&self) -> Vec<(u32, f64)> {
        let total = self.total() as f64;
        let mut so_far = 0;
        let mut step = |(depth, count): (&u32, &u64)| {
            so_far += count;
            (*depth, so_far as f64 / total)
        };
        self.released.iter().map(&mut step).collect()
    }

    /// Returns the depth by which `share` of them were released, or `None` if more were held.
    pub fn quantile(&self, share: f64) -> Option<u32> {
        self.cumulative()
            .into_iter()
            .find(|(_, released)| *released >= share)
            .map(|(depth, _)| depth)
    }

    /// Returns the share that was released at `depth` or sooner.
    pub fn released_by(&self, depth: u32) -> f64 {
        let reached = self.cumulative().into_iter().take_while(|(at, _)| *at <= depth);
        reached.last().map_or(0.0, |(_, share)| share)
    }
}

impl FromIterator<Option<u32>> for Depths {
    fn from_iter<I: IntoIterator<Item = Option<u32>>>(depths: I) -> Self {
        let mut all = Self::default();
        for depth in depths {
            match depth {
                Some(depth) => *all.released.entry(depth).or_default() += 1,
                None => all.held += 1,
            }
        }
        all
    }
}

/// Returns the index and the release of every `step`th block that has a whole pre-window, on all
/// cores. `value` gives an index's payment in block rewards, if it has a value.
///
/// A payment that is still held at [`Depths::LIMIT`] has no release. One that the headers end too
/// soon to decide is left out. Each block calls `progress`.
///
/// # Errors
/// If no block has a whole pre-window and a decision.
pub fn releases(
    evidence: &Evidence,
    policy: &Policy,
    value: &(dyn Fn(usize) -> Option<f64> + Sync),
    step: usize,
    progress: &(dyn Fn() + Sync),
) -> Result<Vec<(usize, Option<Release>)>, Error> {
    let tip = evidence.tip();
    let judge = |index: usize| {
        progress();
        (index, evidence.release(index, Depths::LIMIT, policy, value(index)))
    };
    let indexes = policy.pre_window.saturating_add(1)..tip + 1;
    let outcomes: Vec<_> = indexes.into_par_iter().step_by(step.max(1)).map(judge).collect();
    let decided = Vec::from_iter(outcomes.iter().filter_map(|(index, outcome)| {
        let release = *outcome.as_ref().ok()?;
        let has_room = tip - index + 1 >= Depths::LIMIT as usize;
        (release.is_some() || has_room).then_some((*index, release))
    }));
    if !decided.is_empty() {
        return Ok(decided);
    }
    let first_error = outcomes.into_iter().find_map(|(_, outcome)| outcome.err());
    Err(first_error
        .unwrap_or(Error::TooFewForDepths { found: tip + 1, pre_window: policy.pre_window }))
}
