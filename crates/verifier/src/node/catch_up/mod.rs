//! Catch-up: fetching from peers the reports that gossip did not bring, and receipts for
//! those that this node published.
//!
//! This file decides whom to ask, and when.

mod answer;
mod codec;
mod reader;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use libp2p::PeerId;
use libp2p::request_response::{self, Event, Message, OutboundFailure, OutboundRequestId};

use self::answer::Answers;
pub(super) use self::codec::Codec;
use self::reader::Reader;
use super::budget::{Budget, cost_of};
use super::{Acknowledgement, Archive, Config, Intake};
use crate::report::wire::{CatchUpRequest, CatchUpResponse};
use crate::{MessageId, Route, Stream, UnixTime};

/// How long a report that one peer was asked for is not asked of another.
const CLAIM: Duration = Duration::from_secs(2);
/// How long peers get to judge a report before they are asked about it.
const TIME_TO_JUDGE: Duration = Duration::from_millis(400);

type Protocol = request_response::Behaviour<Codec>;

/// Catch-up with one connected peer, in both directions.
struct Exchange {
    reader: Reader,
    request: Option<OutboundRequestId>,
    asked_at: Instant,
    /// Set by a failed or fruitless request, until the next round.
    is_paused: bool,
    /// For fetched reports that are refused. Past it, fetching from the peer slows down.
    waste: Budget,
    /// For the peer's own requests.
    requests: Budget,
    receipts_request: Option<OutboundRequestId>,
    acknowledgement: Option<Acknowledgement>,
}

impl Exchange {
    fn new(now: Instant) -> Self {
        Self {
            reader: Reader::default(),
            request: None,
            asked_at: now,
            is_paused: false,
            waste: Budget::new(4000.0, 20.0, now),
            requests: Budget::new(600.0, 10.0, now),
            receipts_request: None,
            acknowledgement: None,
        }
    }

    fn receive(
        &mut self,
        response: CatchUpResponse,
        topic: &str,
        intake: &dyn Intake,
        now: Instant,
    ) {
        let reports = self.reader.receive(response, topic);
        self.is_paused = !reports.is_empty() && reports.iter().all(Vec::is_empty);
        let mut cost = 1.0;
        for report in reports {
            if report.is_empty() {
                cost += 1.0;
            } else if let Err(error) = intake.receive(&report, Route::CatchUp) {
                cost += cost_of(error.blame());
            }
        }
        self.waste.spend(cost, now);
    }
}

pub(super) struct CatchUp {
    topic: String,
    pub(super) answers: Answers,
    intake: Option<Arc<dyn Intake>>,
    exchanges: HashMap<PeerId, Exchange>,
    pub(super) generation: u64,
    /// Whether a round waits for the intake to be current.
    is_round_due: bool,
    own_stream: Option<Stream>,
    receipts_due: Option<Instant>,
}

impl CatchUp {
    /// Without an `intake` it only answers.
    pub(super) fn new(
        config: &Config,
        archive: Arc<dyn Archive>,
        intake: Option<Arc<dyn Intake>>,
    ) -> Self {
        let answers = Answers::new(archive);
        Self {
            topic: config.network.topic(),
            answers,
            intake,
            exchanges: HashMap::new(),
            generation: 0,
            is_round_due: false,
            own_stream: config.stream,
            receipts_due: None,
        }
    }

    /// Reads a peer's history from the start. Each new connection needs that: the peer may have
    /// restarted, and numbered its reports anew.
    pub(super) fn add_connection(&mut self, peer: PeerId, protocol: &mut Protocol, now: Instant) {
        let exchange = self.exchanges.entry(peer).or_insert_with(|| Exchange::new(now));
        exchange.reader = Reader::default();
        exchange.request = None;
        exchange.receipts_request = None;
        self.resume(&peer, protocol, now);
    }

    /// Asks a peer at once, although the last request to it may have failed.
    pub(super) fn resume(&mut self, peer: &PeerId, protocol: &mut Protocol, now: Instant) {
        if let Some(exchange) = self.exchanges.get_mut(peer) {
            exchange.is_paused = false;
        }
        self.send_requests(protocol, now);
    }

    pub(super) fn remove_peer(&mut self, peer: &PeerId) {
        self.exchanges.remove(peer);
    }

    /// Returns how many peers' histories have been read to the end in this generation.
    pub(super) fn peers_read(&self) -> usize {
        self.exchanges.values().filter(|exchange| exchange.reader.is_caught_up()).count()
    }

    /// Starts over when the intake asks for it, and goes on when the intake is current again.
    pub(super) fn follow_intake(&mut self, protocol: &mut Protocol, now: Instant) {
        let generation = self.intake.as_ref().map_or(0, |intake| intake.generation());
        if generation != self.generation {
            self.generation = generation;
            self.is_round_due = true;
            for exchange in self.exchanges.values_mut() {
                *exchange = Exchange::new(now);
            }
        }
        if self.is_round_due {
            self.send_requests(protocol, now);
        }
    }

    /// Asks every peer for what is new.
    pub(super) fn begin_round(&mut self, protocol: &mut Protocol, now: Instant) {
        for exchange in self.exchanges.values_mut() {
            exchange.is_paused = false;
            exchange.reader.wake();
        }
        self.send_requests(protocol, now);
        self.want_receipts(now);
    }

    /// Has the peers asked for receipts shortly.
    pub(super) fn want_receipts(&mut self, now: Instant) {
        self.receipts_due.get_or_insert(now + TIME_TO_JUDGE);
    }

    /// Asks every peer about this node's own stream, if that is due.
    pub(super) fn ask_for_receipts(&mut self, protocol: &mut Protocol, now: Instant) {
        let is_due = self.receipts_due.take_if(|due| *due <= now).is_some();
        let Some(stream) = self.own_stream.filter(|_| is_due) else { return };
        for (peer, exchange) in &mut self.exchanges {
            let ask = || protocol.send_request(peer, codec::request_for_receipts(stream));
            exchange.receipts_request.get_or_insert_with(ask);
        }
    }

    /// Returns the latest answer of each peer that `counts`.
    pub(super) fn acknowledgements(
        &self,
        counts: impl Fn(&PeerId) -> bool,
    ) -> Vec<Acknowledgement> {
        let exchanges = self.exchanges.iter().filter(|(peer, _)| counts(peer));
        exchanges.filter_map(|(_, exchange)| exchange.acknowledgement.clone()).collect()
    }

    pub(super) fn on_event(
        &mut self,
        event: Event<CatchUpRequest, CatchUpResponse>,
        protocol: &mut Protocol,
        now: Instant,
    ) {
        match event {
            Event::Message { peer, message: Message::Request { request, channel, .. }, .. } => {
                if let Some(exchange) = self.exchanges.get_mut(&peer)
                    && exchange.requests.spend(1.0, now)
                {
                    match self.intake.as_ref().zip(codec::parse_stream(&request.stream)) {
                        Some((intake, stream)) => {
                            let answer =
                                Acknowledgement::write(intake.receipts(stream), UnixTime::now());
                            _ = protocol.send_response(channel, answer);
                        }
                        None => self.answers.begin(request, channel),
                    }
                }
            }
            Event::Message {
                peer, message: Message::Response { request_id, response }, ..
            } => {
                let Some(exchange) = self.exchanges.get_mut(&peer) else { return };
                if exchange.receipts_request.take_if(|open| *open == request_id).is_some() {
                    exchange.acknowledgement = Acknowledgement::read(&response, UnixTime::now());
                } else if exchange.request == Some(request_id)
                    && let Some(intake) = &self.intake
                {
                    exchange.receive(response, &self.topic, &**intake, now);
                    self.send_requests(protocol, now);
                }
            }
            Event::OutboundFailure { peer, request_id, error, .. } => {
                let Some(exchange) = self.exchanges.get_mut(&peer) else { return };
                exchange.receipts_request.take_if(|open| *open == request_id);
                if exchange.request == Some(request_id) {
                    exchange.reader.fail();
                    // If the peer is still here after that, it has another connection to try.
                    exchange.is_paused = !matches!(error, OutboundFailure::ConnectionClosed);
                    self.send_requests(protocol, now);
                }
            }
            Event::InboundFailure { .. } | Event::ResponseSent { .. } => {}
        }
    }

    /// Sends the next request to each peer that is ready for one.
    fn send_requests(&mut self, protocol: &mut Protocol, now: Instant) {
        let Some(intake) = self.intake.as_deref() else { return };
        // A node that is behind the chain would refuse the reports and read past them.
        self.is_round_due = !intake.is_current();
        if self.is_round_due {
            return;
        }
        let mut asked: HashSet<MessageId> = self
            .exchanges
            .values()
            .filter(|exchange| now - exchange.asked_at < CLAIM)
            .flat_map(|exchange| exchange.reader.asked())
            .copied()
            .collect();
        for (peer, exchange) in &mut self.exchanges {
            if !exchange.is_paused
                && exchange.waste.spend(0.0, now)
                && let Some(request) = exchange.reader.next_request(intake, &asked)
            {
                asked.extend(exchange.reader.asked());
                exchange.asked_at = now;
                exchange.request = Some(protocol.send_request(peer, request));
            }
        }
    }
}
