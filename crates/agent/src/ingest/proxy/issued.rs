//! The jobs that a miner was given under the relay's own ids.

use std::collections::VecDeque;

/// Twenty minutes' worth at a job every 10 s. No pool accepts a job that old.
const KEPT: usize = 128;
/// How many are kept for a miner that has left, in case it resumes its session.
const KEPT_FOR_RESUMING: usize = 8;
/// Some miners read a job id as a hex number of 64 bits, and write it back without leading zeros.
const FIRST_ID: u32 = 0xb000_0000;

/// The short form of a commitment.
pub(crate) type Tag = [u8; 4];

/// What makes one job differ from another, for the miner.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Work {
    /// Of the pool's job: its id and all that is hashed.
    pub(super) digest: u64,
    pub(super) tag: Tag,
    /// The miner's extranonce2 size at the time.
    pub(super) size: u8,
}

#[derive(Debug, Clone)]
pub(super) struct IssuedJob {
    id: u32,
    /// The pool's id, as JSON.
    pub(super) pool_id: Box<[u8]>,
    pub(super) work: Work,
}

/// Newest first.
#[derive(Debug, Default)]
pub(super) struct Issued(VecDeque<IssuedJob>);

impl Issued {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn id_of(&self, work: Work) -> Option<u32> {
        self.0.iter().find(|job| job.work == work).map(|job| job.id)
    }

    pub(super) fn get(&self, id: u64) -> Option<&IssuedJob> {
        self.0.iter().find(|job| u64::from(job.id) == id)
    }

    /// A job that the pool repeats keeps its id, by which a miner knows not to start it again.
    pub(super) fn issue(&mut self, work: Work, pool_id: &[u8]) -> u32 {
        self.id_of(work).unwrap_or_else(|| {
            let id = self.0.front().and_then(|last| last.id.checked_add(1)).unwrap_or(FIRST_ID);
            self.0.truncate(KEPT - 1);
            self.0.push_front(IssuedJob { id, pool_id: pool_id.into(), work });
            id
        })
    }

    /// Returns the jobs for which a miner may bring shares to its next connection.
    pub(super) fn latest(&self) -> Self {
        Self(self.0.iter().take(KEPT_FOR_RESUMING).cloned().collect())
    }
}
