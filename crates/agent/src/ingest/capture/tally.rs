//! The shares that a capture rebuilt and missed, by number and by work.
//!
//! A pool sets each miner's difficulty so that all send shares at one pace. A whole farm behind a
//! proxy then has as few shares as one small machine, and only their work tells the two apart.

use hashbeat_verifier::Work;
use strum::VariantArray;

use crate::capture_metrics::Miss;

/// Fractions that differ by less are the same, but for rounding.
const ROUNDING: f64 = 1e-9;

/// The lower of the two fractions that were rebuilt.
#[derive(Debug, Clone, Copy)]
pub(super) struct Measure {
    pub(super) ratio: f64,
    /// Rounded down.
    pub(super) percent: u8,
    /// What it is a fraction of, in words.
    pub(super) of: &'static str,
    pub(super) main_cause: Miss,
}

/// Amounts in one unit.
#[derive(Debug, Clone, Copy, Default)]
struct Split {
    rebuilt: f64,
    /// In the order of [`Miss::VARIANTS`].
    missed: [f64; Miss::VARIANTS.len()],
}

impl Split {
    fn total(&self) -> f64 {
        self.rebuilt + self.missed.iter().sum::<f64>()
    }

    fn plus(self, other: Self) -> Self {
        let missed = std::array::from_fn(|cause| self.missed[cause] + other.missed[cause]);
        Self { rebuilt: self.rebuilt + other.rebuilt, missed }
    }

    fn measure(&self, of: &'static str) -> Option<Measure> {
        let total = Some(self.total()).filter(|total| *total > 0.0)?;
        let missed = |cause: &Miss| self.missed[*cause as usize];
        let main_cause =
            Miss::VARIANTS.iter().copied().max_by(|a, b| missed(a).total_cmp(&missed(b)))?;
        let percent = (100.0 * self.rebuilt / total) as u8;
        Some(Measure { ratio: self.rebuilt / total, percent, of, main_cause })
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tally {
    shares: Split,
    /// In hashes. It lacks the missed shares whose difficulty is not known.
    work: Split,
}

impl Tally {
    pub(super) fn add_rebuilt(&mut self, work: Work) {
        self.shares.rebuilt += 1.0;
        self.work.rebuilt += work.to_hashes();
    }

    pub(super) fn add_missed(&mut self, cause: Miss, shares: u64, work: Work) {
        self.shares.missed[cause as usize] += shares as f64;
        self.work.missed[cause as usize] += work.to_hashes();
    }

    /// Raises the work that `cause` has cost to `work`, if it was less.
    pub(super) fn miss_at_least(&mut self, cause: Miss, work: Work) {
        let missed = &mut self.work.missed[cause as usize];
        *missed = missed.max(work.to_hashes());
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self { shares: self.shares.plus(other.shares), work: self.work.plus(other.work) }
    }

    /// Counts the rebuilt and the missed.
    pub(super) fn shares(&self) -> u64 {
        self.shares.total() as u64
    }

    /// Tells whether no share was missed.
    pub(super) fn is_clean(&self) -> bool {
        self.shares.missed.iter().all(|shares| *shares == 0.0)
    }

    /// Gives `None` before the first share.
    pub(super) fn measure(&self) -> Option<Measure> {
        let by_number = self.shares.measure("the shares")?;
        let by_work = self.work.measure("the hash power");
        by_work.filter(|by_work| by_work.ratio < by_number.ratio - ROUNDING).or(Some(by_number))
    }
}
