//! The task that owns the swarm.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use libp2p::core::ConnectedPoint;
use libp2p::gossipsub::{self, IdentTopic, MessageAcceptance, PublishError};
use libp2p::multiaddr::Protocol;
use libp2p::request_response::{self, OutboundFailure};
use libp2p::swarm::{ConnectionId, DialError, SwarmEvent};
use libp2p::{Multiaddr, PeerId, Swarm, identify, kad};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::address::{self, Address};
use super::behaviour::{self, Behaviour, BehaviourEvent};
use super::budget::{Budget, cost_of};
use super::catch_up::CatchUp;
use super::peers::Peers;
use super::{Archive, Config, Intake, StartError, Status, peer_key};
use crate::{Blame, Network, Route};

/// How many peers a node dials of its own accord.
const WANTED_OUTBOUND: usize = 12;
const REDIAL_EVERY: Duration = Duration::from_millis(200);
const DISCOVER_EVERY: Duration = Duration::from_secs(2);

/// A report to gossip, and where to say whether it was queued for a peer.
pub(super) type Publication = (Vec<u8>, oneshot::Sender<bool>);

/// What is kept about a connected peer.
struct Contact {
    is_outbound: bool,
    is_local: bool,
    connected: Instant,
    /// For gossip that is refused. Past it, the peer is banned.
    waste: Budget,
}

pub(super) struct Driver {
    swarm: Swarm<Behaviour>,
    network: Network,
    topic: IdentTopic,
    catch_up_every: Duration,
    catch_up: CatchUp,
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
        let key = peer_key::open(config.data_dir.as_deref()).map_err(StartError::Identity)?;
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
            catch_up: CatchUp::new(archive, intake.clone()),
            intake,
            peers: Peers::new(&config.peers, remember_in, Instant::now()),
            contacts: HashMap::new(),
            status,
        })
    }

    /// Listens on `address`, and waits until that has worked.
    pub(super) async fn listen(&mut self, Address(address): &Address) -> Result<(), String> {
        address::check_port_is_free(address).map_err(|error| error.to_string())?;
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
        let periods = [REDIAL_EVERY, DISCOVER_EVERY, self.catch_up_every];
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
                    let protocol = &mut self.swarm.behaviour_mut().catch_up;
                    self.catch_up.follow_intake(protocol, Instant::now());
                    self.update_status();
                }
                _ = discover.tick() => self.keep_enough_peers(),
                _ = catch_up.tick() => {
                    let protocol = &mut self.swarm.behaviour_mut().catch_up;
                    self.catch_up.begin_round(protocol, Instant::now());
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
            SwarmEvent::Behaviour(event) => self.on_protocol_event(event),
            SwarmEvent::NewListenAddr { address, .. } => {
                let own = self.swarm.local_peer_id();
                tracing::info!("listening for peers on {address}/p2p/{own}");
            }
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.on_connected(peer_id, connection_id, &endpoint);
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, num_established, .. } => {
                self.peers.lost(connection_id, None, Instant::now());
                if num_established == 0 {
                    self.contacts.remove(&peer_id);
                    self.catch_up.remove_peer(&peer_id);
                }
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.peers.lost(connection_id, Some(innermost_cause(&error)), Instant::now());
            }
            _ => {}
        }
    }

    fn on_protocol_event(&mut self, event: BehaviourEvent) {
        match event {
            BehaviourEvent::Gossip(gossipsub::Event::Message {
                propagation_source: source,
                message_id,
                message,
            }) => {
                let acceptance = self.judge(source, &message);
                let gossip = &mut self.swarm.behaviour_mut().gossip;
                gossip.report_message_validation_result(&message_id, &source, acceptance);
            }
            BehaviourEvent::CatchUp(event) => {
                // Nothing else notices a connection that has gone dead.
                if let request_response::Event::OutboundFailure { peer, error, .. } = &event
                    && matches!(error, OutboundFailure::Timeout)
                {
                    _ = self.swarm.disconnect_peer_id(*peer);
                }
                let protocol = &mut self.swarm.behaviour_mut().catch_up;
                self.catch_up.on_event(event, protocol, Instant::now());
            }
            BehaviourEvent::Identify(identify::Event::Received { peer_id, info, .. }) => {
                self.on_identified(peer_id, info);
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
            && !contact.waste.spend(cost_of(&error), now)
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
            is_local: address::is_local(address),
            connected: now,
            waste: Budget::new(1000.0, 2.0, now),
        });
        self.catch_up.add_peer(peer, &mut self.swarm.behaviour_mut().catch_up, now);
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
            let usable = |address: &Multiaddr| is_local || !address::is_local(address);
            kad.remove_peer(&peer);
            for address in info.listen_addrs.into_iter().filter(usable).take(4) {
                kad.add_address(&peer, address);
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
            addresses: self
                .swarm
                .listeners()
                .map(|at| Address(at.clone().with(own.clone())))
                .collect(),
            peers: self.contacts.len(),
            subscribers: gossip.all_peers().filter(|(_, topics)| topics.contains(&&topic)).count(),
            mesh: gossip.mesh_peers(&topic).count(),
            unreached: self.peers.unreached(|peer| self.contacts.contains_key(peer)),
            caught_up: self.catch_up.peers_read(),
            generation: self.catch_up.generation,
            penalised: self.contacts.keys().filter(is_penalised).count(),
            banned: self.peers.banned(),
        };
        if *self.status.borrow() != status {
            self.status.send_replace(status);
        }
    }
}

/// libp2p's message nests the cause in each transport's own, and ends with it.
fn innermost_cause(error: &DialError) -> String {
    let text = error.to_string();
    let cause = text.rsplit(": ").next().unwrap_or(&text).trim_end_matches([']', ')']);
    match cause.split(" (os error").next().unwrap_or(cause) {
        "invalid data" => "what answers is no libp2p node; give the port of its --listen".into(),
        cause => cause.into(),
    }
}
