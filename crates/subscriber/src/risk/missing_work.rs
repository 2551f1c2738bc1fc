//! The missing-work rule, of the `work` method.
//!
//! Each basis credits the payment with some work, and takes the rest of the usual hash power to
//! have mined in secret.

use super::baseline::{Assessment, Baseline};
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
            stretch: seconds / post.reportable_seconds(),
            block_work: if has_full_block { post.blocks.unit() } else { baseline.block_work },
        }
    }

    pub(super) fn assess(&self, basis: Basis) -> Assessment {
        match basis {
            Basis::Standard => self.standard(),
            Basis::Estimate => self.at_least_the_loss(self.estimate()),
            Basis::Worst => self.worst(),
            Basis::Best => self.at_least_the_loss(self.best()),
        }
    }

    /// It reads only the counts of shares and of blocks. Which blocks are silent plays no part,
    /// since withholding a report would then turn one share into a whole block of credit.
    fn standard(&self) -> Assessment {
        let Baseline { rate, policy, .. } = self.baseline;
        let lost = self.baseline.loss(self.stretch * self.shares.work / self.seconds);
        // The same hash power may be missed in both.
        let lost = lost.max(self.baseline.merged_loss(self.post));
        let by_blocks = 1.0 - self.most_by_blocks() / (rate.low * self.seconds);
        let assumed = self.with_missing((policy.attacker.get() + lost).max(by_blocks), rate.value);
        let worst = self.worst();
        if (worst.risk, worst.missing) <= (assumed.risk, assumed.missing) { worst } else { assumed }
    }

    fn estimate(&self) -> Assessment {
        let work = ProvenWork::in_window(self.post, &self.baseline.hiding);
        let merged = self.seconds * self.post.merged_pace(self.post.merged.all.work);
        self.with_credit(work.total(self.stretch).max(merged), self.baseline.rate.value)
    }

    fn worst(&self) -> Assessment {
        let Baseline { reported, merged, rate, .. } = self.baseline;
        let by_blocks = |part: f64| self.post.blocks.low(part * self.alpha);
        let by_shares = |part: f64| self.stretch * self.shares.low(part * self.alpha);
        let by_merged = |part: f64| {
            self.seconds * self.post.merged_pace(self.post.merged.all.low(part * self.alpha))
        };
        // Any bound could be wrong, so they share the level. The one that matters gets most.
        // A maximum, since the same hashing may be in a report, on Rootstock and in a block.
        let credit = match (*reported / rate.value, merged.rate / rate.value) {
            (0.0, 0.0) => by_blocks(1.0),
            (..0.7, 0.0) => by_shares(0.1).max(by_blocks(0.9)),
            (_, 0.0) => by_shares(0.9).max(by_blocks(0.1)),
            (..0.7, ..0.7) => by_blocks(0.9).max(by_shares(0.05)).max(by_merged(0.05)),
            (own, other) if own < other - 0.1 => {
                by_merged(0.9).max(by_shares(0.05)).max(by_blocks(0.05))
            }
            _ => by_shares(0.9).max(by_merged(0.05)).max(by_blocks(0.05)),
        };
        self.with_credit(credit, rate.high)
    }

    fn best(&self) -> Assessment {
        let mut credit = self.most_by_blocks();
        if self.shares.headers > 0 {
            let work = ProvenWork::in_window(self.post, &self.baseline.hiding);
            let by_shares = self.stretch * work.listed.high(self.alpha, self.shares.unit());
            credit = credit.min(by_shares + work.silent.high(self.alpha, self.block_work));
        }
        self.with_credit(credit, self.baseline.rate.low)
    }

    fn most_by_blocks(&self) -> f64 {
        self.post.blocks.high(self.alpha, self.block_work)
    }

    /// Silent blocks do not stand in for reports that have stopped, unless they prove the work.
    fn at_least_the_loss(&self, found: Assessment) -> Assessment {
        let lost = self.baseline.any_proven_loss(self.post);
        if lost <= found.missing {
            return found;
        }
        let missing = lost.min(self.worst().missing).max(found.missing);
        self.with_missing(missing, self.baseline.rate.value)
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
