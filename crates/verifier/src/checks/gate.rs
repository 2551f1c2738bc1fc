//! The relay rules: which reports a node keeps and passes on.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use super::verify::{counted, placed_shares};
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
/// Bounds memory on test networks, where shares cost nothing.
const MAX_REPORTS_PER_PARENT: usize = 100_000;
/// The size of each of the two queues of reports that wait for their parent.
const MAX_WAITING: usize = 256;

/// Whether a report was announced as new, synced from history or read from disk.
///
/// It decides how many blocks behind the tip the report may be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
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
#[non_exhaustive]
pub struct Admitted {
    /// The report.
    pub report: VerifiedReport,
    /// What the [`Ledger`] found against it. Its weak shares prove themselves all the same,
    /// and other nodes need it as evidence.
    pub fault: Option<VerifyError>,
    /// The report that took its slot first, if it is a second report for one slot.
    pub rival: Option<MessageId>,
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
    /// Reports that wait for their parent: from known keys, and from strangers.
    waiting: [VecDeque<SignedReport>; 2],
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
        }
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
        let report = Report::decode(bytes, self.network)?;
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
            self.hold(SignedReport::check_decoded(report, bytes, id)?);
            return Err(VerifyError::UnknownParent { parent });
        }
        let shares = placed_shares(&report, chain, route.max_age())?;
        let is_new = |share: &&Header| !self.ledger.has_header(share);
        let new_shares = counted(&report, &shares).filter(is_new).count() as u32;
        let is_paid_for = new_shares > 0 || self.has_standing(key, parent) || route == Route::Store;
        if !is_paid_for || self.ledger.reports_on(parent) >= MAX_REPORTS_PER_PARENT {
            return Err(match report.headers().find(|header| self.ledger.has_header(header)) {
                Some(header) => VerifyError::HeaderReused { header: header.id() },
                None => VerifyError::NoAllowance,
            });
        }
        // Stale shares stay good for as long by either route, so that all nodes count the same.
        let report = SignedReport::check_decoded(report, bytes, id)?
            .verify(chain, Route::CatchUp.max_age())?;
        self.charge(key, parent, new_shares);
        let rival = self.ledger.holder_of_slot(report.report());
        let fault = self.ledger.record_with(report.signed(), |block| is_kept(chain, block)).err();
        Ok(Admitted { report, fault, rival })
    }

    /// Takes note of new blocks: forgets what is too old, and admits what waited for them.
    pub fn advance(&mut self, chain: &impl ChainView, now: UnixTime) -> Vec<Admitted> {
        self.ledger.retain(|block| is_kept(chain, block));
        self.listed_reports.retain(|(parent, _), _| is_kept(chain, *parent));
        self.allowances.retain(|_, allowance| is_kept(chain, allowance.earned_on));

        let mut ready = Vec::new();
        for queue in &mut self.waiting {
            let is_ready = |signed: &SignedReport| chain.age(signed.report().parent).is_some();
            let (known, unknown): (VecDeque<_>, _) = queue.drain(..).partition(is_ready);
            ready.extend(known);
            *queue = unknown;
        }
        ready
            .iter()
            .filter_map(|signed| self.admit(signed.as_bytes(), Route::CatchUp, chain, now).ok())
            .collect()
    }

    /// Tells whether `key` is listed, or has earned an allowance.
    fn knows(&self, key: PoolKey) -> bool {
        self.listed.contains(&key) || self.allowances.contains_key(&key)
    }

    fn has_standing(&self, key: PoolKey, parent: BlockId) -> bool {
        if self.listed.contains(&key) {
            let used = self.listed_reports.get(&(parent, key));
            return used.is_none_or(|used| *used < LISTED_REPORTS_PER_PARENT);
        }
        self.ledger.reports_on(parent) < CROWDED
            && self.allowances.get(&key).is_some_and(|allowance| allowance.reports > 0)
    }

    fn charge(&mut self, key: PoolKey, parent: BlockId, new_shares: u32) {
        if self.listed.contains(&key) {
            *self.listed_reports.entry((parent, key)).or_default() += u32::from(new_shares == 0);
        } else if new_shares > 0 {
            let saved = self.allowances.get(&key).map_or(0, |allowance| allowance.reports);
            let reports = (saved + new_shares * REPORTS_PER_SHARE).min(MAX_ALLOWANCE);
            self.allowances.insert(key, Allowance { reports, earned_on: parent });
        } else if let Some(allowance) = self.allowances.get_mut(&key) {
            allowance.reports = allowance.reports.saturating_sub(1);
        }
    }

    /// Strangers have a queue of their own, so that fresh keys cannot push a pool's report out.
    fn hold(&mut self, signed: SignedReport) {
        let is_stranger = !self.knows(signed.report().stream.key);
        let queue = &mut self.waiting[usize::from(is_stranger)];
        if queue.iter().all(|waiting| waiting.id() != signed.id()) {
            if queue.len() == MAX_WAITING {
                queue.pop_front();
            }
            queue.push_back(signed);
        }
    }
}

fn is_kept(chain: &impl ChainView, block: BlockId) -> bool {
    chain.age(block).is_some_and(|age| age <= Route::CatchUp.max_age())
}
