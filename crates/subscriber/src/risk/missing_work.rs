//! The missing-work rule, of the `work` method.
//!
//! Each basis credits the payment with some work, and takes the rest of the usual hash power to
//! have mined in secret.

use super::baseline::{Assessment, Baseline};
use crate::channel::{Channel, PerChannel};
use crate::estimate::ProvenWork;
use crate::stats::Count;
use crate::stats::race::race;
use crate::stats::split::weight_of_leaving;
use crate::window::Window;
use crate::{Basis, Probability};

/// The sizes of attacker that the blocks' pace is tested against are this far apart.
const SIZE_STEP: f64 = 0.02;

/// The post-window, as the rule reads it.
pub(crate) struct MissingWork<'a> {
    baseline: &'a Baseline,
    post: &'a Window,
    depth: u32,
    attacker: f64,
    alpha: f64,
    seconds: f64,
    shares: Count,
    /// Credits shares at the pace of the time that reports can have covered.
    stretch: f64,
    block_work: f64,
}

impl<'a> MissingWork<'a> {
    pub(crate) fn new(
        baseline: &'a Baseline,
        post: &'a Window,
        depth: u32,
        attacker: Probability,
    ) -> Self {
        let seconds = post.seconds().max(f64::MIN_POSITIVE.sqrt());
        let has_full_block = post.full_blocks(baseline.block_work) > 0;
        Self {
            baseline,
            post,
            depth,
            attacker: attacker.get(),
            alpha: baseline.estimator.level(),
            seconds,
            shares: post.shares(),
            stretch: seconds / post.covered_seconds(Channel::Reports),
            block_work: if has_full_block { post.blocks.unit() } else { baseline.block_work },
        }
    }

    pub(crate) fn assess(&self, basis: Basis) -> Assessment {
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
        let rate = &self.baseline.rate;
        let lost = PerChannel::from_fn(|channel| self.baseline.loss(channel, self.post)).largest();
        let by_blocks = 1.0 - self.most_by_blocks() / (rate.low * self.seconds);
        let least = self.attacker.max(by_blocks);
        let assumed = self.likeliest_threat(least, least.max(self.attacker + lost));
        let worst = self.worst();
        if (worst.risk, worst.missing) <= (assumed.risk, assumed.missing) { worst } else { assumed }
    }

    /// Returns the highest risk of an attacker with `least` to `most` of the hash power.
    ///
    /// A pool whose shares stop may still be mining in the open, and then the blocks keep their
    /// pace. So the risk of each size above `least` is weighed by how well it explains the blocks.
    fn likeliest_threat(&self, least: f64, most: f64) -> Assessment {
        let usual = self.baseline.rate.value;
        if most <= least || self.weight(most.min(0.5)) == 1.0 {
            return self.with_missing(most, usual);
        }
        // Each step is taken at its largest size and its highest weight. From a half on, the race
        // is lost anyway.
        let steps = (least / SIZE_STEP) as u32..(most.min(0.5) / SIZE_STEP).ceil() as u32;
        let weighed = steps.map(|step| {
            let found = self.with_missing(most.min(f64::from(step + 1) * SIZE_STEP), usual);
            Assessment { risk: found.risk * self.weight(f64::from(step) * SIZE_STEP), ..found }
        });
        let higher =
            |one: Assessment, other: Assessment| if other.risk >= one.risk { other } else { one };
        weighed.fold(self.with_missing(least, usual), higher)
    }

    /// Returns the weight of the risk that a share `gone` of the hash power has left.
    pub(crate) fn weight(&self, gone: f64) -> f64 {
        let Baseline { pre, rate, .. } = self.baseline;
        let seconds = pre.window.seconds();
        let before = pre.window.blocks.work.max(rate.value * seconds) / self.block_work;
        let after = self.post.blocks.work / self.block_work;
        weight_of_leaving((before, seconds), (after, self.seconds), gone)
    }

    fn estimate(&self) -> Assessment {
        let work = ProvenWork::in_window(self.post, &self.baseline.hiding);
        let merged = self.stretch_merged(self.post.merged.all.work);
        self.with_credit(work.total(self.stretch).max(merged), self.baseline.rate.value)
    }

    fn worst(&self) -> Assessment {
        let Baseline { read_rate, rate, .. } = self.baseline;
        let by_blocks = |part: f64| self.post.blocks.low(part * self.alpha);
        let by_shares = |part: f64| self.stretch * self.shares.low(part * self.alpha);
        let by_merged =
            |part: f64| self.stretch_merged(self.post.merged.all.low(part * self.alpha));
        // Any bound could be wrong, so they share the level. The one that matters gets most.
        // A maximum, since the same hashing may be in a report, on Rootstock and in a block.
        let credit = match read_rate.0.map(|shown| shown / rate.value).into() {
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

    /// Credits merged shares at the pace of the time that they can have covered.
    fn stretch_merged(&self, work: f64) -> f64 {
        self.seconds * (work / self.post.covered_seconds(Channel::Merged))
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
        let attacker = self.attacker.max(missing);
        Assessment {
            missing,
            credited: (1.0 - missing) * usual * self.seconds,
            risk: race(secret_blocks, self.depth, attacker),
        }
    }
}
