//! Whether reports can reach this node, and whether those that it missed have. It does no I/O.
//!
//! A hole in the pre-window's reports would make a pool that then leaves go unnoticed. So after
//! a start, after the chain has lagged and when gossip returns, verdicts wait while histories
//! are read.

use std::time::{Duration, Instant};

use hashbeat_verifier::UnixTime;
use hashbeat_verifier::node::Status;

use super::history_status::HistoryStatus;

/// How long verdicts wait for a source to turn up, and for one that has to give its history.
const CONTACT_TIMEOUT: Duration = Duration::from_secs(10);
const HISTORY_TIMEOUT: Duration = Duration::from_secs(120);
/// How long after its last answer a feed still counts as reachable.
const FEED_MEMORY: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, Default)]
struct Feed {
    answered: Option<Instant>,
    /// Whether its latest poll in this generation read it to the end, once one is over.
    is_read: Option<bool>,
}

#[derive(Debug)]
pub(crate) struct ReportSync {
    pub(crate) gossip: Status,
    /// When reports could last have come, with none missing.
    pub(crate) last_heard: UnixTime,
    pub(crate) history: HistoryStatus,
    feeds: Vec<Feed>,
    /// Whether a peer or feed is configured, or reports have come before. If so, they are missed
    /// when they cannot come.
    pub(crate) are_expected: bool,
    pub(crate) feeds_reachable: usize,
    /// Rises each time that the histories must be read again.
    pub(crate) generation: u64,
    /// Since when verdicts have waited for the histories, while they do.
    waiting_since: Option<Instant>,
}

impl ReportSync {
    pub(crate) fn new(feeds: usize, are_expected: bool, now: Instant) -> Self {
        Self {
            gossip: Status::default(),
            last_heard: UnixTime::default(),
            history: HistoryStatus::new(feeds),
            feeds: vec![Feed::default(); feeds],
            are_expected,
            feeds_reachable: 0,
            generation: 0,
            waiting_since: are_expected.then_some(now),
        }
    }

    /// Takes up what the store says, once its reports have been counted.
    pub(crate) fn resume(
        &mut self,
        last_heard: UnixTime,
        read_in_part_at: Option<u64>,
        now: Instant,
    ) {
        self.last_heard = last_heard;
        self.history.read_in_part_at = read_in_part_at;
        self.waiting_since = self.are_expected.then_some(now);
    }

    /// Tells whether a peer or a feed could bring reports just now.
    pub(crate) fn are_reachable(&self) -> bool {
        self.gossip.peers > 0 || self.feeds_reachable > 0
    }

    pub(crate) fn are_lost(&self) -> bool {
        self.are_expected && !self.are_reachable()
    }

    pub(crate) fn is_catching_up(&self) -> bool {
        self.waiting_since.is_some()
    }

    /// Has every history read again, because reports were refused while the chain lagged.
    pub(crate) fn start_over(&mut self, now: Instant) {
        self.generation += 1;
        for feed in &mut self.feeds {
            feed.is_read = None;
        }
        self.history.start_over();
        if self.are_expected {
            self.waiting_since = Some(now);
        }
    }

    /// Has every history read again while verdicts go on, because a few reports may be missing.
    pub(crate) fn read_again(&mut self) {
        self.generation += 1;
    }

    /// Takes the result of a feed's poll that began in `generation`.
    pub(crate) fn polled(&mut self, index: usize, generation: u64, is_read: bool, now: Instant) {
        let feed = &mut self.feeds[index];
        if is_read {
            feed.answered = Some(now);
        }
        if generation == self.generation {
            feed.is_read = Some(is_read);
            if is_read {
                self.history.feed_read(index);
            }
        }
    }

    /// Takes the gossip node's status. Nothing is fetched, and no patience used, unless the
    /// chain `is_current`.
    pub(crate) fn update(&mut self, gossip: Status, is_current: bool, now: Instant) {
        let is_fresh = |feed: &&Feed| feed.answered.is_some_and(|at| now - at < FEED_MEMORY);
        let were_lost = self.are_lost();
        self.feeds_reachable = self.feeds.iter().filter(is_fresh).count();
        let read = if gossip.generation == self.generation { gossip.caught_up } else { 0 };
        self.history.update(gossip.peers, read);
        self.gossip = gossip;
        if were_lost && self.are_reachable() {
            self.waiting_since.get_or_insert(now);
        }
        self.waiting_since = match self.waiting_since {
            Some(_) if !is_current => Some(now),
            Some(since) if now - since < self.patience() => Some(since),
            _ => None,
        };
    }

    /// Returns how long the histories that are still missing are worth waiting for.
    fn patience(&self) -> Duration {
        let Status { peers, caught_up, unreached, generation, .. } = self.gossip;
        let has_feed = |is_read| self.feeds.iter().any(|feed| feed.is_read == is_read);
        if generation != self.generation || caught_up < peers || has_feed(None) {
            HISTORY_TIMEOUT
        } else if unreached > 0 || has_feed(Some(false)) || !self.are_reachable() {
            CONTACT_TIMEOUT
        } else {
            Duration::ZERO
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gossip(peers: usize, caught_up: usize, unreached: usize) -> Status {
        let mut status = Status::default();
        status.peers = peers;
        status.caught_up = caught_up;
        status.unreached = unreached;
        status
    }

    /// Returns the first whole second at which verdicts no longer wait.
    fn wait(sources: &mut ReportSync, gossip: &Status, start: Instant) -> u64 {
        let has_ended = |second: &u64| {
            sources.update(gossip.clone(), true, start + Duration::from_secs(*second));
            !sources.is_catching_up()
        };
        (1..).find(has_ended).unwrap()
    }

    #[test]
    fn verdicts_wait_for_every_peer_and_not_only_the_first() {
        let start = Instant::now();
        for (status, seconds) in [
            (gossip(2, 2, 0), 1),
            (gossip(2, 1, 0), 120),
            (gossip(1, 1, 1), 10),
            (gossip(0, 0, 0), 10),
        ] {
            assert_eq!(wait(&mut ReportSync::new(0, true, start), &status, start), seconds);
        }
    }

    #[test]
    fn a_feed_that_is_being_read_is_waited_for_longer_than_one_that_failed() {
        let start = Instant::now();
        for (poll, seconds) in [(None, 120), (Some(false), 10), (Some(true), 1)] {
            let mut sources = ReportSync::new(1, true, start);
            if let Some(is_read) = poll {
                sources.polled(0, 0, is_read, start);
            }
            assert_eq!(wait(&mut sources, &gossip(0, 0, 0), start), seconds);
        }
    }

    #[test]
    fn verdicts_wait_again_when_gossip_returns() {
        let start = Instant::now();
        let mut sources = ReportSync::new(0, true, start);
        wait(&mut sources, &gossip(0, 0, 1), start);
        sources.update(gossip(1, 0, 0), true, start);
        assert!(sources.is_catching_up());
        sources.update(gossip(1, 1, 0), true, start);
        assert!(!sources.is_catching_up());
    }

    #[test]
    fn what_was_read_before_the_chain_lagged_does_not_count() {
        let start = Instant::now();
        let mut sources = ReportSync::new(0, true, start);
        assert_eq!(wait(&mut sources, &gossip(1, 1, 0), start), 1);
        sources.start_over(start);
        assert_eq!(wait(&mut sources, &gossip(1, 1, 0), start), 120);
    }
}
