//! A window: the sum of what happened over a run of blocks. Every estimator reads one.

use derive_more::{Add, AddAssign};
use hashbeat_verifier::{Level, PoolKey};
use serde::{Deserialize, Serialize};

use crate::channel::{Channel, PerChannel};
use crate::stats::Count;
use crate::stats::consistency::{self, Luck};
use crate::stats::min_hash::Minima;

/// A block counts towards depth if it has at least this part of the heaviest block's work.
/// No retarget goes so far, but a test network's minimum-difficulty block does.
pub(crate) const FULL_BLOCK: f64 = 1.0 / 16.0;

/// A key, and whether the merchant's pool list vouched for it when it signed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Signer {
    pub(crate) key: PoolKey,
    pub(crate) listed: bool,
}

/// What one signer's reports add up to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) signer: Signer,
    pub(crate) reports: u64,
    /// The weak shares, each counted for one signer only.
    pub(crate) shares: Count,
    /// Those of them that are blocks, at a block's work.
    pub(crate) blocks: Count,
    pub(crate) expected_blocks: f64,
    /// The lowest hashes of each stream.
    pub(crate) streams: Vec<(u8, Minima)>,
    /// The weakest level among those lowest hashes.
    pub(crate) level: Option<Level>,
    /// When its latest interval ended, in milliseconds since 1970.
    pub(crate) latest_end_ms: u64,
}

impl Tally {
    pub(crate) fn new(signer: Signer) -> Self {
        Self {
            signer,
            reports: 0,
            shares: Count::default(),
            blocks: Count::default(),
            expected_blocks: 0.0,
            streams: Vec::new(),
            level: None,
            latest_end_ms: 0,
        }
    }

    pub(crate) fn add_minima(&mut self, stream: u8, minima: Minima) {
        match self.streams.iter_mut().find(|(index, _)| *index == stream) {
            Some((_, sum)) => *sum += minima,
            None => {
                self.streams.reserve_exact(1);
                self.streams.push((stream, minima));
            }
        }
    }

    pub(crate) fn add_level(&mut self, level: Option<Level>) {
        self.level = self.level.into_iter().chain(level).min();
    }

    pub(crate) fn luck(&self) -> Luck {
        Luck {
            shares: self.shares.headers,
            blocks: self.blocks.headers,
            expected_blocks: self.expected_blocks,
        }
    }

    /// Returns the shares that count as its work.
    ///
    /// Anybody can sign a block's public header, so an unlisted key's blocks are left out. What
    /// is then left for all unlisted keys together is the same however they sign it.
    pub(crate) fn proven_shares(&self) -> Count {
        if self.signer.listed {
            return self.shares;
        }
        self.shares.without(self.blocks, self.expected_blocks / self.shares.headers as f64)
    }

    /// Tells whether it took a listed key or work to make.
    pub(crate) fn is_evidence(&self) -> bool {
        self.signer.listed || self.shares.headers > self.blocks.headers
    }

    /// Finds `signer` in a sorted list, adding it if need be.
    pub(crate) fn of(tallies: &mut Vec<Self>, signer: Signer) -> &mut Self {
        let found = tallies.binary_search_by(|tally| tally.signer.cmp(&signer));
        let index = found.unwrap_or_else(|index| {
            tallies.insert(index, Self::new(signer));
            index
        });
        &mut tallies[index]
    }
}

/// Merge-mined shares. No key signs them, and the same hashing may be in a pool's reports too.
#[derive(Debug, Clone, Copy, Default, PartialEq, Add, AddAssign, Serialize, Deserialize)]
pub(crate) struct Merged {
    /// Rootstock's blocks and uncles.
    pub(crate) all: Count,
    /// Its blocks alone.
    pub(crate) main: Count,
    /// The uncles that an endpoint without the uncle calls could not give.
    pub(crate) unread_uncles: u64,
}

/// A block, on the chain or stale.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Found {
    /// What its target is worth, in hashes.
    pub(crate) work: f64,
    /// Its hash over its target.
    pub(crate) luck: f64,
    /// Whose report holds it.
    pub(crate) reported_by: Option<Signer>,
    /// Which named miner made it, by its coinbase or a label.
    pub(crate) miner: Option<u32>,
    pub(crate) is_stale: bool,
}

impl Found {
    /// Returns the listed key whose report holds it.
    pub(crate) fn listed_signer(&self) -> Option<Signer> {
        self.reported_by.filter(|signer| signer.listed)
    }

    /// Tells whether no listed key's report holds it.
    pub(crate) fn is_silent(&self) -> bool {
        self.listed_signer().is_none()
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Window {
    /// The earliest and latest time in it, in seconds. Timestamps need not be in order.
    span: Option<(f64, f64)>,
    /// The seconds at its end whose shares cannot have come yet.
    pub(crate) in_flight: PerChannel<f64>,
    /// Whether it ends at a moment of our choosing, and not on a block.
    pub(crate) is_open: bool,
    /// The blocks on the chain, whoever made them.
    pub(crate) length: u32,
    /// The work of the newest block, and of the heaviest.
    pub(crate) newest_work: f64,
    pub(crate) heaviest_work: f64,
    lightest_work: Option<f64>,
    pub(crate) found: Vec<Found>,
    pub(crate) blocks: Count,
    pub(crate) silent: Count,
    /// Sorted by signer.
    pub(crate) tallies: Vec<Tally>,
    pub(crate) merged: Merged,
    /// Whether it holds only some of the miners.
    pub(crate) is_partial: bool,
}

impl Window {
    pub(crate) fn add_time(&mut self, seconds: f64) {
        let (first, last) = self.span.unwrap_or((seconds, seconds));
        self.span = Some((first.min(seconds), last.max(seconds)));
    }

    pub(crate) fn set_span(&mut self, start: f64, end: f64) {
        self.span = Some((start, end));
    }

    /// Moves its end, and never its start.
    pub(crate) fn extend_to(&mut self, seconds: f64) {
        let (first, last) = self.span.unwrap_or((seconds, seconds));
        self.span = Some((first, last.max(seconds)));
    }

    /// Returns it with the rounds that came just `before` it.
    pub(crate) fn with(&self, before: &Self) -> Self {
        let mut longer = self.clone();
        if let Some((start, _)) = before.span {
            let (own, end) = self.span.unwrap_or((start, start));
            longer.set_span(own.min(start), end);
        }
        longer.add_tallies(&before.tallies);
        longer.merged += before.merged;
        for block in &before.found {
            longer.add_block(*block);
        }
        Self { newest_work: self.newest_work, ..longer }
    }

    pub(crate) fn add_block(&mut self, block: Found) {
        if !block.is_stale {
            self.length += 1;
            self.newest_work = block.work;
            self.heaviest_work = self.heaviest_work.max(block.work);
            self.lightest_work =
                Some(self.lightest_work.map_or(block.work, |work| work.min(block.work)));
        }
        self.count(block);
    }

    fn count(&mut self, block: Found) {
        self.blocks += Count::of(1, block.work);
        if block.is_silent() {
            self.silent += Count::of(1, block.work);
        }
        self.found.push(block);
    }

    pub(crate) fn add_tallies(&mut self, tallies: &[Tally]) {
        for tally in tallies {
            let sum = Tally::of(&mut self.tallies, tally.signer);
            sum.reports += tally.reports;
            sum.shares += tally.shares;
            sum.blocks += tally.blocks;
            sum.expected_blocks += tally.expected_blocks;
            sum.add_level(tally.level);
            sum.latest_end_ms = sum.latest_end_ms.max(tally.latest_end_ms);
            for (stream, minima) in &tally.streams {
                sum.add_minima(*stream, *minima);
            }
        }
    }

    /// Returns it as it would be after some `blocks` more in so many `seconds`, of which the `silent`
    /// ones are in no report, and with some more `shares`.
    pub(crate) fn continued(
        &self,
        seconds: f64,
        [blocks, silent]: [Count; 2],
        shares: PerChannel<Count>,
    ) -> Self {
        let mut later = self.clone();
        later.extend_to(self.end() + seconds);
        later.length += blocks.headers as u32;
        later.blocks += blocks;
        later.silent += silent;
        let anybody = Signer { key: PoolKey::from_bytes([0; 32]), listed: true };
        Tally::of(&mut later.tallies, anybody).shares += shares[Channel::Reports];
        later.merged.all += shares[Channel::Merged];
        later.merged.main += shares[Channel::Merged];
        later
    }

    /// Returns the same span of time with only some miners in it.
    pub(crate) fn select(
        &self,
        has_signer: impl Fn(Signer) -> bool,
        mut has_block: impl FnMut(&Found) -> bool,
    ) -> Self {
        let tallies =
            self.tallies.iter().filter(|tally| has_signer(tally.signer)).cloned().collect();
        let mut part = Self {
            found: Vec::new(),
            blocks: Count::default(),
            silent: Count::default(),
            tallies,
            is_partial: true,
            ..*self
        };
        for block in self.found.iter().filter(|block| has_block(block)) {
            part.count(*block);
        }
        part
    }

    /// Returns the window as it would be had nothing come by some channels.
    pub(crate) fn without(mut self, channels: PerChannel<bool>) -> Self {
        if channels[Channel::Reports] {
            self.found.iter_mut().for_each(|block| block.reported_by = None);
            (self.silent, self.tallies) = (self.blocks, Vec::new());
        }
        if channels[Channel::Merged] {
            self.merged = Merged::default();
        }
        self
    }

    pub(crate) fn seconds(&self) -> f64 {
        self.span.map_or(0.0, |(first, last)| last - first)
    }

    pub(crate) fn end(&self) -> f64 {
        self.span.map_or(0.0, |(_, last)| last)
    }

    /// Returns the seconds that a channel's shares can have covered, which is never 0.
    pub(crate) fn covered_seconds(&self, channel: Channel) -> f64 {
        let seconds = self.seconds().max(f64::MIN_POSITIVE.sqrt());
        seconds - self.in_flight[channel].min(seconds / 2.0)
    }

    /// Returns the shares that count as work.
    pub(crate) fn shares(&self) -> Count {
        self.tallies.iter().map(Tally::proven_shares).sum()
    }

    pub(crate) fn has_reports(&self) -> bool {
        self.tallies.iter().any(Tally::is_evidence)
    }

    /// Returns how many of its chain's blocks have a real block's work, beside one of `usual` work.
    pub(crate) fn full_blocks(&self, usual: f64) -> u32 {
        let least = FULL_BLOCK * usual.max(self.heaviest_work);
        if self.lightest_work.is_none_or(|work| work >= least) {
            return self.length;
        }
        self.found.iter().filter(|block| !block.is_stale && block.work >= least).count() as u32
    }

    /// Returns the listed signers that fail the consistency check by hiding shares. Others are not
    /// checked: a stranger could make any of them look lucky or unlucky.
    pub(crate) fn hiding_shares(&self) -> Vec<Signer> {
        let listed = self.tallies.iter().filter(|tally| tally.signer.listed);
        consistency::hiding_shares(listed.map(|tally| (tally.signer, tally.luck())))
    }
}
