//! The task that owns the swarm.

use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use libp2p::core::ConnectedPoint;
use libp2p::gossipsub::{self, IdentTopic, MessageAcceptance, PublishError};
use libp2p::identity::Keypair;
use libp2p::multiaddr::Protocol;
use libp2p::request_response::{self, Message, OutboundRequestId};
use libp2p::swarm::{ConnectionId, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Swarm, identify, kad};
use tokio::sync::{mpsc, watch};
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::behaviour::{self, Behaviour, BehaviourEvent};
use super::budget::Budget;
use super::catch_up::{self, Reader};
use super::peers::{self, Peers};
use super::{Archive, Config, Intake, Publication, StartError, Status};
use crate::wire::{CatchUpRequest, CatchUpResponse};
use crate::{Blame, MessageId, Network, Route, SecretKey, VerifyError};

/// How many peers a node dials of its own accord.
const WANTED_OUTBOUND: usize = 12;
/// How long a report that one peer was asked for is not asked of another.
const CLAIM: Duration = Duration::from_secs(2);
/// What an invalid report costs its sender, where one that is merely refused costs 1.
const INVALID_COST: f64 = 100.0;

/// What is kept about a connected peer.
struct Contact {
    is_outbound: bool,
    is_local: bool,
    connected: Instant,
    reader: Reader,
    request: Option<OutboundRequestId>,
    asked_at: Instant,
    /// Set by a failed or fruitless request, until the next round of catch-up.
    is_paused: bool,
    /// For gossip that is refused. Past it, the peer is banned.
    gossip_waste: Budget,
    /// For fetched reports that are refused. Past it, fetching from the peer slows down.
    fetch_waste: Budget,
    /// For the peer's own catch-up requests.
    requests: Budget,
}

pub(super) struct Driver {
    swarm: Swarm<Behaviour>,
    network: Network,
    topic: IdentTopic,
    catch_up_every: Duration,
    archive: Arc<dyn Archive>,
    intake: Option<Arc<dyn Intake>>,
    peers: Peers,
    contacts: HashMap<PeerId, Contact>,
    status: watch::Sender<Status>,
}

impl Driver {
    pub(super) fn new(
        config: &Config,
        archive: Arc<dyn Archive>,
        intake: Option<Arc<dyn Intake>>,
        status: watch::Sender<Status>,
    ) -> Result<Self, StartError> {
        let key = peer_identity(config.data_dir.as_deref()).map_err(StartError::Identity)?;
        let mode = if config.listen.is_empty() { kad::Mode::Client } else { kad::Mode::Server };
        let discovery = (config.discovery && intake.is_some()).then_some(mode);
        let mut swarm = behaviour::swarm(&key, config.network, discovery)
            .map_err(|error| StartError::Setup(error.to_string()))?;
        let topic = IdentTopic::new(config.network.topic());
        if intake.is_some() {
            let subscribed = swarm.behaviour_mut().gossip.subscribe(&topic);
            subscribed.map_err(|error| StartError::Setup(error.to_string()))?;
        }
        let remember_in = discovery.and(config.data_dir.as_deref());
        Ok(Self {
            swarm,
            network: config.network,
            topic,
            catch_up_every: config.catch_up_every,
            archive,
            intake,
            peers: Peers::new(&config.peers, remember_in, Instant::now()),
            contacts: HashMap::new(),
            status,
        })
    }

    /// Listens on `address`, and waits until that has worked.
    pub(super) async fn listen(&mut self, address: &Multiaddr) -> Result<(), String> {
        check_port_is_free(address).map_err(|error| error.to_string())?;
        let listener = self.swarm.listen_on(address.clone()).map_err(|error| match error {
            libp2p::TransportError::Other(cause) => cause.to_string(),
            _ => {
                "expected a form like /ip4/0.0.0.0/tcp/8338 or /ip4/0.0.0.0/udp/8338/quic-v1".into()
            }
        })?;
        loop {
            let event = timeout(Duration::from_secs(10), self.swarm.select_next_some()).await;
            let event = event.or(Err("no network interface has that address"))?;
            let is_ours = matches!(event, SwarmEvent::NewListenAddr { listener_id, .. } if listener_id == listener);
            self.on_event(event);
            if is_ours {
                self.update_status();
                return Ok(());
            }
        }
    }

    pub(super) async fn run(mut self, mut publications: mpsc::Receiver<Publication>) {
        let periods = [Duration::from_millis(200), Duration::from_secs(2), self.catch_up_every];
        let [mut redial, mut discover, mut catch_up] = periods.map(|period| {
            let mut timer = interval(period.max(Duration::from_millis(10)));
            timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
            timer
        });
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.on_event(event),
                publication = publications.recv() => match publication {
                    Some((bytes, reply)) => _ = reply.send(self.publish(bytes)),
                    None => return,
                },
                _ = redial.tick() => {
                    self.redial();
                    self.update_status();
                }
                _ = discover.tick() => self.keep_enough_peers(),
                _ = catch_up.tick() => {
                    for contact in self.contacts.values_mut() {
                        contact.is_paused = false;
                        contact.reader.wake();
                    }
                    self.request_history();
                }
            }
        }
    }

    fn publish(&mut self, bytes: Vec<u8>) -> bool {
        let result = self.swarm.behaviour_mut().gossip.publish(self.topic.clone(), bytes);
        matches!(result, Ok(_) | Err(PublishError::Duplicate))
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Message {
                propagation_source,
                message_id,
                message,
            })) => {
                let acceptance = self.judge(propagation_source, &message);
                let gossip = &mut self.swarm.behaviour_mut().gossip;
                gossip.report_message_validation_result(
                    &message_id,
                    &propagation_source,
                    acceptance,
                );
            }
            SwarmEvent::Behaviour(BehaviourEvent::CatchUp(event)) => self.on_catch_up(event),
            SwarmEvent::Behaviour(BehaviourEvent::Identify(identify::Event::Received {
                peer_id,
                info,
                ..
            })) => self.on_identified(peer_id, info),
            SwarmEvent::NewListenAddr { address, .. } => {
                tracing::info!(
                    "listening for peers on {address}/p2p/{}",
                    self.swarm.local_peer_id()
                );
            }
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.on_connected(peer_id, connection_id, &endpoint);
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, num_established, .. } => {
                self.peers.lost(connection_id, None, Instant::now());
                if num_established == 0 {
                    self.contacts.remove(&peer_id);
                }
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                // libp2p's message nests the cause in each transport's own, and ends with it.
                let text = error.to_string();
                let cause = text.rsplit(": ").next().unwrap_or(&text).trim_end_matches([']', ')']);
                let cause = cause.split(" (os error").next().unwrap_or(cause).to_owned();
                self.peers.lost(connection_id, Some(cause), Instant::now());
            }
            _ => {}
        }
    }

    /// Has a gossiped report checked, and bans a stranger who sends too much that is refused.
    fn judge(&mut self, source: PeerId, message: &gossipsub::Message) -> MessageAcceptance {
        let Some(intake) = self.intake.as_ref().filter(|_| !self.peers.is_banned(&source)) else {
            return MessageAcceptance::Ignore;
        };
        let Err(error) = intake.receive(&message.data, Route::Gossip) else {
            return MessageAcceptance::Accept;
        };
        tracing::debug!(peer = %source, %error, "refused a report");
        let is_invalid = error.blame() == Blame::Sender;
        let now = Instant::now();
        if (is_invalid || intake.is_current())
            && let Some(contact) = self.contacts.get_mut(&source)
            && !contact.gossip_waste.spend(cost_of(&error), now)
            && !self.peers.is_configured(&source)
        {
            tracing::warn!(peer = %source, "banned a peer that keeps sending refused reports");
            self.peers.ban(source, now);
            _ = self.swarm.disconnect_peer_id(source);
        }
        if is_invalid { MessageAcceptance::Reject } else { MessageAcceptance::Ignore }
    }

    fn on_connected(&mut self, peer: PeerId, connection: ConnectionId, endpoint: &ConnectedPoint) {
        let address = endpoint.get_remote_address();
        if endpoint.is_dialer() {
            self.peers.reached(connection, peer, address.clone());
        }
        if self.peers.is_banned(&peer) {
            self.swarm.close_connection(connection);
            return;
        }
        let now = Instant::now();
        self.contacts.entry(peer).or_insert_with(|| Contact {
            is_outbound: endpoint.is_dialer(),
            is_local: peers::is_local(address),
            connected: now,
            reader: Reader::default(),
            request: None,
            asked_at: now,
            is_paused: false,
            gossip_waste: Budget::new(1000.0, 2.0, now),
            fetch_waste: Budget::new(4000.0, 20.0, now),
            requests: Budget::new(600.0, 10.0, now),
        });
        self.request_history();
    }

    fn on_identified(&mut self, peer: PeerId, info: identify::Info) {
        if info.protocol_version != self.network.topic() {
            if self.peers.is_configured(&peer) {
                let theirs: String = info.protocol_version.chars().take(64).collect();
                let ours = self.network.topic();
                tracing::warn!(%peer, ?theirs, ours, "the peer is on another network; check --network");
                self.peers.postpone(&peer);
            }
            _ = self.swarm.disconnect_peer_id(peer);
            return;
        }
        let is_local = self.contacts.get(&peer).is_some_and(|contact| contact.is_local);
        if let Some(kad) = self.swarm.behaviour_mut().kad.as_mut()
            && info.protocols.contains(&behaviour::protocol(self.network, "kad"))
        {
            let usable = |address: &Multiaddr| is_local || !peers::is_local(address);
            kad.remove_peer(&peer);
            for address in info.listen_addrs.into_iter().filter(usable).take(4) {
                kad.add_address(&peer, address);
            }
        }
    }

    fn on_catch_up(&mut self, event: request_response::Event<CatchUpRequest, CatchUpResponse>) {
        let now = Instant::now();
        match event {
            request_response::Event::Message { peer, message, .. } => {
                let Some(contact) = self.contacts.get_mut(&peer) else { return };
                match message {
                    Message::Request { request, channel, .. } => {
                        if contact.requests.spend(1.0, now) {
                            let response = catch_up::answer(&*self.archive, &request);
                            _ = self
                                .swarm
                                .behaviour_mut()
                                .catch_up
                                .send_response(channel, response);
                        }
                    }
                    Message::Response { request_id, response } => {
                        let is_open = contact.request == Some(request_id);
                        let Some(intake) = self.intake.as_ref().filter(|_| is_open) else { return };
                        let reports = contact.reader.receive(response);
                        contact.is_paused =
                            !reports.is_empty() && reports.iter().all(Vec::is_empty);
                        let waste = reports.iter().map(|report| match report.as_slice() {
                            [] => 1.0,
                            bytes => intake
                                .receive(bytes, Route::CatchUp)
                                .map_or_else(|e| cost_of(&e), |()| 0.0),
                        });
                        contact.fetch_waste.spend(1.0 + waste.sum::<f64>(), now);
                        self.request_history();
                    }
                }
            }
            request_response::Event::OutboundFailure { peer, request_id, error, .. } => {
                // Nothing else notices a connection that has gone dead.
                if matches!(error, request_response::OutboundFailure::Timeout) {
                    _ = self.swarm.disconnect_peer_id(peer);
                }
                if let Some(contact) = self.contacts.get_mut(&peer)
                    && contact.request == Some(request_id)
                {
                    contact.reader.fail();
                    contact.is_paused = true;
                    self.request_history();
                }
            }
            _ => {}
        }
    }

    /// Sends the next catch-up request to each peer that is ready for one.
    fn request_history(&mut self) {
        // A node that is behind the chain would refuse the reports and read past them.
        let Some(intake) = self.intake.as_deref().filter(|intake| intake.is_current()) else {
            return;
        };
        let now = Instant::now();
        let mut asked: HashSet<MessageId> = self
            .contacts
            .values()
            .filter(|contact| now - contact.asked_at < CLAIM)
            .flat_map(|contact| contact.reader.asked())
            .copied()
            .collect();
        for (peer, contact) in &mut self.contacts {
            if !contact.is_paused
                && contact.fetch_waste.spend(0.0, now)
                && let Some(request) = contact.reader.next_request(intake, &asked)
            {
                asked.extend(contact.reader.asked());
                contact.asked_at = now;
                contact.request =
                    Some(self.swarm.behaviour_mut().catch_up.send_request(peer, request));
            }
        }
    }

    fn redial(&mut self) {
        let now = Instant::now();
        for dial in self.peers.due(now, |peer| self.swarm.is_connected(peer)) {
            let connection = dial.connection_id();
            if let Err(error) = self.swarm.dial(dial) {
                self.peers.lost(connection, Some(error.to_string()), now);
            }
        }
    }

    /// Dials a remembered peer if there are too few, and drops those that discovery left over.
    fn keep_enough_peers(&mut self) {
        self.peers.tidy(Instant::now());
        if !self.swarm.behaviour().kad.is_enabled() {
            return;
        }
        let mut dialled: Vec<(Instant, PeerId)> = (self.contacts.iter())
            .filter(|(peer, contact)| contact.is_outbound && !self.peers.is_configured(peer))
            .map(|(peer, contact)| (contact.connected, *peer))
            .collect();
        dialled.sort_unstable();
        for (_, peer) in dialled.iter().skip(WANTED_OUTBOUND) {
            _ = self.swarm.disconnect_peer_id(*peer);
        }
        if dialled.len() < WANTED_OUTBOUND
            && let Some(dial) = self.peers.next_remembered(|peer| self.swarm.is_connected(peer))
        {
            _ = self.swarm.dial(dial);
        }
    }

    fn update_status(&self) {
        let gossip = &self.swarm.behaviour().gossip;
        let topic = self.topic.hash();
        let own = Protocol::P2p(*self.swarm.local_peer_id());
        let is_penalised =
            |peer: &&PeerId| gossip.peer_score(peer).is_some_and(|score| score < 0.0);
        let status = Status {
            addresses: self.swarm.listeners().map(|at| at.clone().with(own.clone())).collect(),
            peers: self.contacts.len(),
            subscribers: gossip.all_peers().filter(|(_, topics)| topics.contains(&&topic)).count(),
            mesh: gossip.mesh_peers(&topic).count(),
            caught_up: self.contacts.values().filter(|peer| peer.reader.is_caught_up()).count(),
            penalised: self.contacts.keys().filter(is_penalised).count(),
            banned: self.peers.banned(),
        };
        if *self.status.borrow() != status {
            self.status.send_replace(status);
        }
    }
}

fn cost_of(error: &VerifyError) -> f64 {
    if error.blame() == Blame::Sender { INVALID_COST } else { 1.0 }
}

/// Reads or creates the key that names this node to its peers. It is not a pool's report key.
fn peer_identity(data_dir: Option<&Path>) -> io::Result<Keypair> {
    let key = match data_dir.map(|folder| folder.join("peer.key")) {
        None => SecretKey::generate()?,
        Some(path) => match SecretKey::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let key = SecretKey::generate()?;
                key.write_new(&path)?;
                key
            }
            read => read?,
        },
    };
    Keypair::ed25519_from_bytes(key.seed()).map_err(io::Error::other)
}

/// libp2p sets `SO_REUSEPORT`, so it would silently share a TCP port with another node.
fn check_port_is_free(address: &Multiaddr) -> io::Result<()> {
    let mut parts = address.iter();
    let (ip, port): (IpAddr, u16) = match (parts.next(), parts.next()) {
        (Some(Protocol::Ip4(ip)), Some(Protocol::Tcp(port))) => (ip.into(), port),
        // A plain bind of `::` would also claim IPv4, where this node may listen already.
        (Some(Protocol::Ip6(ip)), Some(Protocol::Tcp(port))) if !ip.is_unspecified() => {
            (ip.into(), port)
        }
        _ => return Ok(()),
    };
    TcpListener::bind((ip, port)).map(drop)
}
