//! Committed mode without the pool's help: keep the last 4 bytes of extranonce2 for the commitment.
//!
//! The miner is given a shorter extranonce2, and the 4 bytes at the front of the coinbase's
//! second half. Each such job gets an id of the relay's own, which is mapped back when a share
//! comes. Only those fields are spliced, so every other byte stays. This module does no I/O.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use hashbeat_verifier::BlockId;

use super::clients::{ClientId, Clients};
use super::issued::{Issued, Tag, Work};
use crate::ingest::stratum::job::shared;
use crate::ingest::stratum::json::Value;
use crate::ingest::stratum::message::{self, Message, Method};

const RESERVED: u8 = size_of::<Tag>() as u8;
/// What the miner must keep. Fast machines run out of less.
const MIN_LEFT: u8 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mode {
    /// The pool has not given the extranonce2 size yet.
    Undecided,
    /// With the miner's extranonce2 size.
    Reserving(u8),
    /// There is too little room, or the miner needs it all. The connection stays this way.
    Passing,
}

#[derive(Debug)]
pub(crate) struct ExtranonceRewriter {
    mode: Mode,
    clients: Arc<Clients>,
    address: IpAddr,
    client: ClientId,
    extranonce1: Box<[u8]>,
    /// Whether the next answer with the shape of a subscription is one.
    is_subscribing: bool,
    /// The pool's latest job as it came, while it may be sent again.
    job: Option<(BlockId, Arc<[u8]>)>,
    issued: Issued,
    /// Whether the pool has sent a line since the last renewal. Renewals must not make a pool
    /// that hangs look alive, or the miner would never go to its backup.
    has_pool_spoken: bool,
    /// Whether the miner keeps to the shorter size, once a share has shown it.
    is_fit: Option<bool>,
}

impl ExtranonceRewriter {
    pub(crate) fn new(clients: Arc<Clients>, address: IpAddr) -> Self {
        Self {
            mode: Mode::Undecided,
            client: clients.id(address, b""),
            clients,
            address,
            extranonce1: Box::default(),
            is_subscribing: true,
            job: None,
            issued: Issued::default(),
            has_pool_spoken: false,
            is_fit: None,
        }
    }

    pub(super) fn is_reserving(&self) -> bool {
        matches!(self.mode, Mode::Reserving(_))
    }

    /// Tells whether nothing from the pool will be changed any more.
    pub(super) fn is_passing(&self) -> bool {
        self.mode == Mode::Passing
    }

    /// Tells whether nothing from the miner will be either.
    pub(super) fn is_done(&self) -> bool {
        self.is_passing() && self.issued.is_empty()
    }

    /// Tells whether the miner ignores the shorter size, so that it has to connect afresh.
    pub(super) fn is_unfit(&self) -> bool {
        self.is_fit == Some(false)
    }

    pub(super) fn has_pool_spoken(&self) -> bool {
        self.has_pool_spoken
    }

    pub(super) fn could_renew(&self) -> bool {
        self.job.is_some()
    }

    /// Leaves the connection alone, unless the miner already has a shortened extranonce2.
    pub(super) fn stand_aside(&mut self) {
        if self.mode == Mode::Undecided {
            self.mode = Mode::Passing;
        }
    }

    /// Notes that the miner's side has ended, and whether it hung up right after connecting.
    pub(super) fn leave(&self, has_hung_up_early: bool) {
        if has_hung_up_early && self.is_reserving() && self.is_fit.is_none() {
            self.clients.note_refusal(self.client);
        }
        if !self.issued.is_empty() {
            self.clients.keep_jobs(&self.extranonce1, self.issued.latest());
        }
    }

    /// Returns what the miner should get in place of the pool's `line`, if anything.
    pub(crate) fn for_miner(
        &mut self,
        line: &[u8],
        message: &Message<'_>,
        tag_for: impl FnOnce(BlockId) -> Tag,
    ) -> Option<Vec<u8>> {
        self.has_pool_spoken = true;
        if message.client.is_some() {
            self.stand_aside();
        }
        let [first, size] = match (message.method, self.mode) {
            (_, Mode::Passing) => return None,
            (Method::Notify, Mode::Reserving(size)) => {
                // Without this half, no miner can work on the job.
                message.params[3].is_string().then_some(())?;
                let parent = message::parent(message.params[1]);
                self.job = parent.map(|parent| (parent, shared(line)));
                let work = work_of(message, parent.map(tag_for).unwrap_or_default(), size);
                return Some(splice(line, self.issue(line, message, work)));
            }
            (Method::Notify, Mode::Undecided) => {
                self.stand_aside();
                return None;
            }
            // A miner applies it from its next job, and the pool from the pool's next job.
            // Sending the old job again would put the two out of step.
            (Method::SetDifficulty, _) => {
                self.job = None;
                return None;
            }
            (Method::SetExtranonce, Mode::Reserving(_)) => [message.params[0], message.params[1]],
            (Method::Answer, _) if self.is_subscribing => {
                let extranonce = message.subscription()?;
                self.is_subscribing = false;
                extranonce
            }
            _ => return None,
        };
        self.job = None;
        self.extranonce1 = first.bare().into();
        if self.issued.is_empty() {
            self.issued = self.clients.take_jobs(first.bare()).unwrap_or_default();
        }
        size.number()?;
        if self.clients.needs_whole_extranonce(self.client) {
            self.stand_aside();
        }
        let left = message::extranonce_size(size).and_then(|size| size.checked_sub(RESERVED));
        let Some(left) = left.filter(|left| *left >= MIN_LEFT && !self.is_passing()) else {
            self.mode = Mode::Passing;
            return None;
        };
        self.mode = Mode::Reserving(left);
        let quote = if size.is_string() { "\"" } else { "" };
        Some(splice(line, vec![(size.place_in(line), format!("{quote}{left}{quote}").into())]))
    }

    /// Returns the pool's latest job again under a new tag, if that job is on `parent`.
    pub(crate) fn renew(&mut self, parent: BlockId, tag: Tag) -> Option<Vec<u8>> {
        let (_, line) = self.job.clone().filter(|(on, _)| *on == parent)?;
        let Mode::Reserving(size) = self.mode else { return None };
        let notify = Message::parse(&line)?;
        let work = work_of(&notify, tag, size);
        // The same job under the same tag would have the miner repeat its work.
        if !self.has_pool_spoken || self.issued.id_of(work).is_some() {
            return None;
        }
        self.has_pool_spoken = false;
        let mut edits = self.issue(&line, &notify, work);
        // Shares of the earlier jobs are still good, so the miner must not drop them.
        let cleaning = [notify.params[8], notify.last_param].into_iter();
        let cleaning = cleaning.filter(|flag| flag.raw() == b"true");
        edits.extend(cleaning.map(|flag| (flag.place_in(&line), b"false".into())));
        edits.dedup();
        Some(splice(&line, edits))
    }

    fn issue(&mut self, line: &[u8], notify: &Message<'_>, work: Work) -> Vec<Edit> {
        let [pool_id, _, _, coinbase_end, ..] = notify.params;
        let id = self.issued.issue(work, pool_id.raw());
        let front = coinbase_end.place_in(line).start + 1;
        vec![
            (pool_id.place_in(line), format!("\"{id:x}\"").into()),
            (front..front, hex::encode(work.tag).into()),
        ]
    }

    /// Returns what the pool should get in place of the miner's `line`, if anything.
    ///
    /// `is_good` tells whether the pool would find a share in a line.
    pub(crate) fn for_pool(
        &mut self,
        line: &[u8],
        message: &Message<'_>,
        is_good: impl Fn(&[u8]) -> bool,
    ) -> Option<Vec<u8>> {
        match message.method {
            Method::Submit => return self.restore_share(line, message, is_good),
            Method::Get => return self.restore_request(line, message),
            Method::Passthrough => self.stand_aside(),
            Method::Subscribe => {
                let user_agent = message.params[0].bare();
                self.is_subscribing = true;
                self.client = self.clients.id(self.address, user_agent);
                if Clients::is_proxy(user_agent) {
                    self.stand_aside();
                }
            }
            _ => {}
        }
        None
    }

    fn restore_share(
        &mut self,
        line: &[u8],
        submit: &Message<'_>,
        is_good: impl Fn(&[u8]) -> bool,
    ) -> Option<Vec<u8>> {
        let [_, id, second, ..] = submit.params;
        let job = self.issued.get(number(&id.text())).filter(|_| second.is_string())?;
        let with = |digits: &[u8]| {
            let whole = [b"\"", digits, hex::encode(job.work.tag).as_bytes(), b"\""].concat();
            splice(
                line,
                vec![(id.place_in(line), job.pool_id.to_vec()), (second.place_in(line), whole)],
            )
        };
        let text = second.text();
        let (digits, length) = (message::hex_digits(&text), 2 * usize::from(job.work.size));
        let is_current = |size: u8| digits.len() == 2 * usize::from(size);
        let is_exact = digits.len() == length
            || matches!(self.mode, Mode::Reserving(size) if is_current(size));
        let (restored, is_fit) = if is_exact {
            (with(digits), true)
        } else {
            // A wrong length must be mended before the tag. ckpool does it on the right, and
            // btcpool on the left.
            let zeros = vec![b'0'; length];
            let on_the_right = with(&[digits, &zeros].concat()[..length]);
            let on_the_left = with(&[&zeros, digits].concat()[digits.len()..]);
            match (is_good(&on_the_right), is_good(&on_the_left)) {
                (false, true) => (on_the_left, true),
                (is_good, _) => (on_the_right, is_good || digits.len() < length),
            }
        };
        if self.is_fit.is_none() {
            self.is_fit = Some(is_fit);
            self.clients.note_share(self.client, is_fit);
        }
        Some(restored)
    }

    /// `mining.get_transactions` names a job in its parameters or, for ckpool, in its method.
    fn restore_request(&self, line: &[u8], request: &Message<'_>) -> Option<Vec<u8>> {
        let mut edits = Vec::new();
        let id = request.params[0];
        if let Some(job) = self.issued.get(number(&id.text())) {
            edits.push((id.place_in(line), job.pool_id.to_vec()));
        }
        let name = request.method_name;
        if let Some(before) = memchr::memchr(b'(', name.raw()).map(|index| index + 1)
            && let digits = message::hex_digits(&name.raw()[before..])
            && let Some(job) = self.issued.get(message::number_of(digits))
        {
            let pool_id = job.pool_id.iter().copied().filter(u8::is_ascii_alphanumeric);
            edits.push((Value::of(digits).place_in(line), pool_id.collect()));
        }
        (!edits.is_empty()).then(|| splice(line, edits))
    }
}

/// A part of a line, and what replaces it.
type Edit = (Range<usize>, Vec<u8>);

fn splice(line: &[u8], mut edits: Vec<Edit>) -> Vec<u8> {
    edits.sort_unstable_by_key(|(place, _)| place.start);
    let mut spliced = Vec::with_capacity(line.len() + 32);
    let mut done = 0;
    for (place, replacement) in edits {
        spliced.extend_from_slice(&line[done..place.start]);
        spliced.extend(replacement);
        done = place.end;
    }
    spliced.extend_from_slice(&line[done..]);
    spliced
}

fn number(text: &[u8]) -> u64 {
    message::number_of(message::hex_digits(text))
}

/// Leaves `clean_jobs` out.
fn work_of(notify: &Message<'_>, tag: Tag, size: u8) -> Work {
    let mut hasher = DefaultHasher::new();
    notify.params[..8].iter().for_each(|field| field.raw().hash(&mut hasher));
    Work { digest: hasher.finish(), tag, size }
}

#[cfg(test)]
mod tests;
