//! A window's hash rate, by each method.

use hashbeat_verifier::Level;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::stats::{Count, moments};
use crate::units::Bounded;
use crate::window::{Found, Signer, Window};
use crate::{Error, Estimator, HashRate, Method, Probability};

/// A hash rate with its error and its window.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Estimate {
    /// The point estimate.
    pub hash_rate: HashRate,
    /// The true rate is below this with probability at most `alpha`.
    pub low: HashRate,
    /// The true rate is above this with probability at most `alpha`.
    pub high: HashRate,
    /// The level of each bound.
    pub alpha: Probability,
    /// How it was estimated.
    pub method: Method,
    /// The window's length in blocks.
    pub blocks: u32,
    /// The window's length in time.
    pub seconds: f64,
    /// The blocks in the window that these miners found, stale ones included.
    pub blocks_found: u64,
    /// Their reports in the window.
    pub reports: u64,
    /// Their weak shares in the window.
    pub shares: u64,
    /// The weakest level of the nonce chain among their reports: `linked`, `committed-short` or
    /// `committed`.
    #[schema(value_type = Option<String>)]
    pub level: Option<Level>,
}

impl Estimate {
    pub(crate) fn of(
        window: &Window,
        estimator: &Estimator,
        hiding: &[Signer],
    ) -> Result<Self, Error> {
        let rate = rate(window, estimator, hiding)?;
        Ok(Self {
            hash_rate: HashRate::from_hashes_per_second(rate.value),
            low: HashRate::from_hashes_per_second(rate.low),
            high: HashRate::from_hashes_per_second(rate.high),
            alpha: Probability::saturating(estimator.level()),
            method: estimator.method,
            blocks: window.length,
            seconds: window.seconds(),
            blocks_found: window.blocks.headers,
            reports: window.tallies.iter().map(|tally| tally.reports).sum(),
            shares: window.shares().headers,
            level: window.tallies.iter().filter_map(|tally| tally.level).min(),
        })
    }
}

/// Returns a window's hash rate. The blocks of signers that are `hiding` shares count as silent.
pub(crate) fn rate(
    window: &Window,
    estimator: &Estimator,
    hiding: &[Signer],
) -> Result<Bounded, Error> {
    let seconds = window.seconds();
    if seconds <= 0.0 {
        return Err(Error::NoTime { blocks: window.length });
    }
    if estimator.method == Method::Work {
        return Ok(ProvenWork::in_window(window, hiding).bounded(window, estimator.level())
            * seconds.recip());
    }
    let unreported = unreported_blocks(window, estimator.method);
    let blocks =
        unreported.bounded_rate(estimator.bounds, estimator.level()).ok_or(Error::TooFast)?;
    Ok(blocks + reported_rate(window, estimator))
}

/// The two kinds of evidence that the `work` method adds up.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ProvenWork {
    pub(crate) shares: Count,
    pub(crate) silent: Count,
    /// Every share and every block that no report holds. No doubt about a signer goes below this.
    proven: f64,
}

impl ProvenWork {
    pub(crate) fn in_window(window: &Window, hiding: &[Signer]) -> Self {
        let mut shares = Count::default();
        let mut silent = window.silent;
        for tally in &window.tallies {
            if hiding.contains(&tally.signer) {
                silent += tally.blocks;
            } else {
                shares += tally.shares;
            }
        }
        Self {
            shares,
            silent,
            proven: window.shares().work + unbiased(window) * window.silent.work,
        }
    }

    pub(crate) fn bounded(&self, window: &Window, alpha: f64) -> Bounded {
        // A window that ends on a block that it counts has Gamma bounds, with no block to come.
        let ends_on_silent = !window.is_open
            && !window.is_partial
            && self.shares.headers == 0
            && self.silent.headers >= window.blocks.headers;
        let is_uniform = self.silent.unit() >= window.heaviest_work / 4.0;
        let next = if ends_on_silent && is_uniform { 0.0 } else { window.heaviest_work };
        let mut silent = self.silent.bounded(alpha, next);
        silent.value *= unbiased(window);
        let sum = self.shares.bounded(alpha, self.shares.unit()) + silent;
        let value = sum.value.max(self.proven);
        Bounded { low: sum.low.min(value), value, high: sum.high.max(value) }
    }
}

/// N blocks in a window that ends on the last of them read high by N / (N - 1).
/// For a single block no estimate is unbiased, and it stands as it is.
fn unbiased(window: &Window) -> f64 {
    let length = f64::from(window.length);
    if window.is_open || window.length < 2 { 1.0 } else { (length - 1.0) / length }
}

/// Returns the `min-hash` rate of the listed signers, or nothing under another method.
///
/// Time that a stream's reports do not cover adds nothing, except to the upper bound.
pub(crate) fn reported_rate(window: &Window, estimator: &Estimator) -> Bounded {
    let is_used = |signer: Signer| signer.listed && estimator.method == Method::MinHash;
    let tallies = window.tallies.iter().filter(|tally| is_used(tally.signer));
    let reportable = (window.seconds() - window.in_flight).max(f64::MIN_POSITIVE);
    let stream_rates = tallies.flat_map(|tally| &tally.streams).map(|(_, minima)| {
        let rate = minima.rate(estimator.bounds, estimator.level());
        Bounded { high: rate.high, ..rate * (minima.seconds / reportable).min(1.0) }
    });
    stream_rates.sum()
}

/// Returns the blocks that `moments` is applied to: all of them, or for `min-hash` those that
/// no listed signer reported.
pub(crate) fn unreported_blocks(window: &Window, method: Method) -> moments::Sample {
    let is_unreported = |block: &&Found| {
        method == Method::Moments || !block.holder.is_some_and(|signer| signer.listed)
    };
    // After a minimum-difficulty block, the newest target would squeeze every other hash past it.
    let is_usual = window.newest_work >= window.heaviest_work / 16.0;
    let block_work = if is_usual { window.newest_work } else { window.heaviest_work };
    let scaled = |block: &Found| block.luck * block.work / block_work;
    let hashes = window.found.iter().filter(is_unreported).map(scaled).collect();
    moments::Sample { hashes, block_work, seconds: window.seconds() }
}
