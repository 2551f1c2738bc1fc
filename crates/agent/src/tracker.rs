//! Turns shares into reports: keeps the lowest hash and the weak shares, cuts intervals,
//! and chains their links. It is told the time, and does no I/O.

pub(crate) mod clock;
mod open;
mod parents;
pub(crate) mod run;

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use hashbeat_verifier::{
    BlockId, CoinbaseProof, Commitment, Header, Interval, Link, Network, Report, Stream, Target,
    UnixTime,
};

use self::clock::Step;
use self::open::Open;
use self::parents::Parents;

/// An interval is cut early at this many bytes of weak shares, so that its report fits.
const MAX_WEAK_BYTES: usize = 20_000;
/// How many reported headers are remembered, in case a miner submits one again.
const REPORTED_KEPT: usize = 16_384;
/// How many old short commitments are known again in a coinbase.
const COMMITMENTS_KEPT: usize = 32;
/// Finished reports that may wait for the disk. Past this, the oldest is lost.
const FINISHED_KEPT: usize = 1024;
/// After this long without a job or a share, the parent is in doubt and reporting stops.
pub(crate) const IDLE_LIMIT: Duration = Duration::from_secs(600);
/// How long miners may take to begin a new job.
const TIME_TO_SWITCH: Duration = Duration::from_secs(3);

/// No pool fills a report with weak shares in less time than this.
const TIME_TO_FILL: Duration = Duration::from_secs(1);

/// Whether a share is for the block of its miner's latest job.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Current,
    Stale,
    /// The source does not see the jobs.
    Unknown,
}

/// A share, as its source knows it.
#[derive(Clone, Copy)]
pub(crate) struct Found<'a> {
    pub(crate) header: &'a Header,
    pub(crate) target: Option<Target>,
    /// Builds its coinbase proof. It is called only for a share that might be the lowest.
    pub(crate) proof: Option<&'a dyn Fn() -> CoinbaseProof>,
    pub(crate) standing: Standing,
    /// False if its miner cannot be given the current link yet.
    pub(crate) could_renew: bool,
}

impl<'a> Found<'a> {
    pub(crate) fn bare(header: &'a Header) -> Self {
        Self { header, target: None, proof: None, standing: Standing::Unknown, could_renew: true }
    }
}

/// Where the stream's last report left off.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tail {
    pub(crate) parent: BlockId,
    pub(crate) next_link: Link,
    /// Where the next report may begin. It moves back with the clock.
    pub(crate) end: UnixTime,
}

impl Tail {
    pub(crate) fn of(report: &Report) -> Self {
        Self { parent: report.parent, next_link: report.next_link(), end: report.interval.end }
    }
}

#[derive(Debug)]
pub(crate) struct Tracker {
    network: Network,
    stream: Stream,
    interval: Duration,
    next_sequence: u64,
    tail: Option<Tail>,
    open: Option<Open>,
    parents: Parents,
    /// What an interval without a share reports.
    share_target: Option<Target>,
    last_activity: UnixTime,
    reported: HashSet<u64>,
    reported_order: VecDeque<u64>,
    old_commitments: VecDeque<[u8; 4]>,
    /// Whether an interval has ended in which no share held the commitment.
    has_missed_commitment: bool,
    /// Whether the last interval ended early, within a moment, or a file of shares has just ended.
    was_short: bool,
    finished: VecDeque<Report>,
    /// Whether a report has been dropped, because too many waited.
    has_lost_report: bool,
    /// While reports are withheld, the sequence number and the tail from before them.
    withheld: Option<(u64, Option<Tail>)>,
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
            parents: Parents::new(interval),
            share_target: None,
            last_activity: UnixTime::default(),
            reported: HashSet::new(),
            reported_order: VecDeque::new(),
            old_commitments: VecDeque::new(),
            has_missed_commitment: false,
            was_short: false,
            finished: VecDeque::new(),
            has_lost_report: false,
            withheld: None,
        }
    }

    /// Takes the pool's own word that it is making a job on `parent`.
    pub(crate) fn begin_job(&mut self, parent: BlockId, now: UnixTime) {
        self.parents.declare(parent, now);
        self.see(parent, true, true, now);
    }

    /// Notes a job on `parent`, for a miner whose last job was on `previous`.
    ///
    /// The pool has gone back to an earlier block once it has moved most of its miners there.
    pub(crate) fn see_job(
        &mut self,
        parent: BlockId,
        previous: Option<BlockId>,
        target: Target,
        now: UnixTime,
    ) {
        let is_new = self.parents.learn(parent);
        let has_most = previous != Some(parent) && self.parents.move_miner(previous, parent);
        self.see(parent, is_new || (has_most && previous == self.parent()), true, now);
        self.share_target = Some(target);
    }

    /// Notes a job or share on `parent`, and goes over to that block if it is time to.
    fn see(&mut self, parent: BlockId, is_certain: bool, is_vote: bool, now: UnixTime) {
        self.last_activity = now;
        let current = self.parent();
        let has_won = current.is_none_or(|own| is_vote && self.parents.vote(parent, own, now));
        if current != Some(parent) && (self.parents.learn(parent) || is_certain || has_won) {
            self.close(now);
            self.begin(parent, now);
        }
        if let Some(tally) = self.open.as_mut().and_then(|open| open.tally(parent)) {
            tally.votes = tally.votes.saturating_add(is_vote.into());
        }
    }

    /// Takes a share. With a proof, it cannot be the lowest if it holds an old link.
    pub(crate) fn add(&mut self, share: Found<'_>, now: UnixTime) {
        let header = share.header;
        let is_vote = match share.standing {
            Standing::Current => true,
            Standing::Stale => false,
            Standing::Unknown => !self.parents.is_superseded(header.parent(), now),
        };
        let mined_on = self.parent().filter(|_| !is_vote).unwrap_or(header.parent());
        self.see(mined_on, false, is_vote, now);
        // Where the pool does not say, its highest share is the best guess at its target.
        let guess = || self.share_target.max(Some(Target::from_bytes(*header.hash().as_bytes())));
        self.share_target = share.target.or_else(guess);

        let Some(open) = &mut self.open else { return };
        if share.standing == Standing::Unknown {
            open.note_fed(header.time());
        }
        let fingerprint = header.hash().fingerprint();
        let is_fresh = || !self.reported.contains(&fingerprint);
        let earlier = self.old_commitments.iter().copied();
        open.compete(header, share.proof, share.could_renew, earlier, is_fresh);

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

    /// Moves the interval in progress along with the clock, so that it keeps its true length.
    ///
    /// Each step begins a new run. Time never goes back within one, and a step forward may be a
    /// machine that was restored with its memory, whose next slots are used.
    pub(crate) fn follow(&mut self, step: Step) {
        let kept = self.withheld.iter_mut().map(|(sequence, _)| sequence);
        for sequence in kept.chain([&mut self.next_sequence]) {
            *sequence = run::first_sequence(*sequence, step.to);
        }
        self.last_activity = step.apply(self.last_activity);
        self.parents.forget_votes();
        if let Some(open) = &mut self.open {
            open.start = step.apply(open.start);
        }
        for tail in self.tail.iter_mut().chain(self.withheld.iter_mut().flat_map(|old| &mut old.1))
        {
            tail.end = tail.end.min(step.apply(tail.end));
        }
    }

    /// Ends the interval without beginning another.
    ///
    /// If its parent came from a straggler, the report is on the block that the others mined on.
    pub(crate) fn close(&mut self, now: UnixTime) {
        let Some(mut open) = self.open.take() else { return };
        self.old_commitments.push_front(open.commitment.to_short_bytes());
        self.old_commitments.truncate(COMMITMENTS_KEPT);
        let length = now.since(open.start);
        let is_short = length < TIME_TO_FILL.min(self.interval);
        let was_short = std::mem::replace(&mut self.was_short, is_short);
        let is_hurried = is_short && (was_short || open.weak_bytes >= MAX_WEAK_BYTES);
        let is_backlog = open.is_backlog(length, is_hurried);
        if let Some(winner) = open.take_winner() {
            let mut moved = self.open_on(winner.parent, open.start);
            (moved.own, moved.weak) = (winner, open.weak);
            open = moved;
        }
        let end = now.max(open.start + Duration::from_millis(1));
        // A short interval can end before miners have its job, so only a longer one counts.
        self.has_missed_commitment |=
            open.misses_commitment() && end.since(open.start) >= TIME_TO_SWITCH;
        let interval = Interval { start: open.start.max(end - Interval::MAX), end };
        if is_backlog {
            open.withdraw_lowest();
        }
        let mut report = Report {
            network: self.network,
            stream: self.stream,
            sequence: self.next_sequence,
            interval,
            parent: open.own.parent,
            lowest: open.take_lowest(self.share_target),
            link: open.link,
            weak_shares: open.weak,
        };
        if let Some(lowest) = report.header().map(Header::hash) {
            report.weak_shares.retain(|share| share.hash() != lowest);
            self.remember(lowest.fingerprint());
        }
        report.weak_shares.sort_unstable_by_key(|share| (share.id(), share.hash()));
        self.next_sequence += 1;
        self.tail = Some(Tail::of(&report));
        self.finished.push_back(report);
        if self.finished.len() > FINISHED_KEPT {
            self.finished.pop_front();
            self.has_lost_report = true;
        }
    }

    /// Notes that the shares have run out. If that took only a moment, they came from a file.
    pub(crate) fn end_input(&mut self) {
        self.was_short = true;
    }

    /// Returns the parent of the interval in progress.
    pub(crate) fn parent(&self) -> Option<BlockId> {
        self.open.as_ref().map(|open| open.own.parent)
    }

    /// Returns when the interval in progress is due to end.
    pub(crate) fn deadline(&self) -> Option<UnixTime> {
        self.open.as_ref().map(|open| open.start + self.interval)
    }

    /// Returns when the stream's last report ended.
    pub(crate) fn last_end(&self) -> Option<UnixTime> {
        self.tail.map(|tail| tail.end)
    }

    /// Returns what work on `parent` should commit to from now on.
    pub(crate) fn commitment(&self, parent: BlockId) -> Commitment {
        match &self.open {
            Some(open) if open.own.parent == parent => open.commitment,
            Some(_) => Commitment::new(parent, self.stream, Link::first(parent, self.stream)),
            None => Commitment::new(parent, self.stream, self.link_after_tail(parent)),
        }
    }

    /// Returns the recent parents, oldest first. The current one is last even after a return to it.
    pub(crate) fn parents(&self) -> Vec<BlockId> {
        let mut parents = self.parents.all();
        parents.sort_by_key(|parent| Some(*parent) == self.parent());
        parents
    }

    /// Changes whenever an interval begins or ends.
    pub(crate) fn generation(&self) -> (u64, bool) {
        (self.next_sequence, self.open.is_some())
    }

    pub(crate) fn take_finished(&mut self) -> VecDeque<Report> {
        if self.withheld.is_some() { VecDeque::new() } else { std::mem::take(&mut self.finished) }
    }

    /// Tells whether so many reports wait to be taken that some may soon be lost.
    pub(crate) fn is_backlogged(&self) -> bool {
        self.withheld.is_none() && self.finished.len() >= FINISHED_KEPT / 4
    }

    /// Tells whether, since the last call, a report was dropped because too many waited.
    pub(crate) fn take_lost_report(&mut self) -> bool {
        std::mem::take(&mut self.has_lost_report)
    }

    /// Keeps all reports from now on back, or lets them out.
    pub(crate) fn withhold(&mut self, is_on: bool) {
        self.withheld = is_on.then_some((self.next_sequence, self.tail));
    }

    /// Drops the withheld reports and the interval in progress. They leave no gap in the stream.
    pub(crate) fn discard_withheld(&mut self) {
        if let Some(before) = self.withheld {
            (self.next_sequence, self.tail) = before;
            self.open = None;
            self.finished.clear();
        }
    }

    /// Tells whether, since the last call, an interval had shares and none held its commitment.
    pub(crate) fn take_missed_commitment(&mut self) -> bool {
        std::mem::take(&mut self.has_missed_commitment)
    }

    fn link_after_tail(&self, parent: BlockId) -> Link {
        let tail = self.tail.filter(|tail| tail.parent == parent);
        tail.map_or_else(|| Link::first(parent, self.stream), |tail| tail.next_link)
    }

    fn open_on(&self, parent: BlockId, start: UnixTime) -> Open {
        let link = self.link_after_tail(parent);
        Open::new(parent, link, Commitment::new(parent, self.stream, link), start)
    }

    fn cut(&mut self, now: UnixTime) {
        let before = self.parent();
        self.close(now);
        let Some(tail) = self.tail else { return };
        self.open = Some(self.open_on(tail.parent, tail.end.max(now)));
        if before != Some(tail.parent) {
            self.parents.forget_votes();
        }
    }

    fn begin(&mut self, parent: BlockId, now: UnixTime) {
        self.open = Some(self.open_on(parent, self.last_end().map_or(now, |end| end.max(now))));
        self.parents.forget_votes();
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

#[cfg(test)]
mod tests;
