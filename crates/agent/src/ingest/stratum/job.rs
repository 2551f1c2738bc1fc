//! The jobs that one connection has been given.

use std::collections::{HashSet, VecDeque};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use hashbeat_verifier::{BlockId, Target};
use parking_lot::Mutex;

use super::message::{self, Notify};

/// Pools accept a job for up to this long after the next one.
const LIFETIME: Duration = Duration::from_secs(600);
const MAX_JOBS: usize = 64;
const MAX_BYTES: usize = 512 * 1024;

/// What the pool puts between the halves of the coinbase, and how much it leaves to the miner.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Extranonce {
    pub(super) first: Arc<[u8]>,
    pub(super) second_size: usize,
}

/// A job, with the settings that were in force when it came.
#[derive(Debug)]
pub(super) struct Job {
    pub(super) id: Box<str>,
    pub(super) parent: BlockId,
    pub(super) coinbase_start: Arc<[u8]>,
    pub(super) coinbase_end: Arc<[u8]>,
    branch: Arc<[u8]>,
    pub(super) version: u32,
    pub(super) bits: u32,
    pub(super) extranonce: Option<Extranonce>,
    pub(super) target: Target,
    received: Instant,
}

impl Job {
    pub(super) fn new(
        notify: &Notify<'_>,
        extranonce: Option<Extranonce>,
        target: Target,
        received: Instant,
    ) -> Option<Self> {
        let Notify(id, parent, start, end, branch, version, bits, ..) = notify;
        if branch.iter().any(|hash| hash.len() != 64) {
            return None;
        }
        Some(Self {
            id: id.as_ref().into(),
            parent: message::parent(parent)?,
            coinbase_start: shared(&message::hex_bytes(start)?),
            coinbase_end: shared(&message::hex_bytes(end)?),
            branch: shared(&message::hex_bytes(&branch.concat())?),
            version: message::hex_word(version)?,
            bits: message::hex_word(bits)?,
            extranonce,
            target,
            received,
        })
    }

    pub(super) fn branch(&self) -> &[[u8; 32]] {
        self.branch.as_chunks().0
    }

    fn size(&self) -> usize {
        self.id.len() + self.coinbase_start.len() + self.coinbase_end.len() + self.branch.len()
    }
}

/// Recent jobs, newest first. Ids may repeat.
#[derive(Debug, Default)]
pub(super) struct Jobs(VecDeque<Job>);

impl Jobs {
    /// Keeps older jobs even after `clean_jobs`, since a stale share is still real work.
    pub(super) fn push(&mut self, job: Job) {
        let now = job.received;
        self.0.push_front(job);
        let mut bytes = 0;
        let is_kept = |job: &&Job| {
            bytes += job.size();
            bytes <= MAX_BYTES && now.duration_since(job.received) <= LIFETIME
        };
        // One more, because a job's life is counted from when the next one replaced it.
        let kept = self.0.iter().take_while(is_kept).count() + 1;
        self.0.truncate(kept.min(MAX_JOBS));
    }

    /// Returns the jobs called `id`, newest first, each with the job before it.
    pub(super) fn named<'a>(
        &'a self,
        id: &str,
    ) -> impl Iterator<Item = (&'a Job, Option<&'a Job>)> {
        let named = self.0.iter().enumerate().filter(move |(_, job)| *job.id == *id);
        named.map(|(index, job)| (job, self.0.get(index + 1)))
    }
}

/// Returns the one copy of `bytes`. A pool sends most of each job to all of its miners.
fn shared(bytes: &[u8]) -> Arc<[u8]> {
    #[derive(Default)]
    struct Copies {
        all: HashSet<Arc<[u8]>>,
        sweep_at: usize,
    }
    static COPIES: LazyLock<Mutex<Copies>> = LazyLock::new(Mutex::default);

    let mut copies = COPIES.lock();
    if let Some(copy) = copies.all.get(bytes) {
        return Arc::clone(copy);
    }
    if copies.all.len() >= copies.sweep_at {
        copies.all.retain(|copy| Arc::strong_count(copy) > 1);
        copies.sweep_at = copies.all.len() + copies.all.len() / 4 + 64;
    }
    let copy: Arc<[u8]> = bytes.into();
    copies.all.insert(Arc::clone(&copy));
    copy
}
