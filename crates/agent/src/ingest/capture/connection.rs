//! One captured connection: from its segments to its Stratum conversation, and how much of it the
//! capture has seen.

use std::time::Duration;

use hashbeat_verifier::Work;
use strum::VariantArray;

use super::reassembly::{Piece, Reassembly, Sequences, Stray};
use super::saved::SavedConnection;
use super::segment::Segment;
use crate::capture_metrics::Miss;
use crate::ingest::proxy::proxy_header::{self, Parsed};
use crate::ingest::stratum::{Batch, Conversation, Side};

/// Every Stratum request that bears on a share has this in it.
const STRATUM_MARK: &[u8] = b"\"mining.";
/// A miner that has sent this much without the mark speaks something else, such as TLS.
const FOREIGN_AFTER: usize = 1024;
/// How much of the pool's side is read before a miner has spoken, since anybody can send that.
const EARLY_POOL_BYTES: usize = 64 * 1024;
/// To guess how many shares a gap held. A `mining.submit` has 100 to 220 bytes.
const SHARE_BYTES: u64 = 200;
const MAX_SHARES_IN_GAP: u64 = 100;

/// How much of what the pool said is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sight {
    Whole,
    /// An earlier run saved its settings.
    Resumed,
    JoinedLate,
    Gapped,
}

/// What was known of a connection when a message was read from it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Origin {
    pub(super) sight: Sight,
    /// Whether a miner has spoken Stratum on it. A capture also sees packets that the pool never
    /// took, and anybody can send one that looks like a job.
    pub(super) has_miner: bool,
    /// What each share stands for that cannot be rebuilt for lack of sight, or 0 if unknown.
    pub(super) share_work: Work,
}

/// What connections have found since it was last emptied.
#[derive(Default)]
pub(super) struct Findings {
    pub(super) batch: Batch<Origin>,
    pub(super) gaps: u64,
    /// Shares that were never seen, in the order of [`Miss::VARIANTS`].
    pub(super) unseen: [u64; Miss::VARIANTS.len()],
}

pub(super) struct Connection {
    pub(super) tcp: Reassembly,
    reader: Reader,
    /// What its handshake gave, if that was seen.
    first: Option<Sequences>,
    /// Which sides have sent a stray segment since the last one that fitted.
    strays: [bool; 2],
    pub(super) last_seen: Duration,
}

impl Connection {
    pub(super) fn opened(first: Sequences) -> Self {
        let reader = Reader::new(Conversation::default(), Sight::Whole);
        Self { first: Some(first), ..Self::new(Reassembly::opened(first), reader) }
    }

    pub(super) fn joined(seen: Sequences, saved: Option<SavedConnection>) -> Self {
        let mut reader = match saved {
            Some(saved) => Reader::new(Conversation::restore(saved.sessions), Sight::Resumed),
            None => Reader::new(Conversation::default(), Sight::JoinedLate),
        };
        reader.conversation.skip_gap(Side::Miner);
        reader.conversation.skip_gap(Side::Pool);
        Self::new(Reassembly::joined(seen), reader)
    }

    fn new(tcp: Reassembly, reader: Reader) -> Self {
        Self { tcp, reader, first: None, strays: [false; 2], last_seen: Duration::ZERO }
    }

    /// Takes the pool's answer to a SYN. Returns whether it is this connection's.
    pub(super) fn take_handshake(&mut self, first: Sequences, findings: &mut Findings) -> bool {
        let is_late = self.first.is_none() && self.tcp.start_at(first);
        if is_late {
            self.first = Some(first);
            self.reader = Reader::new(Conversation::default(), Sight::Whole);
            self.tcp.drain(&mut |side, piece| self.reader.read(side, piece, findings));
        }
        self.first == Some(first) && (is_late || !self.tcp.is_closed())
    }

    /// It is an error if both sides have moved on to another connection between the same ends.
    pub(super) fn push(
        &mut self,
        side: Side,
        segment: &Segment<'_>,
        findings: &mut Findings,
    ) -> Result<(), Stray> {
        match self.tcp.push(side, segment, &mut |by, piece| self.reader.read(by, piece, findings)) {
            Ok(()) => self.strays = [false; 2],
            Err(Stray) => self.strays[side as usize] = true,
        }
        if self.strays == [true; 2] { Err(Stray) } else { Ok(()) }
    }

    pub(super) fn wake(&mut self, now: Duration, findings: &mut Findings) {
        self.tcp.wake(now, &mut |side, piece| self.reader.read(side, piece, findings));
    }

    /// Reads all that is held back.
    pub(super) fn flush(&mut self, findings: &mut Findings) {
        self.tcp.flush(&mut |side, piece| self.reader.read(side, piece, findings));
    }

    /// Frees its buffers, at the cost of its unfinished lines.
    pub(super) fn shed(&mut self, findings: &mut Findings) {
        self.flush(findings);
        if self.reader.conversation.buffered() > 0 {
            self.reader.read(Side::Miner, Piece::Gap(0), findings);
            self.reader.read(Side::Pool, Piece::Gap(0), findings);
        }
    }

    pub(super) fn buffered(&self) -> usize {
        self.tcp.held_bytes() + self.reader.conversation.buffered()
    }

    pub(super) fn sight(&self) -> Sight {
        self.reader.sight
    }

    pub(super) fn has_miner(&self) -> bool {
        self.reader.has_miner()
    }

    /// Returns the work of one share, if a miner joined late and its difficulty is known.
    pub(super) fn late_share_work(&self) -> Option<Work> {
        let is_late =
            self.sight() == Sight::JoinedLate && self.has_miner() && !self.tcp.is_closed();
        is_late.then(|| self.reader.conversation.share_work())?
    }

    /// Gives `None` until a miner has spoken, and the pool has been seen to assign an extranonce1.
    pub(super) fn save(&self) -> Option<SavedConnection> {
        let sessions = self.reader.conversation.save();
        (self.has_miner() && !sessions.is_empty())
            .then(|| SavedConnection { sequences: self.tcp.sequences(), sessions })
    }
}

/// Reads the bytes that reassembly has put in order.
struct Reader {
    conversation: Conversation,
    sight: Sight,
    /// The miner's first bytes, for as long as they may be a PROXY header.
    opening: Option<Vec<u8>>,
    /// How much of [`STRATUM_MARK`] the miner's bytes end with, until all of it has come.
    marked: usize,
    unmarked_bytes: usize,
    has_pool_spoken: bool,
    early_pool_bytes: usize,
}

impl Reader {
    fn new(conversation: Conversation, sight: Sight) -> Self {
        let marked = if sight == Sight::Resumed { STRATUM_MARK.len() } else { 0 };
        let opening = Some(Vec::new());
        Self {
            conversation,
            sight,
            opening,
            marked,
            unmarked_bytes: 0,
            has_pool_spoken: false,
            early_pool_bytes: 0,
        }
    }

    fn has_miner(&self) -> bool {
        self.marked == STRATUM_MARK.len()
    }

    fn origin(&self) -> Origin {
        let work = if self.sight == Sight::Whole { None } else { self.conversation.share_work() };
        Origin {
            sight: self.sight,
            has_miner: self.has_miner(),
            share_work: work.unwrap_or_default(),
        }
    }

    fn read(&mut self, side: Side, piece: Piece<'_>, findings: &mut Findings) {
        match (side, piece) {
            (Side::Pool, Piece::Bytes(bytes)) => {
                self.has_pool_spoken = true;
                if !self.has_miner() {
                    self.early_pool_bytes = self.early_pool_bytes.saturating_add(bytes.len());
                    if self.early_pool_bytes > EARLY_POOL_BYTES {
                        return self.read(side, Piece::Gap(0), findings);
                    }
                }
                self.conversation.read(side, bytes, self.origin(), &mut findings.batch);
                // Perhaps only the handshake was lost.
                if self.sight == Sight::JoinedLate && !self.conversation.save().is_empty() {
                    self.sight = Sight::Gapped;
                }
            }
            (Side::Miner, Piece::Bytes(bytes)) => match self.opening.take() {
                None => self.read_miner(bytes, findings),
                Some(mut opening) => {
                    opening.extend_from_slice(bytes);
                    match proxy_header::parse(&opening) {
                        Parsed::Incomplete => self.opening = Some(opening),
                        Parsed::Header(len, _) => self.read_miner(&opening[len..], findings),
                        Parsed::Invalid => self.read_miner(&opening, findings),
                    }
                }
            },
            (_, Piece::Gap(lost)) => {
                self.conversation.skip_gap(side);
                // One byte is most likely a FIN.
                findings.gaps += u64::from(lost > 1);
                if side == Side::Miner {
                    self.opening = None;
                    let shares = lost.saturating_sub(1).div_ceil(SHARE_BYTES);
                    findings.unseen[Miss::PacketLoss as usize] += shares.min(MAX_SHARES_IN_GAP);
                } else if self.sight != Sight::JoinedLate || !self.has_pool_spoken {
                    self.sight = Sight::Gapped;
                }
            }
        }
    }

    fn read_miner(&mut self, bytes: &[u8], findings: &mut Findings) {
        for byte in bytes {
            let Some(wanted) = STRATUM_MARK.get(self.marked) else { break };
            self.marked = if byte == wanted { self.marked + 1 } else { usize::from(*byte == b'"') };
            self.unmarked_bytes = self.unmarked_bytes.saturating_add(1);
        }
        let origin = self.origin();
        // What such a miner sends to a pool that answers is mostly shares, one at a time.
        if !origin.has_miner && self.has_pool_spoken && self.unmarked_bytes > FOREIGN_AFTER {
            findings.unseen[Miss::Unreadable as usize] += 1;
        }
        self.conversation.read(Side::Miner, bytes, origin, &mut findings.batch);
    }
}
