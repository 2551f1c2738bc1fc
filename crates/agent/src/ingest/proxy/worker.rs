//! One relay thread's reading of its connections. Their shares are hashed together, after all
//! that is ready has been passed on, and before the thread sleeps.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::ingest::record;
use crate::ingest::stratum::{Batch, Conversation, Event, Side};
use crate::recorder::Recorder;

/// A thread that is too busy to sleep hashes what it has after this many reads.
const MAX_READS: u8 = 64;

#[derive(Debug, Default)]
struct Waiting {
    /// Each item's tag says whether its miner could be given a new link.
    batch: Batch<bool>,
    reads: u8,
}

#[derive(Debug)]
pub(super) struct Worker {
    pub(super) recorder: Arc<Recorder>,
    /// Only this thread uses it, so the lock is never contended.
    waiting: Mutex<Waiting>,
}

impl Worker {
    pub(super) fn new(recorder: Arc<Recorder>) -> Self {
        Self { recorder, waiting: Mutex::default() }
    }

    pub(super) fn read(
        &self,
        from: &mut Conversation,
        side: Side,
        bytes: &[u8],
        could_renew: bool,
    ) {
        let mut waiting = self.waiting.lock();
        from.read(side, bytes, could_renew, &mut waiting.batch);
        waiting.reads += 1;
        if waiting.batch.is_full() || waiting.reads == MAX_READS {
            drop(waiting);
            self.flush();
        }
    }

    /// Records all that has been read.
    pub(super) fn flush(&self) {
        let mut waiting = self.waiting.lock();
        waiting.reads = 0;
        if waiting.batch.is_empty() {
            return;
        }
        let record = |could_renew, event| match &event {
            Event::Share(share) => record::share(&self.recorder, share, could_renew),
            other => record::event(&self.recorder, other),
        };
        // This also runs outside any task, where a panic would drop all of the thread's miners.
        if catch_unwind(AssertUnwindSafe(|| waiting.batch.drain(record))).is_err() {
            waiting.batch = Batch::default();
        }
    }
}
