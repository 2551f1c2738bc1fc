//! Pools that really hash at an easy target, and sign real reports of it.

use std::time::Duration;

use hashbeat_verifier::{
    BlockId, Chain, Header, Interval, Link, Lowest, Network, Report, SecretKey, Stream, Target,
    UnixTime,
};
use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, Exp1};

use super::merge_mining::MergeMiners;
use crate::stand_in::RootstockBlock;

pub(super) type Random = rand::rngs::Xoshiro256PlusPlus;

/// One hash in 256 is a block, and every other one a weak share.
pub(super) const BITS: u32 = 0x2000_ffff;
const SECONDS_A_HASH: f64 = 600.0 / 256.0;
const REPORT_EVERY: Duration = Duration::from_secs(300);
/// The first pool is the one that attacks, where one does.
pub(super) const POWERS: [f64; 4] = [0.3, 0.2, 0.25, 0.25];

pub(super) fn network() -> Network {
    "regtest/128".parse().unwrap()
}

/// The same, where the difficulty gives the long-run hash rate.
pub(super) fn main_network() -> Network {
    "bitcoin/128".parse().unwrap()
}

pub(super) fn key(index: usize) -> SecretKey {
    SecretKey::from_seed(std::array::from_fn(|at| (index as u64 + 1).to_le_bytes()[at % 8]))
}

/// Hashes a header of its own once.
pub(super) fn hash(parent: BlockId, time: UnixTime, bits: u32, random: &mut Random) -> Header {
    let tail = [time.to_secs() as u32, bits, 0].map(u32::to_le_bytes);
    let root: [u8; 32] = random.random();
    let bytes = [&[0, 0, 0, 0x20][..], &parent.to_le_bytes(), &root, tail.as_flattened()].concat();
    Chain::Bitcoin.read(&bytes).unwrap()
}

/// Returns a block at regtest's own target, for a test that needs no reports.
pub(super) fn easy_block(parent: BlockId, time: UnixTime, random: &mut Random) -> Header {
    block(parent, time, 0x207f_ffff, random)
}

pub(super) fn block(parent: BlockId, time: UnixTime, bits: u32, random: &mut Random) -> Header {
    std::iter::repeat_with(|| hash(parent, time, bits, random)).find(Header::is_block).unwrap()
}

/// One key's chain of reports.
pub(super) struct Signer {
    pub(super) network: Network,
    key: SecretKey,
    last: Option<Report>,
}

impl Signer {
    pub(super) fn new(index: usize) -> Self {
        Self { network: network(), key: key(index), last: None }
    }

    /// Signs `shares`, which are on `parent` unless they are stale.
    pub(super) fn sign(
        &mut self,
        parent: BlockId,
        interval: Interval,
        mut shares: Vec<Header>,
    ) -> Vec<u8> {
        let stream = Stream { key: self.key.pool_key(), index: 0 };
        shares.sort_by_key(Header::id);
        let lowest = shares.iter().position(|share| share.parent() == parent);
        let on_parent = self.last.as_ref().filter(|last| last.parent == parent);
        let report = Report {
            network: self.network,
            stream,
            sequence: self.last.as_ref().map_or(1, |last| last.sequence + 1),
            interval,
            parent,
            link: on_parent.map_or(Link::first(parent, stream), Report::next_link),
            lowest: lowest
                .map_or(Lowest::Above(Target::MAX), |at| Lowest::Share(shares.remove(at), None)),
            weak_shares: shares,
        };
        self.last.insert(report).sign(&self.key)
    }
}

/// A block, with the round that led to it.
#[derive(Debug, Clone)]
pub(super) struct Mined {
    pub(super) header: Header,
    pub(super) time: UnixTime,
    pub(super) finder: usize,
    /// For each pool, how many weak shares it reported, the block among them. `None` if it does not.
    pub(super) reported: Vec<Option<u64>>,
    pub(super) reports: Vec<Vec<u8>>,
    pub(super) rootstock: Vec<RootstockBlock>,
}

pub(super) struct Miners {
    random: Random,
    signers: Vec<Signer>,
    /// Each pool's part of the usual hash power that is on the public chain.
    pub(super) powers: [f64; 4],
    /// How many of the pools report, from the first on.
    pub(super) reporting: usize,
    pub(super) merging: MergeMiners,
    /// The part of its shares, blocks aside, that the first pool leaves out of its reports.
    pub(super) hidden: f64,
    /// Added to each timestamp, in seconds.
    pub(super) skew: i64,
    pub(super) tip: Header,
    pub(super) now: UnixTime,
}

impl Miners {
    /// Starts a chain at its first block.
    pub(super) fn new(seed: u64, reporting: usize) -> Self {
        let (mut random, now) = (Random::seed_from_u64(seed), UnixTime::from_secs(1_800_000_000));
        let tip = block(BlockId::from_bytes([0; 32]), now, BITS, &mut random);
        let signers = (0..POWERS.len()).map(Signer::new).collect();
        Self {
            random,
            signers,
            powers: POWERS,
            reporting,
            merging: MergeMiners::default(),
            hidden: 0.0,
            skew: 0,
            tip,
            now,
        }
    }

    /// Moves them to the [`main_network`].
    pub(super) fn on_main_network(mut self) -> Self {
        self.signers.iter_mut().for_each(|signer| signer.network = main_network());
        self
    }

    pub(super) fn network(&self) -> Network {
        self.signers[0].network
    }

    /// Hashes on the tip until one of the pools finds a block.
    pub(super) fn mine(&mut self) -> Mined {
        let (parent, start) = (self.tip.id(), self.now);
        let mut shares: Vec<(usize, UnixTime, Header)> = Vec::new();
        while shares.last().is_none_or(|(.., header)| !header.is_block()) {
            let pool = self.next_to_hash();
            let stamp = UnixTime::from_secs(self.now.to_secs().saturating_add_signed(self.skew));
            let header = hash(parent, stamp, BITS, &mut self.random);
            let header = self.merging.commit(pool, header, &mut self.random);
            let may_hide = pool == 0 && self.hidden > 0.0 && !header.is_block();
            if network().is_weak(&header) && !(may_hide && self.random.random_bool(self.hidden)) {
                shares.push((pool, self.now, header));
            }
        }
        let mut reports = Vec::new();
        let starts = std::iter::successors(Some(start), |start| Some(*start + REPORT_EVERY));
        for start in starts.take_while(|start| *start < self.now) {
            let end = self.now.min(start + REPORT_EVERY);
            for (pool, signer) in self.signers.iter_mut().enumerate().take(self.reporting) {
                let own =
                    shares.iter().filter(|(by, at, _)| *by == pool && start < *at && *at <= end);
                let own = own.map(|(.., header)| header.clone()).collect();
                reports.push(signer.sign(parent, Interval { start, end }, own));
            }
        }
        let count = |pool: usize| shares.iter().filter(|(by, ..)| *by == pool).count() as u64;
        let reported =
            (0..POWERS.len()).map(|pool| (pool < self.reporting).then(|| count(pool))).collect();
        let (finder, time, header) = shares.pop().unwrap();
        self.tip = header.clone();
        let rootstock = std::mem::take(&mut self.merging.published);
        Mined { header, time, finder, reported, reports, rootstock }
    }

    pub(super) fn mine_many(&mut self, count: usize) -> Vec<Mined> {
        (0..count).map(|_| self.mine()).collect()
    }

    /// Lets the time to the next hash pass, and returns whose it is.
    fn next_to_hash(&mut self) -> usize {
        let total: f64 = self.powers.iter().sum();
        let wait: f64 = Exp1.sample(&mut self.random);
        self.now = self.now + Duration::from_secs_f64(0.001 + wait * SECONDS_A_HASH / total);
        let mut draw = total * self.random.random::<f64>();
        let is_drawn = |power: &f64| {
            draw -= power;
            draw < 0.0
        };
        self.powers.iter().position(is_drawn).unwrap_or(0)
    }
}
