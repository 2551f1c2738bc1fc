//! The driver's loop, which hands each event and each tick to what deals with it.

use std::time::{Duration, Instant};

use futures::StreamExt;
use libp2p::gossipsub::{self, PublishError};
use libp2p::identify;
use libp2p::request_response::{self, OutboundFailure};
use libp2p::swarm::{StreamUpgradeError, SwarmEvent};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::{Driver, Publication};
use crate::node::address::{self, Address};
use crate::node::behaviour::BehaviourEvent;
use crate::node::inbox::Gossip;
use crate::node::transport;

const REDIAL_EVERY: Duration = Duration::from_millis(200);
const DISCOVER_EVERY: Duration = Duration::from_secs(2);
/// How long stopping waits for the intake, and for reads of the archive.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

impl Driver {
    /// Listens on `address`, and waits until that has worked.
    pub(in crate::node) async fn listen(
        &mut self,
        Address(address): &Address,
    ) -> Result<(), String> {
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

    pub(in crate::node) async fn run(mut self, mut publications: mpsc::Receiver<Publication>) {
        let periods = [REDIAL_EVERY, DISCOVER_EVERY, self.catch_up_every];
        let [mut redial, mut discover, mut catch_up] = periods.map(|period| {
            let mut timer = interval(period.max(Duration::from_millis(10)));
            timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
            timer
        });
        loop {
            if let Some(intake) = &self.intake {
                self.inbox.start(intake);
            }
            tokio::select! {
                event = self.swarm.select_next_some(), if self.inbox.has_room() => self.on_event(event),
                Some(checked) = self.inbox.checked() => {
                    checked.into_iter().for_each(|(gossip, outcome)| self.judge(gossip, outcome));
                }
                publication = publications.recv() => match publication {
                    Some((bytes, reply)) => _ = reply.send(self.publish(bytes)),
                    None => break,
                },
                Some((channel, answer)) = self.catch_up.answers.next() => {
                    _ = self.swarm.behaviour_mut().catch_up.send_response(channel, answer);
                }
                _ = redial.tick() => {
                    self.redial();
                    self.judge_undecided();
                    let protocol = &mut self.swarm.behaviour_mut().catch_up;
                    self.catch_up.follow_intake(protocol, Instant::now());
                    self.catch_up.ask_for_receipts(protocol, Instant::now());
                    self.update_status();
                }
                _ = discover.tick() => self.keep_enough_peers(),
                _ = catch_up.tick() => {
                    let protocol = &mut self.swarm.behaviour_mut().catch_up;
                    self.catch_up.begin_round(protocol, Instant::now());
                }
            }
        }
        _ = timeout(STOP_TIMEOUT, self.inbox.checked()).await;
        _ = timeout(STOP_TIMEOUT, self.catch_up.answers.stop()).await;
    }

    fn publish(&mut self, bytes: Vec<u8>) -> bool {
        self.catch_up.want_receipts(Instant::now());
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
                self.on_connected(peer_id, connection_id, endpoint);
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, .. } => {
                self.on_closed(peer_id, connection_id);
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.peers.lost(connection_id, Some(transport::cause_of(&error)), Instant::now());
            }
            _ => {}
        }
    }

    fn on_protocol_event(&mut self, event: BehaviourEvent) {
        match event {
            BehaviourEvent::Gossip(gossipsub::Event::Message {
                propagation_source,
                message_id,
                message,
            }) => self.receive(Gossip {
                id: message_id,
                source: propagation_source,
                bytes: message.data,
            }),
            BehaviourEvent::CatchUp(event) => {
                if let request_response::Event::OutboundFailure { connection_id, error, .. } =
                    &event
                    && matches!(error, OutboundFailure::Timeout)
                {
                    self.swarm.close_connection(*connection_id);
                }
                let protocol = &mut self.swarm.behaviour_mut().catch_up;
                self.catch_up.on_event(event, protocol, Instant::now());
            }
            BehaviourEvent::Identify(identify::Event::Received {
                connection_id,
                peer_id,
                info,
            }) => {
                self.on_identified(peer_id, connection_id, info);
            }
            BehaviourEvent::Identify(identify::Event::Error {
                connection_id,
                peer_id,
                error: StreamUpgradeError::Timeout,
            }) => {
                tracing::debug!(peer = %peer_id, "closing a connection that no longer answers");
                self.swarm.close_connection(connection_id);
            }
            _ => {}
        }
    }
}
