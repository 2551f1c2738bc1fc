//! The missing-work rule, of the `work` method.
//!
//! Each basis credits the payment with some work, and takes the rest of the usual hash power to
//! have mined in secret.

use super::{Assessment, Baseline};
use crate::Basis;
use crate::estimate::ProvenWork;
use crate::stats::Count;
use crate::stats::race::race;
use crate::window::Window;

/// The post-window, as the rule reads it.
pub(super) struct MissingWork<'a> {
    baseline: &'a Baseline,
    post: &'a Window,
    depth: u32,
    alpha: f64,
    seconds: f64,
    shares: Count,
    /// Credits shares at the pace of the time that reports can have covered.
    stretch: f64,
    block_work: f64,
}

impl<'a> MissingWork<'a> {
    pub(super) fn new(baseline: &'a Baseline, post: &'a Window, depth: u32) -> Self {
        let seconds = post.seconds().max(f64::MIN_POSITIVE.sqrt());
        let has_full_block = post.full_blocks(baseline.block_work) > 0;
        Self {
            baseline,
            post,
            depth,
            alpha: baseline.policy.estimator.level(),
            seconds,
            shares: post.shares(),
            stretch: seconds / (seconds - post.in_flight.min(seconds / 2.0)),
            block_work: if has_full_block { post.blocks.unit() } else { baseline.block_work },
        }
    }

    pub(super) fn assess(&self, basis: Basis) -> Assessment {
        match basis {
            Basis::Standard => self.standard(),
            Basis::Estimate => self.estimate(),
            Basis::Worst => self.worst(),
            Basis::Best => self.best(),
        }
    }

    fn standard(&self) -> Assessment {
        let Baseline { reported, rate, policy, .. } = self.baseline;
        let reported_now = self.stretch * self.shares.work / self.seconds;
        let lost = (reported - reported_now).max(0.0) / rate.value;
        let assumed = (policy.attacker.get() + lost).max(self.best().missing);
        let worst = self.worst();
        if worst.missing <= assumed { worst } else { self.with_missing(assumed, rate.value) }
    }

    fn estimate(&self) -> Assessment {
        let work = ProvenWork::in_window(self.post, &self.baseline.hiding);
        let credit = self.stretch * work.shares.work + work.silent.work;
        self.with_credit(credit, self.baseline.rate.value)
    }

    fn worst(&self) -> Assessment {
        let Baseline { reported, rate, .. } = self.baseline;
        // Either bound could be wrong, so they share the level. The one that matters gets most.
        let (for_shares, for_blocks) = match self.shares.headers {
            0 => (1.0, 1.0),
            _ if *reported > 0.9 * rate.value => (0.9, 0.1),
            _ => (0.1, 0.9),
        };
        let by_shares = self.stretch * self.shares.low(for_shares * self.alpha);
        let by_blocks = self.post.blocks.low(for_blocks * self.alpha);
        // A maximum, since a pool that reports shares and hides its blocks would be in both.
        self.with_credit(by_shares.max(by_blocks), rate.high)
    }

    fn best(&self) -> Assessment {
        let mut credit = self.post.blocks.high(self.alpha, self.block_work);
        if self.shares.headers > 0 {
            let work = ProvenWork::in_window(self.post, &self.baseline.hiding);
            let by_shares = self.stretch * work.shares.high(self.alpha, self.shares.unit());
            credit = credit.min(by_shares + work.silent.high(self.alpha, self.block_work));
        }
        self.with_credit(credit, self.baseline.rate.low)
    }

    /// Returns the risk if `credit` hashes built on the payment, of `usual` hashes a second.
    fn with_credit(&self, credit: f64, usual: f64) -> Assessment {
        self.with_missing(1.0 - credit / (usual * self.seconds), usual)
    }

    fn with_missing(&self, missing: f64, usual: f64) -> Assessment {
        let missing = missing.clamp(0.0, 1.0);
        let secret_blocks = missing * usual * self.seconds / self.block_work;
        let attacker = self.baseline.policy.attacker.get().max(missing);
        Assessment {
            missing,
            credited: (1.0 - missing) * usual * self.seconds,
            risk: race(secret_blocks, self.depth, attacker),
        }
    }
}
