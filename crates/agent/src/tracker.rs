//! Turns shares into reports: keeps the lowest hash and the weak shares, cuts intervals,
//! and chains their links. It has no clock and does no I/O.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use hashbeat_verifier::{
    BlockId, CoinbaseProof, Commitment, Header, Interval, Link, Lowest, Network, PowHash, Report,
    Stream, Target, UnixTime,
};

/// An interval is cut early at this many bytes of weak shares, so that its report fits.
const MAX_WEAK_BYTES: usize = 20_000;
const PARENTS_KEPT: usize = 64;
/// How many reported headers are remembered, in case a miner submits one again.
const REPORTED_KEPT: usize = 16_384;
/// Finished reports that may wait for the disk. Past this, the oldest is lost.
const FINISHED_KEPT: usize = 1024;
/// After this long without a job or a share, the parent is in doubt and reporting stops.
const IDLE_LIMIT: Duration = Duration::from_secs(600);

/// Builds a share's coinbase proof. It is called only for a share that might be the lowest.
pub(crate) type LazyProof<'a> = Option<&'a dyn Fn() -> CoinbaseProof>;

/// Where the stream's last report left off.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tail {
    pub(crate) parent: BlockId,
    pub(crate) next_link: Link,
    pub(crate) end: UnixTime,
}

impl Tail {
    pub(crate) fn of(report: &Report) -> Self {
        Self { parent: report.parent, next_link: report.next_link(), end: report.interval.end }
    }
}

/// The interval in progress.
#[derive(Debug)]
struct Open {
    parent: BlockId,
    link: Link,
    start: UnixTime,
    /// The lowest share whose coinbase commits to `link`.
    committed: Option<(Header, CoinbaseProof)>,
    /// The lowest share that was never meant to commit.
    plain: Option<Header>,
    /// The lowest hash on the parent, whatever its share committed to.
    lowest_seen: Option<PowHash>,
    weak: Vec<Header>,
    weak_bytes: usize,
    /// The parent of the latest stale share.
    stale_parent: Option<BlockId>,
}

#[derive(Debug)]
pub(crate) struct Tracker {
    network: Network,
    stream: Stream,
    interval: Duration,
    next_sequence: u64,
    tail: Option<Tail>,
    open: Option<Open>,
    /// Every parent seen lately, in the order first seen.
    parents: VecDeque<BlockId>,
    /// What an interval without a share reports.
    share_target: Option<Target>,
    last_activity: UnixTime,
    reported: HashSet<u64>,
    reported_order: VecDeque<u64>,
    finished: VecDeque<Report>,
}

impl Tracker {
    pub(crate) fn new(
        network: Network,
        stream: Stream,
        interval: Duration,
        next_sequence: u64,
        tail: Option<Tail>,
    ) -> Self {
        Self {
            network,
            stream,
            interval,
            next_sequence,
            tail,
            open: None,
            parents: VecDeque::new(),
            share_target: None,
            last_activity: UnixTime::default(),
            reported: HashSet::new(),
            reported_order: VecDeque::new(),
            finished: VecDeque::new(),
        }
    }

    /// Notes that the pool mines on `parent`. A parent not seen before cuts the interval.
    pub(crate) fn see_parent(&mut self, parent: BlockId, target: Option<Target>, now: UnixTime) {
        self.last_activity = now;
        if self.parent() != Some(parent) {
            let is_new = !self.parents.contains(&parent);
            if is_new {
                self.parents.push_back(parent);
                self.parents.drain(..self.parents.len().saturating_sub(PARENTS_KEPT));
            }
            if is_new || self.open.is_none() {
                self.close(now);
                self.begin(parent, now);
            }
        }
        self.share_target = target.or(self.share_target);
    }

    /// Takes a share. With a `proof`, it competes for the minimum only if it has the current link.
    pub(crate) fn add(
        &mut self,
        header: &Header,
        target: Option<Target>,
        proof: LazyProof<'_>,
        now: UnixTime,
    ) {
        // Where the pool does not say, its highest share is the best guess at its target.
        let guess = || self.share_target.max(Some(Target::from_bytes(*header.hash().as_bytes())));
        self.see_parent(header.parent(), target.or_else(guess), now);
        let Some(open) = &mut self.open else { return };
        let fingerprint = header.id().fingerprint();
        let is_fresh = || !self.reported.contains(&fingerprint);

        if header.parent() == open.parent {
            open.lowest_seen = open.lowest_seen.into_iter().chain([header.hash()]).min();
            let beats = |best: Option<&Header>| best.is_none_or(|best| header.hash() < best.hash());
            match proof {
                None if beats(open.plain.as_ref()) && is_fresh() => {
                    open.plain = Some(header.clone())
                }
                Some(proof) if beats(open.committed.as_ref().map(|(best, _)| best)) => {
                    let proof = proof();
                    let commitment = Commitment::new(open.parent, self.stream, open.link);
                    if commitment.level_in(&proof.coinbase).is_some()
                        && proof.proves(header)
                        && is_fresh()
                    {
                        open.committed = Some((header.clone(), proof));
                    }
                }
                _ => {}
            }
        } else {
            open.stale_parent = Some(header.parent());
        }

        if self.network.is_weak(header) && is_fresh() {
            open.weak_bytes += header.as_bytes().len();
            open.weak.push(header.clone());
            let is_full = open.weak_bytes >= MAX_WEAK_BYTES;
            self.remember(fingerprint);
            if is_full {
                self.cut(now);
            }
        }
    }

    /// Cuts the interval if its time is up.
    pub(crate) fn tick(&mut self, now: UnixTime) {
        if self.deadline().is_none_or(|deadline| now < deadline) {
            return;
        }
        if now.since(self.last_activity) > IDLE_LIMIT {
            self.close(now);
        } else {
            self.cut(now);
        }
    }

    /// Ends the interval without beginning another.
    pub(crate) fn close(&mut self, now: UnixTime) {
        let Some(open) = self.open.take() else { return };
        let end = now.max(open.start + Duration::from_millis(1));
        let lowest = match (open.committed, open.plain) {
            (Some((header, proof)), _) => Lowest::Share(header, Some(proof)),
            (None, Some(header)) => Lowest::Share(header, None),
            // Shares with an old link cannot be the lowest. But to say that none met the share
            // target would be false, and would make the pool's `min-hash` rate collapse.
            (None, None) => Lowest::Above(
                open.lowest_seen.map(just_under).or(self.share_target).unwrap_or(Target::MAX),
            ),
        };
        let mut report = Report {
            network: self.network,
            stream: self.stream,
            sequence: self.next_sequence,
            interval: Interval { start: open.start.max(end - Interval::MAX), end },
            parent: open.parent,
            lowest,
            link: open.link,
            weak_shares: open.weak,
        };
        if let Some(lowest) = report.header().map(Header::id) {
            report.weak_shares.retain(|share| share.id() != lowest);
            self.remember(lowest.fingerprint());
        }
        report.weak_shares.sort_unstable_by_key(Header::id);
        self.next_sequence += 1;
        self.tail = Some(Tail::of(&report));
        self.finished.push_back(report);
        self.finished.drain(..self.finished.len().saturating_sub(FINISHED_KEPT));
    }

    /// Returns the parent of the interval in progress.
    pub(crate) fn parent(&self) -> Option<BlockId> {
        self.open.as_ref().map(|open| open.parent)
    }

    /// Returns when the interval in progress is due to end.
    pub(crate) fn deadline(&self) -> Option<UnixTime> {
        self.open.as_ref().map(|open| open.start + self.interval)
    }

    /// Returns what work on `parent` should commit to from now on.
    pub(crate) fn commitment(&self, parent: BlockId) -> Commitment {
        Commitment::new(parent, self.stream, self.link_on(parent))
    }

    pub(crate) fn parents(&self) -> Vec<BlockId> {
        self.parents.iter().copied().collect()
    }

    /// Changes whenever an interval begins or ends.
    pub(crate) fn generation(&self) -> (u64, bool) {
        (self.next_sequence, self.open.is_some())
    }

    pub(crate) fn take_finished(&mut self) -> VecDeque<Report> {
        std::mem::take(&mut self.finished)
    }

    fn link_on(&self, parent: BlockId) -> Link {
        let open = self.open.as_ref().map(|open| (open.parent, open.link));
        match open.or(self.tail.map(|tail| (tail.parent, tail.next_link))) {
            Some((current, link)) if current == parent => link,
            _ => Link::first(parent, self.stream),
        }
    }

    fn cut(&mut self, now: UnixTime) {
        let Some(open) = &self.open else { return };
        // A whole later interval with only stale shares means that the pool has gone back
        // to an earlier block.
        let has_left =
            open.lowest_seen.is_none() && open.link != Link::first(open.parent, self.stream);
        let parent = open.stale_parent.filter(|_| has_left).unwrap_or(open.parent);
        self.close(now);
        self.begin(parent, now);
    }

    fn begin(&mut self, parent: BlockId, now: UnixTime) {
        self.open = Some(Open {
            parent,
            link: self.link_on(parent),
            start: self.tail.map_or(now, |tail| tail.end.max(now)),
            committed: None,
            plain: None,
            lowest_seen: None,
            weak: Vec::new(),
            weak_bytes: 0,
            stale_parent: None,
        });
    }

    fn remember(&mut self, fingerprint: u64) {
        if self.reported.insert(fingerprint) {
            self.reported_order.push_back(fingerprint);
        }
        if self.reported_order.len() > REPORTED_KEPT
            && let Some(oldest) = self.reported_order.pop_front()
        {
            self.reported.remove(&oldest);
        }
    }
}

/// Returns a target that `hash` misses by too little to matter.
fn just_under(hash: PowHash) -> Target {
    let mut bytes = *hash.as_bytes();
    bytes[24..].fill(0);
    Target::from_bytes(bytes)
}

#[cfg(test)]
mod tests;
