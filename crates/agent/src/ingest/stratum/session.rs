//! Follows one connection's messages, and rebuilds the header of each share. It does no I/O.

use std::time::Instant;

use hashbeat_verifier::{BlockId, Chain, CoinbaseProof, Header, Target, merkle_root};

use super::job::{Extranonce, Job, Jobs};
use super::message::{self, Configured, Envelope, Submit, SubmitLine, Subscribed};
use crate::Share;

/// BIP 320's mask, tried for miners that roll versions without asking.
const USUAL_VERSION_MASK: u32 = 0x1fff_e000;
const MAX_EXTRANONCE: usize = 64;
/// How many jobs with one id are tried, which bounds the hashing that one line can cause.
const MAX_NAMESAKES: usize = 4;

/// Why a line gave nothing. The relay passes it on all the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum LineError {
    /// It is not JSON, or a known message has the wrong shape.
    #[error("the line is not a Stratum message")]
    Unparsed,
    /// A share names a job that was never sent, or long ago.
    #[error("the share is for an unknown job")]
    UnknownJob,
    /// No reading of the share meets the share target.
    #[error("the share does not meet its target")]
    AboveTarget,
}

/// Something that the pool said.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Notice {
    /// There is a new job.
    Job {
        /// The block that it builds on.
        parent: BlockId,
        /// Its share target.
        target: Target,
    },
    /// The miner is told to connect again, perhaps elsewhere.
    Reconnect,
}

/// A share's header, with what is needed to prove its coinbase.
#[derive(Debug)]
pub struct Rebuilt<'a> {
    pub(crate) header: Header,
    pub(crate) target: Target,
    coinbase: &'a [u8],
    branch: &'a [[u8; 32]],
}

impl Rebuilt<'_> {
    /// Returns the header that the miner hashed.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// Copies it into a share, coinbase included.
    pub fn to_share(&self) -> Share {
        Share { header: self.header.clone(), target: Some(self.target), proof: Some(self.proof()) }
    }

    pub(crate) fn proof(&self) -> CoinbaseProof {
        CoinbaseProof { coinbase: self.coinbase.to_vec(), branch: self.branch.to_vec() }
    }
}

/// The state of one miner's connection.
#[derive(Debug)]
pub struct Session {
    extranonce: Option<Extranonce>,
    target: Target,
    version_mask: Option<u32>,
    jobs: Jobs,
    /// The coinbase of the latest share.
    coinbase: Vec<u8>,
}

impl Default for Session {
    fn default() -> Self {
        Self {
            extranonce: None,
            target: Target::from_share_difficulty(1.0).expect("1 is a valid difficulty"),
            version_mask: None,
            jobs: Jobs::default(),
            coinbase: Vec::new(),
        }
    }
}

impl Session {
    /// Reads a line that the pool sent to the miner.
    ///
    /// # Errors
    /// If it cannot be parsed.
    pub fn pool_line(&mut self, line: &[u8]) -> Result<Option<Notice>, LineError> {
        if line.trim_ascii().is_empty() {
            return Ok(None);
        }
        let envelope = serde_json::from_slice(line).or(Err(LineError::Unparsed))?;
        self.pool_message(&envelope).ok_or(LineError::Unparsed)
    }

    fn pool_message(&mut self, envelope: &Envelope<'_>) -> Option<Option<Notice>> {
        let Envelope { method, params, result } = envelope;
        match method.as_deref() {
            Some("mining.notify") => {
                let notify = message::parse(*params)?;
                let job = Job::new(&notify, self.extranonce.clone(), self.target, Instant::now())?;
                let notice = Notice::Job { parent: job.parent, target: job.target };
                self.jobs.push(job);
                return Some(Some(notice));
            }
            Some("mining.set_difficulty") => {
                let value =
                    message::parse::<Vec<serde_json::Value>>(*params)?.into_iter().next()?;
                let difficulty = value.as_f64().or_else(|| value.as_str()?.parse().ok())?;
                self.target = Target::from_share_difficulty(difficulty)?;
            }
            Some("mining.set_extranonce") => {
                let (first, second_size) = message::parse(*params)?;
                self.set_extranonce(first, second_size)?;
            }
            Some("mining.set_version_mask") => {
                let [mask] = message::parse(*params)?;
                self.version_mask = Some(message::hex_word(mask)?);
            }
            Some("client.reconnect") => return Some(Some(Notice::Reconnect)),
            Some(_) => {}
            // Answers are known by their shape. Nearly all are a share's `true`.
            None if result.is_some_and(|result| result.get().starts_with(['[', '{'])) => {
                if let Some(Subscribed(_, first, second_size, _)) = message::parse(*result) {
                    self.set_extranonce(first, second_size)?;
                } else if let Some(Configured { mask }) = message::parse(*result) {
                    self.version_mask = Some(message::hex_word(mask)?);
                }
            }
            None => {}
        }
        Some(None)
    }

    fn set_extranonce(&mut self, first: &str, second_size: usize) -> Option<()> {
        let first = message::hex_bytes(first)?.into();
        (second_size <= MAX_EXTRANONCE)
            .then(|| self.extranonce = Some(Extranonce { first, second_size }))
    }

    /// Reads a line that the miner sent to the pool, and rebuilds it if it is a share.
    ///
    /// # Errors
    /// If it cannot be parsed, or is a share that cannot be rebuilt.
    pub fn miner_line(&mut self, line: &[u8]) -> Result<Option<Rebuilt<'_>>, LineError> {
        // Checking the whole line as UTF-8 once is faster, but a worker's name may not be UTF-8.
        let parsed = match std::str::from_utf8(line) {
            Ok(text) => serde_json::from_str(text),
            Err(_) => serde_json::from_slice(line),
        };
        if let Ok(SubmitLine { method: "mining.submit", params }) = parsed {
            return self.rebuild(&params).map(Some);
        }
        match serde_json::from_slice::<Envelope<'_>>(line) {
            Ok(other) if other.method.as_deref() != Some("mining.submit") => Ok(None),
            _ if line.trim_ascii().is_empty() => Ok(None),
            _ => Err(LineError::Unparsed),
        }
    }

    /// Tries each reading of a share, the usual one first, until a hash meets the target.
    ///
    /// Miners differ on when a new difficulty or extranonce applies, so the values from just
    /// before and after the job are tried too.
    fn rebuild(&mut self, submit: &Submit<'_>) -> Result<Rebuilt<'_>, LineError> {
        let fields = Fields::parse(submit).ok_or(LineError::Unparsed)?;
        let mut error = LineError::UnknownJob;
        for (job, before) in self.jobs.named(&submit.1).take(MAX_NAMESAKES) {
            error = LineError::AboveTarget;
            let targets = [job.target, self.target, before.map_or(job.target, |job| job.target)];
            let extranonces =
                [&job.extranonce, &self.extranonce, before.map_or(&None, |job| &job.extranonce)];
            for extranonce in distinct(extranonces).flatten() {
                fields.write_coinbase(job, extranonce, &mut self.coinbase);
                let root = merkle_root(&self.coinbase, job.branch());
                for version in distinct(fields.versions(job.version, self.version_mask)) {
                    let header = fields.header(job, version, &root).ok_or(LineError::Unparsed)?;
                    if let Some(target) =
                        targets.into_iter().find(|target| target.is_met_by(header.hash()))
                    {
                        return Ok(Rebuilt {
                            header,
                            target,
                            coinbase: &self.coinbase,
                            branch: job.branch(),
                        });
                    }
                }
            }
        }
        Err(error)
    }
}

/// The numbers in a `mining.submit`.
struct Fields {
    /// Padded with zeros on the right, which is how ckpool reads a short one.
    extranonce2: [u8; MAX_EXTRANONCE],
    time: u32,
    nonce: u32,
    version_bits: Option<u32>,
}

impl Fields {
    fn parse(Submit(_, _, second, time, nonce, version_bits, _): &Submit<'_>) -> Option<Self> {
        let mut extranonce2 = [0; MAX_EXTRANONCE];
        hex::decode_to_slice(second, extranonce2.get_mut(..second.len() / 2)?).ok()?;
        Some(Self {
            extranonce2,
            time: message::hex_word(time)?,
            nonce: message::hex_word(nonce)?,
            version_bits: version_bits.and_then(message::hex_word),
        })
    }

    fn write_coinbase(&self, job: &Job, extranonce: &Extranonce, coinbase: &mut Vec<u8>) {
        let second = &self.extranonce2[..extranonce.second_size];
        coinbase.clear();
        for part in [&*job.coinbase_start, &*extranonce.first, second, &*job.coinbase_end] {
            coinbase.extend_from_slice(part);
        }
    }

    /// Returns the version under each rule that pools use: BIP 310's, OR and XOR.
    fn versions(&self, job: u32, mask: Option<u32>) -> [u32; 3] {
        let mask = mask.unwrap_or(USUAL_VERSION_MASK);
        self.version_bits
            .map_or([job; 3], |bits| [job & !mask | bits & mask, job | bits, job ^ bits])
    }

    fn header(&self, job: &Job, version: u32, root: &[u8; 32]) -> Option<Header> {
        let mut bytes = [0; 80];
        bytes[..4].copy_from_slice(&version.to_le_bytes());
        bytes[4..36].copy_from_slice(&job.parent.to_le_bytes());
        bytes[36..68].copy_from_slice(root);
        bytes[68..].copy_from_slice(
            [self.time, job.bits, self.nonce].map(u32::to_le_bytes).as_flattened(),
        );
        Chain::Bitcoin.read(&bytes).ok()
    }
}

fn distinct<T: Copy + PartialEq>(values: [T; 3]) -> impl Iterator<Item = T> {
    (0..3)
        .filter(move |index| !values[..*index].contains(&values[*index]))
        .map(move |index| values[index])
}
