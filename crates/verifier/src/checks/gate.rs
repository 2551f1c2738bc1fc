//! The relay rules: which reports a node keeps and passes on.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::verify::{check_parent, counted, fits_chain, placed_shares};
use super::waiting::WaitingQueue;
use crate::primitives::key::KeyCache;
use crate::{
    BlockId, ChainView, Header, Ledger, MessageId, Network, PoolKey, Report, SignedReport,
    UnixTime, VerifiedReport, VerifyError,
};

/// How far ahead of this node's clock an interval may end.
/// It is longer than the error at which a subscriber calls its own clock wrong.
const CLOCK_SLACK: Duration = Duration::from_secs(900);
/// Reports without a new share that each new share pays for.
const REPORTS_PER_SHARE: u32 = 16;
const MAX_ALLOWANCE: u32 = 1024;
/// Reports without a new share that a listed key may send on one parent.
const LISTED_REPORTS_PER_PARENT: u32 = 4096;
/// Past this many reports on one parent, allowances no longer count.
const CROWDED: usize = 20_000;
/// Bounds memory on test networks, where shares cost nothing. A parent with this many reports
/// takes only those with a new share on a block that has fewer shares than this.
const FULL: usize = 100_000;

/// Whether a report was announced as new, synced from history or read from disk.
///
/// It decides how many blocks behind the tip the report may be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// Pushed by a peer as news.
    Gossip,
    /// Fetched from a peer's or a feed's history.
    CatchUp,
    /// Read back from this node's own store.
    Store,
}

impl Route {
    /// Returns how many blocks behind the tip a report's parent may be.
    pub const fn max_age(self) -> u32 {
        match self {
            Self::Gossip => 6,
            Self::CatchUp | Self::Store => 200,
        }
    }
}

/// A report that the node should keep and pass on.
#[derive(Debug, Clone)]
pub struct Admitted {
    /// The report.
    pub report: VerifiedReport,
    /// What the [`Ledger`] found against it. Its weak shares prove themselves all the same,
    /// and other nodes need it as evidence.
    pub fault: Option<VerifyError>,
    /// The report that took its slot first, if it is a second report for one slot.
    pub rival: Option<MessageId>,
}

/// A report with its bytes. Decoding hashes its headers, which on some chains is too slow to do
/// while a [`Gate`] is locked.
#[derive(Debug)]
pub struct Decoded<'a> {
    report: Report,
    bytes: &'a [u8],
}

impl<'a> Decoded<'a> {
    /// Decodes a report of a network.
    ///
    /// # Errors
    /// If the bytes are no such report.
    pub fn new(bytes: &'a [u8], network: Network) -> Result<Self, VerifyError> {
        Ok(Self { report: Report::decode(bytes, network)?, bytes })
    }
}

/// What an unlisted key has earned.
#[derive(Debug)]
struct Allowance {
    reports: u32,
    earned_on: BlockId,
}

/// A node's relay policy for reports, as mempool acceptance is for transactions.
///
/// It runs every check on incoming reports, the cheap ones first.
#[derive(Debug)]
pub struct Gate {
    network: Network,
    topic: String,
    ledger: Ledger,
    listed: HashSet<PoolKey>,
    listed_reports: HashMap<(BlockId, PoolKey), u32>,
    allowances: HashMap<PoolKey, Allowance>,
    /// Reports that wait for their parent: of listed keys, of keys with an allowance, and of
    /// strangers. So fresh keys cannot push out even a pool's report that has no share.
    waiting: [WaitingQueue; 3],
    keys: KeyCache,
    /// Always [`FULL`], except in tests.
    full: usize,
}

impl Gate {
    /// Makes a gate that needs no proof of work from the `listed` keys.
    pub fn new(network: Network, listed: impl IntoIterator<Item = PoolKey>) -> Self {
        Self {
            network,
            topic: network.topic(),
            ledger: Ledger::default(),
            listed: listed.into_iter().collect(),
            listed_reports: HashMap::new(),
            allowances: HashMap::new(),
            waiting: Default::default(),
            keys: KeyCache::default(),
            full: FULL,
        }
    }

    /// Replaces the listed keys.
    pub fn set_listed(&mut self, listed: impl IntoIterator<Item = PoolKey>) {
        self.listed = listed.into_iter().collect();
    }

    /// Checks an encoded report, and remembers it if it passes.
    ///
    /// One whose parent is unknown is refused for now, and waits for [`Gate::advance`].
    ///
    /// # Errors
    /// With the first check that fails.
    pub fn admit(
        &mut self,
        bytes: &[u8],
        route: Route,
        chain: &impl ChainView,
        now: UnixTime,
    ) -> Result<Admitted, VerifyError> {
        self.admit_decoded(Decoded::new(bytes, self.network)?, route, chain, now)
    }

    /// Like [`Gate::admit`], for a report whose headers have been hashed already.
    ///
    /// # Errors
    /// With the first check that fails.
    pub fn admit_decoded(
        &mut self,
        Decoded { report, bytes }: Decoded<'_>,
        route: Route,
        chain: &impl ChainView,
        now: UnixTime,
    ) -> Result<Admitted, VerifyError> {
        // One that was decoded for another network is refused as its bytes would be.
        let report = if report.network == self.network {
            report
        } else {
            Report::decode(bytes, self.network)?
        };
        let id = MessageId::new(&self.topic, bytes);
        let parent = report.parent;
        let key = report.stream.key;
        if self.ledger.has_message(parent, id) {
            return Err(VerifyError::Duplicate);
        }
        let ahead = report.interval.end.since(now);
        if ahead > CLOCK_SLACK && route != Route::Store {
            return Err(VerifyError::FromTheFuture { seconds: ahead.as_secs() });
        }
        if chain.age(parent).is_none() && route != Route::Store {
            let signed = SignedReport::check_decoded(report, bytes, id, &mut self.keys)?;
            self.hold(signed, chain, now);
            return Err(VerifyError::UnknownParent { parent });
        }
        check_parent(&report, chain, route.max_age())?;
        // Stale shares stay good for as long by either route, so that all nodes count the same.
        let shares = placed_shares(&report, chain, Route::CatchUp.max_age());
        let is_full = self.ledger.reports_on(parent) >= self.full;
        let pays = |share: &&Header| {
            !self.ledger.has_header(share)
                && (share.parent() == parent || chain.age(share.parent()) <= Some(route.max_age()))
                && !(is_full && self.ledger.shares_on(share.parent()) >= self.full)
        };
        // A known block is public. It pays for the one report that brings it, and earns nothing.
        let earned = counted(&report, &shares)
            .filter(pays)
            .map(|share| u32::from(!share.is_block() || chain.age(share.id()).is_none()))
            .reduce(|sum, one| sum + one);
        if earned.is_none() && route != Route::Store && (is_full || !self.has_standing(key, parent))
        {
            return Err(match report.headers().find(|header| self.ledger.has_header(header)) {
                Some(header) => VerifyError::HeaderReused { header: header.id() },
                None => VerifyError::NoAllowance,
            });
        }
        let report =
            SignedReport::check_decoded(report, bytes, id, &mut self.keys)?.with_shares(shares);
        match earned {
            Some(shares) => self.credit(key, parent, shares),
            None => self.charge(key, parent),
        }
        let rival = self.ledger.holder_of_slot(report.report());
        let lowest_unless_weak = report.report().header().filter(|one| !self.network.is_weak(one));
        let headers = lowest_unless_weak.into_iter().chain(report.shares());
        let fault = self.ledger.record_with(report.signed(), headers).err();
        Ok(Admitted { report, fault, rival })
    }

    /// Takes note of new blocks: forgets what is too old, and admits what waited for them.
    pub fn advance(&mut self, chain: &impl ChainView, now: UnixTime) -> Vec<Admitted> {
        self.ledger.retain(|block| is_kept(chain, block));
        self.listed_reports.retain(|(parent, _), _| is_kept(chain, *parent));
        self.allowances.retain(|_, allowance| is_kept(chain, allowance.earned_on));

        let is_known = |block| chain.age(block).is_some();
        let ready: Vec<SignedReport> =
            self.waiting.iter_mut().flat_map(|queue| queue.take_ready(is_known, now)).collect();
        ready
            .iter()
            .filter_map(|signed| self.admit(signed.as_bytes(), Route::CatchUp, chain, now).ok())
            .collect()
    }

    fn has_standing(&self, key: PoolKey, parent: BlockId) -> bool {
        if self.listed.contains(&key) {
            let used = self.listed_reports.get(&(parent, key));
            return used.is_none_or(|used| *used < LISTED_REPORTS_PER_PARENT);
        }
        self.ledger.reports_on(parent) < CROWDED
            && self.allowances.get(&key).is_some_and(|allowance| allowance.reports > 0)
    }

    /// Adds what a report's new shares earn to an unlisted key's allowance.
    fn credit(&mut self, key: PoolKey, parent: BlockId, shares: u32) {
        if shares > 0 && !self.listed.contains(&key) {
            let saved = self.allowances.get(&key).map_or(0, |allowance| allowance.reports);
            let reports = (saved + shares * REPORTS_PER_SHARE).min(MAX_ALLOWANCE);
            self.allowances.insert(key, Allowance { reports, earned_on: parent });
        }
    }

    /// Counts a report without a new share against its key.
    fn charge(&mut self, key: PoolKey, parent: BlockId) {
        if self.listed.contains(&key) {
            *self.listed_reports.entry((parent, key)).or_default() += 1;
        } else if let Some(allowance) = self.allowances.get_mut(&key) {
            allowance.reports = allowance.reports.saturating_sub(1);
        }
    }

    fn hold(&mut self, signed: SignedReport, chain: &impl ChainView, now: UnixTime) {
        let key = signed.report().stream.key;
        let [listed, proven, strangers] = &mut self.waiting;
        let queue = if self.listed.contains(&key) {
            listed
        } else if self.allowances.contains_key(&key) {
            proven
        } else {
            strangers
        };
        let would_count = |share: &Header| {
            !self.ledger.has_header(share) && fits_chain(share, chain, Route::CatchUp.max_age())
        };
        queue.hold(signed, would_count, now);
    }
}

fn is_kept(chain: &impl ChainView, block: BlockId) -> bool {
    chain.age(block).is_some_and(|age| age <= Route::CatchUp.max_age())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Chain, Interval, Link, Lowest, SecretKey, Stream, Target};

    struct TwoBlocks;

    impl ChainView for TwoBlocks {
        fn age(&self, block: BlockId) -> Option<u32> {
            [[1; 32], [2; 32]].contains(&block.0).then_some(0)
        }

        fn allows_target(&self, _: &Header) -> bool {
            true
        }
    }

    /// Returns a fresh key's report on block `parent`, with one share on block `mined_on`.
    fn report(seed: u8, parent: u8, mined_on: u8) -> Vec<u8> {
        let mut header = [mined_on; 80];
        header[72..].copy_from_slice(&[0xff, 0xff, 0x7f, 0x20, seed, 0, 0, 0]);
        let key = SecretKey::from_seed([seed; 32]);
        let start = UnixTime::default();
        let report = Report {
            network: Network::REGTEST,
            stream: Stream { key: key.pool_key(), index: 0 },
            sequence: 1,
            interval: Interval { start, end: start + Duration::from_secs(1) },
            parent: BlockId([parent; 32]),
            lowest: Lowest::Above(Target::MAX),
            link: Link([0; 32]),
            weak_shares: vec![Chain::Bitcoin.read(&header).unwrap()],
        };
        report.sign(&key)
    }

    #[test]
    fn a_parent_that_is_filled_with_other_blocks_shares_still_takes_its_own() {
        let mut gate = Gate { full: 4, ..Gate::new(Network::REGTEST, []) };
        let mut admitted = |seeds: std::ops::Range<u8>, mined_on| {
            let reports = seeds.map(|seed| report(seed, 1, mined_on));
            reports
                .filter(|bytes| {
                    gate.admit(bytes, Route::Gossip, &TwoBlocks, UnixTime::default()).is_ok()
                })
                .count()
        };
        assert_eq!(admitted(0..10, 2), 4);
        assert_eq!(admitted(10..20, 1), 4);
    }
}
