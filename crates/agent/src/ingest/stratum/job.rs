//! The jobs that one miner has been given.

use std::collections::{HashSet, VecDeque};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use hashbeat_verifier::{BlockId, Target};
use parking_lot::Mutex;

use super::json::Value;
use super::message;

/// Pools accept a job for up to this long after the next one.
const LIFETIME: Duration = Duration::from_secs(600);
const MAX_JOBS: usize = 64;
const MAX_BYTES: usize = 512 * 1024;
/// How many jobs are kept whatever their size.
const MIN_JOBS: usize = 4;
/// No block needs half as many levels.
const MAX_BRANCH: usize = 32;
/// How many older jobs with the same id are tried. It bounds the hashing that one line can cause.
const MAX_NAMESAKES: usize = 3;

/// What the pool puts between the halves of the coinbase, and how much it leaves to the miner.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Extranonce {
    pub(super) first: Box<[u8]>,
    pub(super) second_size: u8,
}

/// What the pool has told a miner, apart from its jobs.
#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub(super) extranonce: Option<Extranonce>,
    pub(super) target: Target,
    /// The target before the last change.
    pub(super) old_target: Target,
    pub(super) version_mask: Option<u32>,
}

/// A job's id. Pools read one as a number, so case and leading zeros make no difference.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct JobId(u32);

impl JobId {
    pub(crate) fn new(text: &[u8]) -> Self {
        let ([b'0', b'x' | b'X', text @ ..] | text) = text.trim_ascii();
        let significant = text.iter().skip_while(|digit| **digit == b'0');
        Self(message::fingerprint(significant.map(u8::to_ascii_lowercase)) as u32)
    }
}

/// A job, with the settings that were in force when it came.
#[derive(Debug)]
pub(super) struct Job {
    pub(super) parent: BlockId,
    pub(super) coinbase_start: Arc<[u8]>,
    pub(super) coinbase_end: Arc<[u8]>,
    branch: Arc<[u8]>,
    pub(super) version: u32,
    pub(super) bits: u32,
    pub(super) time: u32,
    pub(super) settings: Arc<Settings>,
    /// Those of the job before it.
    pub(super) settings_before: Arc<Settings>,
    received: Instant,
}

impl Job {
    pub(super) fn branch(&self) -> &[[u8; 32]] {
        self.branch.as_chunks().0
    }

    fn size(&self) -> usize {
        self.coinbase_start.len() + self.coinbase_end.len() + self.branch.len()
    }
}

/// A job, with what a share asks of it first. Other jobs' memory is then left alone.
#[derive(Debug)]
struct Listed {
    id: JobId,
    has_older_namesake: bool,
    /// Whether the miner's latest job is on another parent.
    is_stale: bool,
    job: Arc<Job>,
}

/// Recent jobs, newest first. Ids may repeat.
#[derive(Debug, Default)]
pub(super) struct Jobs(VecDeque<Listed>);

impl Jobs {
    /// Takes the parameters of a `mining.notify`, and returns its parent.
    ///
    /// Older jobs stay even after `clean_jobs`, since a stale share is still real work.
    pub(super) fn add(
        &mut self,
        params: &[Value<'_>; 9],
        settings: &Arc<Settings>,
    ) -> Option<BlockId> {
        let [id, parent, start, end, branch, version, bits, time, _] = *params;
        let hash = |hash| <[u8; 32]>::try_from(message::hex_bytes(hash)?).ok();
        let branch = branch.items().filter(|hashes| hashes.len() <= MAX_BRANCH)?;
        let branch: Vec<[u8; 32]> = branch.into_iter().map(hash).collect::<Option<_>>()?;
        let (parent, now) = (message::parent(parent)?, Instant::now());
        let job = Job {
            parent,
            coinbase_start: shared(&message::hex_bytes(start)?),
            coinbase_end: shared(&message::hex_bytes(end)?),
            branch: shared(branch.as_flattened()),
            version: message::hex_word(version)?,
            bits: message::hex_word(bits)?,
            time: message::hex_word(time).unwrap_or(0),
            settings: Arc::clone(settings),
            settings_before: Arc::clone(self.latest().map_or(settings, |job| &job.settings)),
            received: now,
        };
        if self.latest().is_some_and(|latest| latest.parent != parent) {
            self.0.iter_mut().for_each(|older| older.is_stale = older.job.parent != parent);
        }
        let id = JobId::new(&id.text());
        let has_older_namesake = self.0.iter().any(|older| older.id == id);
        self.0.push_front(Listed { id, has_older_namesake, is_stale: false, job: Arc::new(job) });
        let mut bytes = 0;
        let is_kept = |Listed { job, .. }: &&Listed| {
            bytes += job.size();
            bytes <= MAX_BYTES && now.duration_since(job.received) <= LIFETIME
        };
        // One more, because a job's life is counted from when the next one replaced it.
        let kept = self.0.iter().take_while(is_kept).count() + 1;
        self.0.truncate(kept.clamp(MIN_JOBS, MAX_JOBS));
        Some(parent)
    }

    pub(super) fn latest(&self) -> Option<&Job> {
        self.0.front().map(|listed| &*listed.job)
    }

    /// Tells whether the pool has stopped sending jobs.
    pub(super) fn have_ended(&self) -> bool {
        self.latest().is_none_or(|job| job.received.elapsed() > LIFETIME)
    }

    /// Returns the newest job called `id`, whether it is stale, and older ones of that name.
    pub(super) fn named(&self, id: JobId) -> Option<(Arc<Job>, bool, Vec<Arc<Job>>)> {
        let mut named = self.0.iter().filter(|listed| listed.id == id);
        let newest = named.next()?;
        let older = match newest.has_older_namesake {
            true => named.take(MAX_NAMESAKES).map(|listed| Arc::clone(&listed.job)).collect(),
            false => Vec::new(),
        };
        Some((Arc::clone(&newest.job), newest.is_stale, older))
    }
}

/// Returns the one copy of `bytes`. A pool sends most of each job to all of its miners.
pub(crate) fn shared(bytes: &[u8]) -> Arc<[u8]> {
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
