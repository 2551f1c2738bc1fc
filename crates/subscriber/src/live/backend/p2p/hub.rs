//! What the thread with the sockets shares with the threads that ask about the chain.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::Notify;

use super::peer_set::PeerSet;

#[derive(Debug)]
pub(super) struct Hub {
    /// Nothing waits for a socket or the disk while it holds this.
    peers: Mutex<PeerSet>,
    changed: Condvar,
    /// For each slot, wakes its connection when there is something to send.
    pub(super) bells: Vec<Notify>,
    is_closed: AtomicBool,
}

impl Hub {
    pub(super) fn new(peers: PeerSet) -> Self {
        Self {
            bells: peers.plan.origins.iter().map(|_| Notify::new()).collect(),
            peers: Mutex::new(peers),
            changed: Condvar::new(),
            is_closed: AtomicBool::new(false),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, PeerSet> {
        self.peers.lock()
    }

    /// Runs `change`, and has all who wait look again.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut PeerSet) -> T) -> T {
        let result = change(&mut self.lock());
        self.changed.notify_all();
        result
    }

    /// Waits until `is_over`, the time is up, or the connections have ended.
    pub(super) fn wait(
        &self,
        longest: Duration,
        mut is_over: impl FnMut(&mut PeerSet, Instant) -> bool,
    ) -> MutexGuard<'_, PeerSet> {
        let mut peers = self.lock();
        let must_wait = |peers: &mut PeerSet| {
            !self.is_closed.load(Ordering::Relaxed) && !is_over(peers, Instant::now())
        };
        self.changed.wait_while_for(&mut peers, must_wait, longest);
        peers
    }

    /// Sends away all who wait, now or later.
    pub(super) fn close(&self) {
        self.update(|_| self.is_closed.store(true, Ordering::Relaxed));
    }
}
