//! Committed mode without the pool's help: keep the last 4 bytes of extranonce2 for the commitment.
//!
//! The miner is given a shorter extranonce2, and the 4 bytes at the front of the coinbase's
//! second half. Each such job gets an id of the relay's own, which is mapped back when a share
//! comes. This module does no I/O.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};

use hashbeat_verifier::BlockId;
use serde_json::Value;

use crate::ingest::stratum::message;

const RESERVED: usize = 4;
/// What the miner must keep. Fast machines run out of less.
const MIN_LEFT: u64 = 4;
const MAX_SIZE: u64 = 64;
/// Twenty minutes' worth at a job every 10 s. No pool accepts a job that old.
const JOBS_KEPT: usize = 128;
/// Some miners read a job id as a hex number of 64 bits, and write it back without leading zeros.
const FIRST_ID: u32 = 0xb000_0000;

type Tag = [u8; RESERVED];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Mode {
    /// The pool has not given the extranonce2 size yet.
    #[default]
    Undecided,
    Reserving,
    /// There is too little room. The connection stays this way.
    Passing,
}

/// The pool sent a job that cannot be rewritten, to a miner that already has a shortened
/// extranonce2. Its shares would be refused, so the connection must be made afresh.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct UnreadableJob;

/// A job as the miner was given it.
#[derive(Debug)]
struct Issued {
    id: u32,
    /// The pool's id, as JSON.
    pool_id: Box<str>,
    /// Of the pool's job: its id and all that is hashed.
    digest: u64,
    tag: Tag,
    /// The miner's extranonce2 size at the time.
    size: u8,
}

#[derive(Debug, Default)]
pub(crate) struct ExtranonceRewriter {
    mode: Mode,
    /// The miner's extranonce2 size.
    size: u8,
    /// The pool's latest job as it came, while it may be sent again.
    job: Option<(BlockId, Box<[u8]>)>,
    /// Newest first.
    issued: VecDeque<Issued>,
    /// Whether the pool has sent a line since the last renewal. Renewals must not make a pool
    /// that hangs look alive, or the miner would never go to its backup.
    has_pool_spoken: bool,
}

impl ExtranonceRewriter {
    pub(crate) fn is_reserving(&self) -> bool {
        self.mode == Mode::Reserving
    }

    pub(crate) fn is_without_room(&self) -> bool {
        self.mode == Mode::Passing
    }

    /// Returns what the miner should get in place of a line from the pool, if anything.
    pub(crate) fn for_miner(
        &mut self,
        line: &[u8],
        tag_for: impl FnOnce(BlockId) -> Tag,
    ) -> Result<Option<Vec<u8>>, UnreadableJob> {
        if self.mode == Mode::Passing {
            return Ok(None);
        }
        self.has_pool_spoken = true;
        let Ok(mut message) = serde_json::from_slice::<Value>(line) else {
            return self.pass_unread(line).map(|()| None);
        };
        let size = match message["method"].as_str() {
            Some("mining.notify") if self.is_reserving() => {
                let parent =
                    message["params"][1].as_str().and_then(message::parent).ok_or(UnreadableJob)?;
                self.job = Some((parent, line.into()));

                return self.issue(message, tag_for(parent)).map(Some).ok_or(UnreadableJob);
            }
            Some("mining.notify") => {
                self.mode = Mode::Passing;
                None
            }
            // A miner applies these from its next job, and the pool from the pool's next job.
            // Sending the old job again would put the two out of step.
            Some("mining.set_difficulty") => {
                self.job = None;
                None
            }
            Some("mining.set_extranonce") if self.is_reserving() => {
                message.pointer_mut("/params/1")
            }
            None if message["result"][1].is_string() => message.pointer_mut("/result/2"),
            _ if message.is_object() => None,
            _ => return self.pass_unread(line).map(|()| None),
        };
        let Some((size, bytes)) = size.and_then(|size| size.as_u64().map(|bytes| (size, bytes)))
        else {
            return Ok(None);
        };
        self.job = None;
        if bytes < RESERVED as u64 + MIN_LEFT {
            self.mode = Mode::Passing;
            return Ok(None);
        }
        self.mode = Mode::Reserving;
        self.size = bytes.min(MAX_SIZE) as u8 - RESERVED as u8;
        *size = (bytes - RESERVED as u64).into();
        Ok(Some(to_line(&message)))
    }

    /// Checks that bytes from the pool, which will go to the miner as they are, hold no job.
    pub(crate) fn pass_unread(&self, bytes: &[u8]) -> Result<(), UnreadableJob> {
        let has_job =
            self.is_reserving() && memchr::memmem::find(bytes, b"\"mining.notify\"").is_some();
        if has_job { Err(UnreadableJob) } else { Ok(()) }
    }

    /// Returns the pool's latest job again under a new tag, if that job is on `parent`.
    pub(crate) fn renew(&mut self, parent: BlockId, tag: Tag) -> Option<Vec<u8>> {
        let (_, line) = self.job.as_ref().filter(|(on, _)| *on == parent && self.is_reserving())?;
        let mut notify: Value = serde_json::from_slice(line).ok()?;
        // The same job under the same tag would have the miner repeat its work.
        if !self.has_pool_spoken || self.id_of(digest(&notify), tag).is_some() {
            return None;
        }
        self.has_pool_spoken = false;
        // Shares of the earlier jobs are still good, so the miner must not drop them.
        *notify.pointer_mut("/params/8")? = false.into();
        self.issue(notify, tag)
    }

    /// A job that the pool repeats keeps its id, by which a miner knows not to start it again.
    fn issue(&mut self, mut notify: Value, tag: Tag) -> Option<Vec<u8>> {
        let digest = digest(&notify);
        let known = self.id_of(digest, tag);
        let next = self.issued.front().and_then(|last| last.id.checked_add(1));
        let id = known.or(next).unwrap_or(FIRST_ID);
        let pool_id = std::mem::replace(notify.pointer_mut("/params/0")?, format!("{id:x}").into());
        let Value::String(coinbase_end) = notify.pointer_mut("/params/3")? else { return None };
        coinbase_end.insert_str(0, &hex::encode(tag));
        if known.is_none() {
            let pool_id = pool_id.to_string().into();
            self.issued.truncate(JOBS_KEPT - 1);
            self.issued.push_front(Issued { id, pool_id, digest, tag, size: self.size });
        }
        Some(to_line(&notify))
    }

    fn id_of(&self, digest: u64, tag: Tag) -> Option<u32> {
        let is_same = |job: &&Issued| (job.digest, job.tag, job.size) == (digest, tag, self.size);
        self.issued.iter().find(is_same).map(|job| job.id)
    }

    /// Returns what the pool should get in place of a line from the miner, if anything.
    ///
    /// Only the two fields are spliced, so that the id and the worker's name keep their bytes.
    pub(crate) fn for_pool(&self, line: &[u8]) -> Option<Vec<u8>> {
        if self.issued.is_empty() {
            return None;
        }
        #[derive(serde::Deserialize)]
        struct Line<'a> {
            method: &'a str,
            #[serde(borrow)]
            params: Vec<&'a serde_json::value::RawValue>,
        }
        // Blanking the bytes that are not ASCII keeps every offset, and makes the line valid UTF-8.
        let ascii: String =
            line.iter().map(|&byte| if byte.is_ascii() { byte.into() } else { '?' }).collect();
        let parsed: Line<'_> = serde_json::from_str(&ascii).ok()?;
        let inside_quotes = |index: usize| {
            let text = parsed.params.get(index)?.get();
            let start = text.as_ptr().addr() - ascii.as_ptr().addr();
            (parsed.method == "mining.submit" && text.starts_with('"'))
                .then(|| start + 1..start + text.len() - 1)
        };
        let id = inside_quotes(1)?;
        let extranonce = inside_quotes(2)?;
        let number = message::hex_word(&ascii[id.clone()])?;
        let job = self.issued.iter().find(|job| job.id == number)?;
        // ckpool pads or cuts an extranonce2 of the wrong length, which must come before the tag.
        let mut second = line[extranonce.clone()].to_vec();
        if second.len() != 2 * usize::from(self.size) {
            second.resize(2 * usize::from(job.size), b'0');
        }
        second.extend(hex::encode(job.tag).bytes());
        let between = &line[id.end + 1..extranonce.start];
        Some(
            [
                &line[..id.start - 1],
                job.pool_id.as_bytes(),
                between,
                &second,
                &line[extranonce.end..],
            ]
            .concat(),
        )
    }
}

/// Sums up a job, leaving out `clean_jobs`.
fn digest(notify: &Value) -> u64 {
    let mut hasher = DefaultHasher::new();
    for field in notify["params"].as_array().into_iter().flatten().take(8) {
        field.hash(&mut hasher);
    }
    hasher.finish()
}

fn to_line(message: &Value) -> Vec<u8> {
    format!("{message}\n").into_bytes()
}

#[cfg(test)]
mod tests;
