//! The false evidence that attackers report.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use hashbeat_verifier::{Interval, Level, Link, UnixTime};
use rand::RngExt;

use super::strategy::{SPLIT_KEYS, Strategy};
use super::world::{RATE, Random, SPACING, World, exponential};
use crate::Method;
use crate::evidence::block_reports::{BlockReports, Claim, Slot, WeakShare};
use crate::window::Tally;

/// The part of the time that [`Strategy::SplitKeys`] must work to appear at its whole rate.
pub(super) const SPLIT_DUTY: f64 = 0.48;

/// A lowest hash that one of the attacker's keys claims for an interval.
pub(super) struct FalseMinimum {
    pub(super) key: usize,
    /// As a fraction of the hash space.
    pub(super) hash: f64,
    pub(super) seconds: f64,
}

impl FalseMinimum {
    fn new(hash: f64, seconds: f64) -> Self {
        Self { key: 0, hash, seconds }
    }
}

/// Returns what an attacker of `rate` hashes a second claims for intervals of these `lengths`.
pub(super) fn minima(
    strategy: Strategy,
    random: &mut Random,
    rate: f64,
    lengths: &[f64],
) -> Vec<FalseMinimum> {
    match strategy {
        Strategy::StopEarly => stop_early(random, rate, lengths),
        Strategy::SecondLowest => second_lowest(random, rate, lengths),
        Strategy::MineAhead => mine_ahead(random, rate, lengths),
        Strategy::SplitKeys => split_keys(random, rate, lengths),
        Strategy::LieIntervals => lie_intervals(random, rate, lengths),
        _ => Vec::new(),
    }
}

fn stop_early(random: &mut Random, rate: f64, lengths: &[f64]) -> Vec<FalseMinimum> {
    let claim = |length: &f64| {
        let usual = 1.0 / (rate * length);
        let waited = exponential(random);
        let luck = if waited < 1.0 { random.random() } else { waited };
        FalseMinimum::new(usual * luck, *length)
    };
    lengths.iter().map(claim).collect()
}

fn second_lowest(random: &mut Random, rate: f64, lengths: &[f64]) -> Vec<FalseMinimum> {
    let mut claims = Vec::new();
    for pair in lengths.chunks(2) {
        let hashes = lowest_hashes(random, 2, rate * pair.iter().sum::<f64>() / 2.0);
        for (hash, length) in hashes.into_iter().zip(pair) {
            claims.push(FalseMinimum::new(hash, *length));
        }
    }
    claims
}

fn mine_ahead(random: &mut Random, rate: f64, lengths: &[f64]) -> Vec<FalseMinimum> {
    let mut stock = BinaryHeap::new();
    let mut claims = Vec::new();
    for (index, length) in lengths.iter().enumerate() {
        let found = lowest_hashes(random, lengths.len() - index, rate * length / 2.0);
        stock.extend(found.into_iter().map(|hash| Reverse(hash.to_bits())));
        if let Some(Reverse(lowest)) = stock.pop() {
            claims.push(FalseMinimum::new(f64::from_bits(lowest), *length));
        }
    }
    claims
}

fn split_keys(random: &mut Random, rate: f64, lengths: &[f64]) -> Vec<FalseMinimum> {
    let mut claims = Vec::new();
    for &seconds in lengths {
        let hashes = lowest_hashes(random, SPLIT_KEYS, SPLIT_DUTY * rate * seconds);
        for (key, hash) in hashes.into_iter().enumerate() {
            claims.push(FalseMinimum { key, hash, seconds });
        }
    }
    claims
}

fn lie_intervals(random: &mut Random, rate: f64, lengths: &[f64]) -> Vec<FalseMinimum> {
    let claim = |length: &f64| {
        let luck = exponential(random);
        let stretch = if luck < 0.7 { 1.9 } else { 0.1 };
        FalseMinimum::new(luck / (rate * length / 2.0), length * stretch)
    };
    let mut claims: Vec<FalseMinimum> = lengths.iter().map(claim).collect();
    // The intervals must still tile the round.
    let scale = lengths.iter().sum::<f64>() / claims.iter().map(|claim| claim.seconds).sum::<f64>();
    for claim in &mut claims {
        claim.seconds *= scale;
    }
    claims
}

/// Returns the `count` lowest of so many `hashes`. The nth is the sum of n exponential steps.
fn lowest_hashes(random: &mut Random, count: usize, hashes: f64) -> Vec<f64> {
    let steps = (0..count).scan(0.0, |sum, _| {
        *sum += exponential(random);
        Some(*sum / hashes)
    });
    steps.collect()
}

/// Puts the victim's headers through the production counting twice, under the attacker's key first.
pub(super) fn steal_headers(
    world: &World,
    random: &mut Random,
    tallies: &mut Vec<Tally>,
    seconds: f64,
) {
    let victim = world.miners[1];
    let Some(index) = tallies.iter().position(|tally| Some(tally.signer) == victim.signer) else {
        return;
    };
    let Tally { signer, shares, blocks, .. } = tallies.remove(index);
    let share = |fingerprint: u64| WeakShare {
        fingerprint,
        work: shares.unit(),
        block_work: RATE * SPACING,
        block: (fingerprint < blocks.headers).then_some(fingerprint),
    };
    let slots = match world.method {
        Method::MinHash => honest_slots(random, RATE * victim.power, world.intervals(seconds)),
        _ => Vec::new(),
    };
    let mut reports = BlockReports::default();
    let start = UnixTime::default();
    for signer in [world.attacker(), signer] {
        reports.add(Claim {
            signer,
            start,
            shares: (0..shares.headers).map(share).collect(),
            slot: None,
        });
        for slot in &slots {
            reports.add(Claim { signer, start, shares: [].into(), slot: Some(*slot) });
        }
    }
    tallies.extend_from_slice(&reports.totals().tallies);
}

fn honest_slots(random: &mut Random, rate: f64, lengths: impl Iterator<Item = f64>) -> Vec<Slot> {
    let link = Link::from_bytes([0; 32]);
    let mut end = UnixTime::default();
    let slot = |(length, sequence): (f64, u64)| {
        let start = end;
        end = start + Duration::from_secs_f64(length.max(0.001));
        Slot {
            stream: 0,
            sequence,
            interval: Interval { start, end },
            fraction: exponential(random) / (rate * length),
            lowest: Some((sequence, Level::Linked)),
            later_link: Some(link),
            next_link: link,
        }
    };
    lengths.zip(0..).map(slot).collect()
}
