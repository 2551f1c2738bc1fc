//! A window's hash rate, by each method.

use std::collections::BTreeMap;

use hashbeat_verifier::Level;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::channel::Channel;
use crate::stats::{Count, moments};
use crate::units::Bounded;
use crate::window::{Found, Signer, Window};
use crate::{Error, Estimator, HashRate, Method, Probability};

/// The part of a window that a pool's reports must cover for them alone to bound its hash rate.
const REPORTED_THROUGHOUT: f64 = 0.95;

/// A hash rate with its error and its window.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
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
            shares: window.tallies.iter().map(|tally| tally.shares.headers).sum(),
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

/// The evidence that the `work` method adds up.
///
/// Miners without a listed key show twice: in the shares that strangers sign, and in the silent
/// blocks. Nothing ties the one to the other, so the larger of the two counts.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ProvenWork {
    /// The shares of listed keys.
    pub(crate) listed: Count,
    unlisted: Count,
    pub(crate) silent: Count,
    /// The shares of the keys that hide some. Their blocks are among the silent ones.
    doubted: Count,
    doubted_blocks: f64,
}

impl ProvenWork {
    pub(crate) fn in_window(window: &Window, hiding: &[Signer]) -> Self {
        let mut work = Self { silent: window.silent, ..Self::default() };
        for tally in &window.tallies {
            if hiding.contains(&tally.signer) {
                work.silent += tally.blocks;
                work.doubted += tally.shares;
                work.doubted_blocks += tally.blocks.work;
            } else if tally.signer.listed || window.is_partial {
                // The miners that were picked for a partial window are taken to be distinct.
                work.listed += tally.proven_shares();
            } else {
                work.unlisted += tally.proven_shares();
            }
        }
        work
    }

    /// Returns all of the work, with shares credited at `stretch` times theirs.
    pub(crate) fn total(&self, stretch: f64) -> f64 {
        stretch * self.listed.work
            + self.larger(stretch * self.unlisted.work, self.silent.work, 1.0)
    }

    /// Shares measure far better than blocks, so blocks count only once they show a block more.
    fn larger(&self, shares: f64, blocks: f64, unbiased: f64) -> f64 {
        let is_more = shares == 0.0 || blocks - shares >= 0.999 * self.silent.unit();
        if is_more { shares.max(unbiased * blocks) } else { shares }
    }

    fn bounded(&self, window: &Window, alpha: f64) -> Bounded {
        let Self { listed, unlisted, silent, .. } = *self;
        // A window that ends on a block that it counts has Gamma bounds, with no block to come.
        let ends_on_silent = !window.is_open
            && !window.is_partial
            && listed.headers == 0
            && silent.headers >= window.blocks.headers;
        let is_uniform = silent.unit() >= window.heaviest_work / 4.0;
        let has_no_next = (ends_on_silent && is_uniform) || is_wholly_reported(window, self);
        let next = if has_no_next { 0.0 } else { window.heaviest_work };
        // Either lower bound could be wrong, so they share the level.
        let level = if unlisted.headers > 0 { alpha / 2.0 } else { alpha };
        let others = Bounded {
            low: silent.low(level).max(unlisted.low(level)),
            value: self.larger(unlisted.work, silent.work, unbiased(window)),
            high: silent.high(alpha, next).max(unlisted.high(alpha, unlisted.unit())),
        };
        let sum = listed.bounded(alpha, listed.unit()) + others;
        // No doubt about a signer takes the estimate below what its shares prove.
        let undoubted =
            self.larger(unlisted.work, silent.work - self.doubted_blocks, unbiased(window));
        let value = sum.value.max(listed.work + self.doubted.work + undoubted);
        Bounded { low: sum.low.min(value), value, high: sum.high.max(value) }
    }
}

/// Tells whether a window's chosen miners reported throughout, and found no silent block. Their
/// bounds are then of the hash power behind their keys, with no allowance for any more.
fn is_wholly_reported(window: &Window, work: &ProvenWork) -> bool {
    let mut covered: BTreeMap<u8, f64> = BTreeMap::new();
    for (stream, minima) in
        window.tallies.iter().flat_map(|tally| &tally.streams).filter(|_| window.is_partial)
    {
        *covered.entry(*stream).or_default() += minima.seconds;
    }
    work.silent.headers == 0
        && work.listed.headers > 0
        && covered.values().any(|seconds| *seconds >= REPORTED_THROUGHOUT * window.seconds())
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
    let reportable = window.covered_seconds(Channel::Reports);
    let stream_rates = tallies.flat_map(|tally| &tally.streams).map(|(_, minima)| {
        let rate = minima.rate(estimator.bounds, estimator.level());
        Bounded { high: rate.high, ..rate * (minima.seconds / reportable).min(1.0) }
    });
    stream_rates.sum()
}

/// Returns the blocks that `moments` is applied to: all of them, or for `min-hash` those that
/// no listed signer reported.
pub(crate) fn unreported_blocks(window: &Window, method: Method) -> moments::Sample {
    let is_unreported = |block: &&Found| method == Method::Moments || block.is_silent();
    // After a minimum-difficulty block, the newest target would squeeze every other hash past it.
    let is_usual = window.newest_work >= window.heaviest_work / 16.0;
    let block_work = if is_usual { window.newest_work } else { window.heaviest_work };
    let scaled = |block: &Found| block.luck * block.work / block_work;
    let hashes = window.found.iter().filter(is_unreported).map(scaled).collect();
    moments::Sample { hashes, block_work, seconds: window.seconds() }
}
