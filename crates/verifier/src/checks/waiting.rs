//! A bounded queue of reports whose parent block is not known yet.
//!
//! Keys and signatures are free, so a full queue goes by work: it drops the report that proves the
//! least, and the oldest among equals.

use std::cmp::Reverse;
use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use crate::{BlockId, Header, Report, SignedReport, Target, UnixTime};

const CAPACITY: usize = 256;
/// A parent that has not come by then never spread.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// An older header may be a long-forgotten block, which is free to copy.
const OLDEST_HEADER: Duration = Duration::from_secs(3 * 3600);

/// The block target of a report's hardest share, and whether that is on the awaited parent.
/// A stale share ranks lower, because it can be copied into reports on any made-up parent.
type Rank = Option<(Reverse<Target>, bool)>;

#[derive(Debug)]
struct Waiter {
    signed: SignedReport,
    since: UnixTime,
    rank: Rank,
    /// The fingerprints of the shares that it was the first to bring.
    brought: Vec<u64>,
}

#[derive(Debug, Default)]
pub(super) struct WaitingQueue {
    waiters: VecDeque<Waiter>,
    /// What the waiters have brought, with the parent that each waits for.
    shares: HashSet<(BlockId, u64)>,
}

impl WaitingQueue {
    /// Adds a report. `would_count` tells whether a stale share fits the chain and is new.
    pub(super) fn hold(
        &mut self,
        signed: SignedReport,
        would_count: impl Fn(&Header) -> bool,
        now: UnixTime,
    ) {
        if self.waiters.iter().any(|waiter| waiter.signed.id() == signed.id()) {
            return;
        }
        let report = signed.report();
        let parent = report.parent;
        let is_sound = has_one_target(report);
        let (mut rank, mut brought) = (None, Vec::new());
        for header in report.headers().filter(|header| is_sound && report.network.is_weak(header)) {
            let is_on_parent = header.parent() == parent;
            let proves_work = if is_on_parent {
                now.since(header.time()) <= OLDEST_HEADER
            } else {
                would_count(header)
            };
            if proves_work && self.shares.insert((parent, header.hash().fingerprint())) {
                rank = rank.max(Some((Reverse(header.target()), is_on_parent)));
                brought.push(header.hash().fingerprint());
            }
        }
        self.waiters.push_back(Waiter { signed, since: now, rank, brought });
        if self.waiters.len() > CAPACITY {
            let weakest = (0..self.waiters.len()).min_by_key(|index| self.waiters[*index].rank);
            if let Some(dropped) = weakest.and_then(|index| self.waiters.remove(index)) {
                self.forget(&dropped);
            }
        }
    }

    /// Takes out the reports whose parent `is_known`, and drops those that have waited too long.
    pub(super) fn take_ready(
        &mut self,
        is_known: impl Fn(BlockId) -> bool,
        now: UnixTime,
    ) -> Vec<SignedReport> {
        let mut ready = Vec::new();
        for waiter in std::mem::take(&mut self.waiters) {
            if is_known(waiter.signed.report().parent) {
                self.forget(&waiter);
                ready.push(waiter.signed);
            } else if now.since(waiter.since) > LONGEST_WAIT {
                self.forget(&waiter);
            } else {
                self.waiters.push_back(waiter);
            }
        }
        ready
    }

    fn forget(&mut self, waiter: &Waiter) {
        for fingerprint in &waiter.brought {
            self.shares.remove(&(waiter.signed.report().parent, *fingerprint));
        }
    }
}

/// A report with two targets on its parent will be refused, so it must not take the place of
/// another that holds the same shares.
fn has_one_target(report: &Report) -> bool {
    let on_parent = report.headers().filter(|header| header.parent() == report.parent);
    let mut targets = on_parent.map(Header::target);
    targets.next().is_none_or(|first| targets.all(|target| target == first))
}
