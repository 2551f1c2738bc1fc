//! Reads both directions of one connection, which may carry many miners.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use hashbeat_verifier::Work;

use super::batch::Batch;
use super::event::{Event, RequestId};
use super::json::Value;
use super::lines::{Lines, MAX_MINER_LINE, MAX_POOL_LINE, Piece};
use super::message::{Message, Method};
use super::rebuild::{LineError, Unhashed};
use super::session::{Saved, Session};
use super::submit::Submit;

/// How many miners of one ckpool passthrough are followed.
const MAX_CLIENTS: usize = 65_536;
/// How often those that have left without a word are looked for.
const SWEEP_EVERY: Duration = Duration::from_secs(600);

/// Who sent some bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// The end that connected.
    Miner,
    /// The end that gives jobs.
    Pool,
}

impl Side {
    /// Each side has its place in an array, and this is their order.
    pub(crate) const BOTH: [Self; 2] = [Self::Miner, Self::Pool];

    pub(crate) fn other(self) -> Self {
        if self == Self::Miner { Self::Pool } else { Self::Miner }
    }
}

/// The state of one connection.
#[derive(Debug)]
pub struct Conversation {
    /// One for each [`Side`].
    lines: [Lines; 2],
    miners: Miners,
}

impl Default for Conversation {
    fn default() -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        let miners = Miners { serial, own: Session::default(), passthrough: None };
        Self { lines: [MAX_MINER_LINE, MAX_POOL_LINE].map(Lines::new), miners }
    }
}

impl Conversation {
    /// Reads the next bytes from `side`, however they are cut, and adds what they say to `batch`.
    pub fn read<T: Copy>(&mut self, side: Side, bytes: &[u8], tag: T, batch: &mut Batch<T>) {
        let miners = &mut self.miners;
        self.lines[side as usize].feed(bytes, |piece| match side {
            Side::Pool => {
                miners.pool_piece(piece).into_iter().for_each(|event| batch.push(tag, event))
            }
            Side::Miner => miners.miner_piece(piece, tag, batch),
        });
    }

    /// Notes that bytes from `side` were missed. Reading goes on at its next whole message.
    pub fn skip_gap(&mut self, side: Side) {
        self.lines[side as usize].skip_gap();
    }

    /// Returns how many bytes are held for unfinished messages.
    pub fn buffered(&self) -> usize {
        self.lines.iter().map(|lines| lines.rest().len()).sum()
    }

    /// Returns the settings of each miner whose extranonce1 is known.
    pub fn save(&self) -> Vec<Saved> {
        let clients = self.miners.passthrough.iter().flat_map(|all| &all.clients);
        let clients = clients.filter_map(|(client, session)| session.save(Some(*client)));
        self.miners.own.save(None).into_iter().chain(clients).collect()
    }

    /// Takes up a saved connection. Its shares are rebuilt from its next job on.
    pub fn restore(saved: Vec<Saved>) -> Self {
        let mut conversation = Self::default();
        for saved in saved {
            if let (Some(place), Some(session)) =
                (conversation.miners.open(saved.client), Session::restore(saved))
            {
                *place = session;
            }
        }
        conversation
    }

    /// Returns the work of one share, if there is one miner and its difficulty was seen.
    pub(crate) fn share_work(&self) -> Option<Work> {
        self.miners.own.share_work().filter(|_| self.miners.passthrough.is_none())
    }

    /// Tells whether `line`, if the miner sent it next, would be a good share.
    pub(crate) fn is_good_share(&self, line: &[u8]) -> bool {
        let submit = Message::parse(line).and_then(|message| Submit::from_params(&message.params));
        self.miners.own.share(submit).is_ok_and(|share| share.rebuild_alone().is_ok())
    }
}

#[derive(Debug)]
struct Miners {
    serial: u64,
    /// For messages without a `client_id`.
    own: Session,
    passthrough: Option<Box<Passthrough>>,
}

#[derive(Debug)]
struct Passthrough {
    clients: HashMap<u64, Session>,
    swept: Instant,
}

impl Miners {
    /// Returns the session of a miner that the pool speaks to, if there is room for it.
    fn open(&mut self, client: Option<u64>) -> Option<&mut Session> {
        let Some(client) = client else { return Some(&mut self.own) };
        let empty = || Box::new(Passthrough { clients: HashMap::new(), swept: Instant::now() });
        let Passthrough { clients, swept } = &mut **self.passthrough.get_or_insert_with(empty);
        if !clients.contains_key(&client) {
            if swept.elapsed() > SWEEP_EVERY {
                *swept = Instant::now();
                clients.retain(|_, session| !session.has_ended());
            }
            if clients.len() >= MAX_CLIENTS {
                return None;
            }
        }
        Some(clients.entry(client).or_default())
    }

    fn pool_piece(&mut self, piece: Piece<'_>) -> Option<Event> {
        let message = match piece {
            Piece::Line(line) if !line.trim_ascii().is_empty() => Message::parse(line),
            Piece::JunkStart(_) => None,
            _ => return None,
        };
        let Some(message) = message else { return Some(Event::Unparsed) };
        if message.is_refusal() {
            let client = message.client;
            return Some(Event::Refused(RequestId::new(self.serial, client, message.id)));
        }
        // Nearly every line is a share's `true`.
        if message.method == Method::Answer && message.result.raw() == b"true" {
            return None;
        }
        self.open(message.client)?.pool_message(&message).unwrap_or(Some(Event::Unparsed))
    }

    fn miner_piece<T>(&mut self, piece: Piece<'_>, tag: T, batch: &mut Batch<T>) {
        let (share, client, id) = match piece {
            Piece::Junk(_) => return,
            Piece::Frame(frame) => {
                let Some(options) = Submit::options_of(frame) else { return };
                (self.own.share(Submit::from_frame(frame, options)), None, Value::default())
            }
            Piece::Line(line) if let Some(message) = Message::parse(line) => {
                let Some(share) = self.miner_message(&message).transpose() else { return };
                (share, message.client, message.id)
            }
            Piece::Line(bytes) | Piece::JunkStart(bytes) => {
                if bytes.trim_ascii().is_empty() {
                    return;
                } else if memchr::memmem::find(bytes, b"mining.submit").is_none() {
                    return batch.push(tag, Event::Unparsed);
                }
                (Err(LineError::Unparsed), None, Value::default())
            }
        };
        let request = RequestId::new(self.serial, client, id);
        match share {
            Ok(share) => batch.push_share(tag, share, request),
            Err(cause) => batch.push(tag, Event::Missed { cause, request }),
        }
    }

    /// Only the pool can open a session, and it ignores a `client_id` from an ordinary miner.
    fn miner_message(&mut self, message: &Message<'_>) -> Result<Option<Unhashed>, LineError> {
        if let (Some(client), Some(passthrough)) = (message.client, &mut self.passthrough) {
            if message.method == Method::Terminate {
                passthrough.clients.remove(&client);
            } else if let Some(session) = passthrough.clients.get_mut(&client) {
                return session.miner_message(message);
            }
        }
        self.own.miner_message(message)
    }
}
