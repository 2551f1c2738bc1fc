//! Finding the header that a miner hashed, by trying each reading of its share.

use std::sync::Arc;

use hashbeat_verifier::{Chain, CoinbaseProof, Header, PowHash, Target};

use super::hashing::{climb, leaf};
use super::job::{Extranonce, Job, Jobs, Settings};
use super::submit::{Extranonce2, Submit};

/// Why a line gave nothing. The relay passes it on all the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum LineError {
    /// It is not JSON, or a known message has the wrong shape.
    #[error("the line is not a Stratum message")]
    Unparsed,
    /// The miner's extranonce1 was never seen.
    #[error("the share is from a miner whose extranonce1 is unknown")]
    NoExtranonce,
    /// A share names a job that was never sent, or long ago.
    #[error("the share is for an unknown job")]
    UnknownJob,
    /// No reading of the share meets the share target.
    #[error("the share does not meet its target")]
    AboveTarget,
}

/// A share's header, with what is needed to prove its coinbase.
#[derive(Debug)]
pub struct Rebuilt {
    pub(crate) header: Header,
    pub(crate) target: Target,
    /// Whether the miner already had a job on another parent.
    pub(crate) is_stale: bool,
    job: Arc<Job>,
    settings: Arc<Settings>,
    extranonce2: Extranonce2,
}

impl Rebuilt {
    /// Returns the header that the miner hashed.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// Returns the coinbase, with its Merkle branch.
    pub fn proof(&self) -> CoinbaseProof {
        let extranonce = self.settings.extranonce.as_ref();
        let parts = extranonce.map(|extranonce| coinbase(&self.job, extranonce, &self.extranonce2));
        CoinbaseProof {
            coinbase: parts.unwrap_or_default().concat(),
            branch: self.job.branch().to_vec(),
        }
    }
}

/// A share that is not hashed yet, with all that it needs of its connection.
#[derive(Debug)]
pub(super) struct Unhashed {
    submit: Submit,
    job: Arc<Job>,
    namesakes: Vec<Arc<Job>>,
    /// The settings when the share came.
    settings: Arc<Settings>,
    is_stale: bool,
}

impl Unhashed {
    pub(super) fn new(
        submit: Submit,
        jobs: &Jobs,
        settings: &Arc<Settings>,
    ) -> Result<Self, LineError> {
        settings.extranonce.as_ref().ok_or(LineError::NoExtranonce)?;
        let (job, is_stale, namesakes) = jobs.named(submit.job).ok_or(LineError::UnknownJob)?;
        Ok(Self { submit, job, namesakes, settings: Arc::clone(settings), is_stale })
    }

    /// Returns the hash of the coinbase in its usual reading.
    pub(super) fn leaf(&self) -> [u8; 32] {
        let extranonce =
            self.job.settings.extranonce.as_ref().or(self.settings.extranonce.as_ref());
        let parts = extranonce.map(|own| coinbase(&self.job, own, self.submit.extranonce2()));
        leaf(parts.unwrap_or_default())
    }

    /// Returns the Merkle branch that leads from [`Unhashed::leaf`] to the usual root.
    pub(super) fn branch(&self) -> &[[u8; 32]] {
        self.job.branch()
    }

    /// Rebuilds a share that has no others to be hashed with.
    pub(super) fn rebuild_alone(&self) -> Result<Rebuilt, LineError> {
        self.rebuild(climb(self.leaf(), self.branch()))
    }

    /// Tries each reading, the usual one first, until a hash meets a target.
    ///
    /// Miners differ on when a new difficulty or extranonce applies, so the values from just
    /// before and after the job are tried too.
    pub(super) fn rebuild(&self, usual_root: [u8; 32]) -> Result<Rebuilt, LineError> {
        let mut usual_root = Some(usual_root);
        for job in std::iter::once(&self.job).chain(&self.namesakes) {
            let all = [&job.settings, &self.settings, &job.settings_before];
            for (index, settings) in all.into_iter().enumerate() {
                let Some(extranonce) = &settings.extranonce else { continue };
                if all[..index].iter().any(|tried| tried.extranonce == settings.extranonce) {
                    continue;
                }
                let mut attempt = |extranonce2: Extranonce2| {
                    let root = usual_root.take().unwrap_or_else(|| {
                        climb(leaf(coinbase(job, extranonce, &extranonce2)), job.branch())
                    });
                    let (header, target) = self.header_under(job, &root)?;
                    Some(Rebuilt {
                        header,
                        target,
                        is_stale: self.is_stale || job.parent != self.job.parent,
                        job: Arc::clone(job),
                        settings: Arc::clone(settings),
                        extranonce2,
                    })
                };
                let other = || self.submit.other_extranonce2(extranonce.second_size.into());
                if let Some(rebuilt) =
                    attempt(*self.submit.extranonce2()).or_else(|| attempt(other()?))
                {
                    return Ok(rebuilt);
                }
            }
        }
        Err(LineError::AboveTarget)
    }

    fn header_under(&self, job: &Job, root: &[u8; 32]) -> Option<(Header, Target)> {
        let mut bytes = [0; 80];
        bytes[4..36].copy_from_slice(&job.parent.to_le_bytes());
        bytes[36..68].copy_from_slice(root);
        bytes[72..76].copy_from_slice(&job.bits.to_le_bytes());
        for time in distinct(self.submit.times(job.time)) {
            bytes[68..72].copy_from_slice(&time.to_le_bytes());
            for nonce in distinct(self.submit.nonces) {
                bytes[76..].copy_from_slice(&nonce.to_le_bytes());
                for version in
                    distinct(self.submit.versions(job.version, self.settings.version_mask))
                {
                    bytes[..4].copy_from_slice(&version.to_le_bytes());
                    let header = Chain::Bitcoin.read(&bytes).ok()?;
                    if let Some(target) = self.target_for(job, header.hash()) {
                        return Some((header, target));
                    }
                }
            }
        }
        None
    }

    /// Returns the share target that the miner worked to, if `hash` is the one that it found.
    ///
    /// No wrong reading gives 32 zero bits. So such a hash needs no target, which covers one that
    /// was never seen: BTCAgent's for each of its miners, or one in a lost packet.
    fn target_for(&self, job: &Job, hash: PowHash) -> Option<Target> {
        let own = &job.settings;
        if own.target.is_met_by(hash) {
            return Some(own.target);
        }
        // Of two changes between jobs, cgminer takes up the first, and ckpool may judge by it.
        [(own, &self.settings), (&job.settings_before, own)]
            .into_iter()
            .filter(|(earlier, later)| !Arc::ptr_eq(earlier, later))
            .flat_map(|(earlier, later)| [later.target, later.old_target, earlier.target])
            .find(|target| target.is_met_by(hash))
            .or(hash.as_bytes().starts_with(&[0; 4]).then_some(own.target))
    }
}

fn coinbase<'a>(
    job: &'a Job,
    extranonce: &'a Extranonce,
    second: &'a Extranonce2,
) -> [&'a [u8]; 4] {
    let second = &second[..extranonce.second_size.into()];
    [&job.coinbase_start, &extranonce.first, second, &job.coinbase_end]
}

fn distinct<const N: usize>(values: [u32; N]) -> impl Iterator<Item = u32> {
    (0..N)
        .filter(move |index| !values[..*index].contains(&values[*index]))
        .map(move |index| values[index])
}
