//! The conversation with one peer: what to ask it next, and what its answers say.
//!
//! An announcement only prompts a question. So each answer to `getheaders` tells the peer's tip,
//! even when that has moved backwards.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use bitcoin::hashes::Hash;
use bitcoin::p2p::message::NetworkMessage;
use bitcoin::p2p::message_blockdata::{GetHeadersMessage, Inventory};
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, ServiceFlags};
use bitcoin::{BlockHash, Transaction};
use hashbeat_verifier::{BlockId, UnixTime};

use super::fault::Fault;
use super::header_chain::{HeaderChain, Walk};
use super::header_rules::{Checked, RawHeader, parent_of};
use super::plan::Timing;
use super::wire::{FULL_BATCH, Greeting, Message};
use crate::live::clock::Moment;

const PROTOCOL_VERSION: u32 = 70016;
/// How many bytes a peer may send that are of no use, at once and then each second.
const WASTE_AT_ONCE: usize = 4_000_000;
const WASTE_A_SECOND: usize = 2_000;
/// What a message costs at least.
const LEAST_WASTE: usize = 200;
/// How often one connection may lead us along headers that are too old to keep.
const MAX_DETOURS: u32 = 4;
/// How long a peer is left alone after a faster one has sent the same headers.
pub(super) const REST: Duration = Duration::from_secs(2);

/// A `getheaders` that awaits its answer.
#[derive(Debug)]
struct Question {
    sent: Instant,
    locator: Vec<Checked>,
    /// Our tip at the time.
    best: Checked,
}

/// What an answer did to the chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    Usual,
    /// It proved a heavier branch that was not kept, so the chain was wound back to fetch it.
    WoundBack,
}

#[derive(Debug)]
pub(super) struct Peer {
    timing: Timing,
    connected: Instant,
    /// What it said of itself, and when.
    greeting: Option<(Greeting, Instant)>,
    is_ready: bool,
    outbox: Vec<NetworkMessage>,
    /// The bytes that it may still waste, and when that was worked out.
    allowance: (usize, Instant),
    question: Option<Question>,
    next_question: Instant,
    rests_until: Instant,
    /// Where its last batch ended, if it has more to send.
    walk: Option<Walk>,
    /// Whether its last batch had a header that was new.
    brought_news: bool,
    detours: u32,
    /// Its best block. `None` while that is unknown, or only known to be behind ours.
    pub(super) tip: Option<Checked>,
    /// When the last question that it answered in full was sent.
    answered: Option<Instant>,
    wanted_block: Option<(BlockId, Instant)>,
    pub(super) delivered: Option<Vec<Transaction>>,
    /// How long its last block took.
    pub(super) block_delay: Duration,
}

impl Peer {
    pub(super) fn new(timing: Timing, nonce: u64, now: Moment) -> Self {
        // It tells no address and no height, and asks for no transactions.
        let nobody =
            || Address::new(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)), ServiceFlags::NONE);
        let agent = concat!("/Hashbeat:", env!("CARGO_PKG_VERSION"), "/").into();
        let time = now.wall.to_secs().cast_signed();
        let version =
            VersionMessage::new(ServiceFlags::NONE, time, nobody(), nobody(), nonce, agent, 0);
        let version = VersionMessage { version: PROTOCOL_VERSION, relay: false, ..version };
        Self {
            timing,
            connected: now.steady,
            greeting: None,
            is_ready: false,
            outbox: vec![NetworkMessage::Version(version)],
            allowance: (WASTE_AT_ONCE, now.steady),
            question: None,
            next_question: now.steady,
            rests_until: now.steady,
            walk: None,
            brought_news: false,
            detours: 0,
            tip: None,
            answered: None,
            wanted_block: None,
            delivered: None,
            block_delay: Duration::ZERO,
        }
    }

    pub(super) fn greeting(&self) -> Option<Greeting> {
        self.greeting.map(|(greeting, _)| greeting)
    }

    /// Returns the time by its clock.
    pub(super) fn time(&self, now: Instant) -> Option<UnixTime> {
        self.greeting.map(|(greeting, at)| greeting.time + (now - at))
    }

    /// Tells whether it has answered a question that was sent at `since` or later, and is not
    /// late with the next.
    pub(super) fn is_answering(&self, since: Instant, now: Instant) -> bool {
        self.answered.is_some_and(|asked| asked >= since)
            && self.question.as_ref().is_none_or(|open| now - open.sent < self.timing.late)
    }

    /// Tells whether it has more of the best chain to send.
    pub(super) fn is_extending(&self, chain: &HeaderChain) -> bool {
        self.brought_news && self.walk.is_some_and(|walk| walk.last.id == chain.tip().id)
    }

    /// Has it asked for its tip as soon as may be.
    pub(super) fn prompt(&mut self, now: Instant) {
        self.next_question = self.next_question.min(now);
    }

    /// Asks for a block without its witnesses.
    pub(super) fn want_block(&mut self, id: BlockId, now: Instant) {
        (self.wanted_block, self.delivered) = (Some((id, now)), None);
        self.outbox.push(NetworkMessage::GetData(vec![Inventory::Block(id.into())]));
    }

    pub(super) fn owes_block(&self) -> bool {
        self.wanted_block.is_some()
    }

    /// Returns what to send it now, or the fault if it has been too slow.
    pub(super) fn poll(
        &mut self,
        chain: &HeaderChain,
        may_ask: bool,
        now: Instant,
    ) -> Result<Vec<NetworkMessage>, Fault> {
        let is_overdue = |since: Instant| now - since >= self.timing.timeout;
        if self.wanted_block.is_some_and(|(_, since)| is_overdue(since)) {
            return Err(Fault::Withheld);
        }
        if (!self.is_ready && is_overdue(self.connected))
            || self.question.as_ref().is_some_and(|open| is_overdue(open.sent))
        {
            return Err(Fault::Stalled);
        }
        let is_due = self.walk.is_some() || now >= self.next_question.max(self.rests_until);
        if self.is_ready && may_ask && is_due && self.question.is_none() {
            self.ask(chain, now);
        }
        Ok(std::mem::take(&mut self.outbox))
    }

    fn ask(&mut self, chain: &HeaderChain, now: Instant) {
        // A peer that is behind, or on a rival branch, need not send all of that again.
        let other = self.tip.filter(|tip| tip.id != chain.tip().id);
        let start = self.walk.map(|walk| walk.last).or_else(|| chain.get(other?.parent()).copied());
        let locator: Vec<Checked> = start.into_iter().chain(chain.locator()).collect();
        self.outbox.push(NetworkMessage::GetHeaders(GetHeadersMessage {
            version: PROTOCOL_VERSION,
            locator_hashes: locator.iter().map(|header| header.id.into()).collect(),
            stop_hash: BlockHash::all_zeros(),
        }));
        self.question = Some(Question { sent: now, locator, best: *chain.tip() });
        self.next_question = now + self.timing.ask_every;
    }

    /// Takes a message of `size` bytes. Unless it `may_add`, its headers are passed over.
    pub(super) fn receive(
        &mut self,
        (message, size): (Message, usize),
        chain: &mut HeaderChain,
        may_add: bool,
        now: Moment,
    ) -> Result<Effect, Fault> {
        match message {
            Message::Version(greeting) if self.greeting.is_none() => {
                self.greeting = Some((greeting, now.steady));
                self.outbox.push(NetworkMessage::Verack);
            }
            Message::Verack => self.is_ready = self.greeting.is_some(),
            Message::Ping(nonce) => self.outbox.push(NetworkMessage::Pong(nonce)),
            Message::Announcement => self.prompt(now.steady),
            Message::Headers(headers) => match self.question.take() {
                Some(question) if may_add => return self.answer(&question, &headers, chain, now),
                Some(_) => return Ok(self.rest(now.steady)),
                None => self.prompt(now.steady),
            },
            Message::Block(id, transactions) => {
                if let Some((_, since)) = self.wanted_block.take_if(|(wanted, _)| *wanted == id) {
                    (self.delivered, self.block_delay) = (Some(transactions), now.steady - since);
                    return Ok(Effect::Usual);
                }
            }
            Message::NotFound if self.owes_block() => return Err(Fault::Withheld),
            Message::Version(_) | Message::NotFound | Message::Other => {}
        }
        self.waste(size.max(LEAST_WASTE), now.steady).map(|()| Effect::Usual)
    }

    fn answer(
        &mut self,
        question: &Question,
        headers: &[RawHeader],
        chain: &mut HeaderChain,
        now: Moment,
    ) -> Result<Effect, Fault> {
        let (earlier, first) = (self.walk.take(), question.locator[0]);
        let Some(parent) = headers.first().map(parent_of) else {
            // Its tip is `first`, or anything older.
            let is_at_first = earlier.is_some()
                || question.best.height == 0
                || self.tip.is_some_and(|tip| tip.id == first.id);
            return self.conclude(question, is_at_first.then_some(first), chain);
        };
        let start = || {
            let named = question.locator.iter().find(|header| header.id == parent);
            named.or_else(|| chain.get(parent)).map(|&last| Walk { last, shared: last.height })
        };
        let walk = earlier.or_else(start).filter(|walk| walk.last.id == parent);
        let mut walk = walk.ok_or(Fault::Unconnected)?;
        let before = (chain.tip().id, chain.revision);
        let is_overtaken = before.0 != question.best.id
            && [question.best.id, question.best.parent()].contains(&parent);
        if !chain.is_kept(&walk.last) {
            if is_overtaken {
                return Ok(self.rest(now.steady));
            }
            self.detours += u32::from(earlier.is_none());
            if self.detours > MAX_DETOURS {
                return Err(Fault::Flood);
            }
        }
        chain.follow(&mut walk, headers, now.wall)?;
        if walk.last.chain_work > chain.tip().chain_work {
            chain.wind_back(walk.shared);
            (self.tip, self.answered) = (None, None);
            self.prompt(now.steady);
            return Ok(Effect::WoundBack);
        }
        let is_old_news = chain.revision == before.1;
        self.brought_news = !is_old_news;
        if is_old_news && !is_overtaken && earlier.is_none() {
            self.waste(size_of_val(&headers[1..]), now.steady)?;
        }
        if headers.len() < FULL_BATCH {
            return self.conclude(question, Some(walk.last), chain);
        }
        if is_old_news && is_overtaken && chain.is_best(&walk.last) {
            return Ok(self.rest(now.steady));
        }
        (self.walk, self.tip, self.answered) = (Some(walk), None, None);
        Ok(Effect::Usual)
    }

    /// Notes where its chain ends.
    fn conclude(
        &mut self,
        question: &Question,
        tip: Option<Checked>,
        chain: &HeaderChain,
    ) -> Result<Effect, Fault> {
        let is_light =
            |tip: Checked| tip.chain_work < chain.params.minimum_work || !chain.is_kept(&tip);
        if tip.map_or(!chain.has_enough_work(), is_light) {
            return Err(Fault::LowWork);
        }
        (self.tip, self.answered) = (tip, Some(question.sent));
        Ok(Effect::Usual)
    }

    /// Leaves the download to a faster peer, and tries again soon.
    fn rest(&mut self, now: Instant) -> Effect {
        (self.walk, self.tip, self.answered) = (None, None, None);
        (self.next_question, self.rests_until) = (now, now + REST);
        Effect::Usual
    }

    fn waste(&mut self, bytes: usize, now: Instant) -> Result<(), Fault> {
        let (left, since) = self.allowance;
        let earned = ((now - since).as_secs_f64() * WASTE_A_SECOND as f64) as usize;
        let left = left.saturating_add(earned).min(WASTE_AT_ONCE);
        self.allowance = (left.checked_sub(bytes).ok_or(Fault::Flood)?, now);
        Ok(())
    }
}
