//! The libp2p protocols of a node, and their settings for a quiet topic.

use std::error::Error;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::ConnectedPoint;
use libp2p::identity::Keypair;
use libp2p::request_response::{self, ProtocolSupport};
use libp2p::swarm::behaviour::ConnectionEstablished;
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::{ConnectionId, FromSwarm, NetworkBehaviour};
use libp2p::{PeerId, StreamProtocol, Swarm, gossipsub, identify};

use super::catch_up::Codec;
use super::discovery::Discovery;
use super::whereabouts::Whereabouts;
use super::{Config, transport};
use crate::{MessageId, Network, Report};

/// How often each connection is asked to identify itself. One that does not answer is dead.
/// Unlike libp2p's ping, this works with every release.
const PROBE_EVERY: Duration = Duration::from_secs(10);
/// How many heartbeats, of a second each, a message can still be forwarded after it came.
pub(super) const CACHED_HEARTBEATS: usize = 20;
/// Below this score, gossipsub drops all that a peer sends.
pub(super) const GRAYLIST: f64 = -80.0;
/// A pool's 64 agents may share one address, with room for its other nodes and for restarts.
const PEERS_PER_ADDRESS: f64 = 80.0;

type SetupError = Box<dyn Error + Send + Sync>;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    limits: connection_limits::Behaviour,
    pub(super) gossip:
        gossipsub::Behaviour<gossipsub::IdentityTransform, gossipsub::WhitelistSubscriptionFilter>,
    pub(super) catch_up: request_response::Behaviour<Codec>,
    identify: identify::Behaviour,
    pub(super) discovery: Toggle<Discovery>,
}

pub(super) fn swarm(
    key: &Keypair,
    config: &Config,
    discovers: bool,
) -> Result<Swarm<Behaviour>, SetupError> {
    // Peers outside the mesh would be dropped between two reports.
    let patient = libp2p::swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(Duration::from_secs(600));
    let known = Whereabouts::new(&config.peers);
    let behaviour = Behaviour::new(key, config, discovers.then(|| known.clone()))?;
    let mut swarm =
        Swarm::new(transport::open(key, &known)?, behaviour, key.public().to_peer_id(), patient);
    for address in &config.external_addresses {
        swarm.add_external_address(address.0.clone());
    }
    Ok(swarm)
}

pub(super) fn protocol(network: Network, name: &str) -> StreamProtocol {
    StreamProtocol::try_from_owned(format!("/hashbeat/1/{network}/{name}"))
        .expect("the name starts with a slash")
}

impl Behaviour {
    fn new(
        key: &Keypair,
        config: &Config,
        discovery: Option<Whereabouts>,
    ) -> Result<Self, SetupError> {
        let network = config.network;
        let topic = gossipsub::IdentTopic::new(network.topic()).hash();
        let mut gossip = gossipsub::Behaviour::new_with_subscription_filter(
            gossipsub::MessageAuthenticity::Anonymous,
            gossip_config(&topic)?,
            gossipsub::WhitelistSubscriptionFilter([topic.clone()].into()),
        )?;
        let thresholds =
            gossipsub::PeerScoreThresholds { graylist_threshold: GRAYLIST, ..Default::default() };
        gossip.with_peer_score(scoring(topic), thresholds)?;

        // Inbound is capped well below the total, so that strangers leave room for our own dials.
        let limits = ConnectionLimits::default()
            .with_max_pending_incoming(Some(32))
            .with_max_pending_outgoing(Some(32))
            .with_max_established_incoming(Some(128))
            .with_max_established_outgoing(Some(64))
            .with_max_established_per_peer(Some(2));
        let catch_up = request_response::Behaviour::new(
            [(protocol(network, "catch-up"), ProtocolSupport::Full)],
            request_response::Config::default()
                .with_request_timeout(Duration::from_secs(20))
                .with_max_concurrent_streams(4),
        );
        let identify = identify::Config::new(network.topic(), key.public())
            .with_agent_version(format!("hashbeat/{}", env!("CARGO_PKG_VERSION")))
            .with_interval(PROBE_EVERY)
            .with_hide_listen_addrs(!config.external_addresses.is_empty())
            .with_cache_size(0);
        let own = key.public().to_peer_id();
        let discovery = discovery.map(|known| Discovery::new(own, protocol(network, "kad"), known));
        Ok(Self {
            limits: connection_limits::Behaviour::new(limits),
            gossip,
            catch_up,
            identify: identify::Behaviour::new(identify),
            discovery: discovery.into(),
        })
    }

    /// Tells a connected peer again that this node takes reports.
    ///
    /// Gossipsub does that only on a peer's first connection, so this has it see one. A peer that
    /// restarts while its old connection lingers would otherwise never hear it.
    pub(super) fn repeat_subscription(
        &mut self,
        peer_id: PeerId,
        connection_id: ConnectionId,
        endpoint: &ConnectedPoint,
    ) {
        self.gossip.on_swarm_event(FromSwarm::ConnectionEstablished(ConnectionEstablished {
            peer_id,
            connection_id,
            endpoint,
            failed_addresses: &[],
            other_established: 0,
        }));
    }
}

fn gossip_config(topic: &gossipsub::TopicHash) -> Result<gossipsub::Config, SetupError> {
    Ok(gossipsub::ConfigBuilder::default()
        .validate_messages()
        // The pool's signature is inside the report. libp2p's would only name the publishing node.
        .validation_mode(gossipsub::ValidationMode::Anonymous)
        // An id over less than every byte would let a forged copy suppress the real report.
        .message_id_fn(|message| MessageId::new(message.topic.as_str(), &message.data).0.into())
        // This limit applies to a read buffer that may hold several reports.
        .max_transmit_size(4 * Report::MAX_BYTES)
        .max_transmit_size_for_topic(Report::MAX_BYTES + 1024, topic.clone())
        // A peer with libp2p's defaults announces up to 5,000 ids at once, and takes only about 740.
        .max_control_message_size(128 * 1024)
        .max_control_messages_sent(700)
        .history_length(CACHED_HEARTBEATS)
        .duplicate_cache_time(Duration::from_secs(120))
        .heartbeat_initial_delay(Duration::from_millis(100))
        .connection_handler_queue_len(1024)
        .build()?)
}

/// Scores that punish invalid reports and never silence, since a minute of silence is normal.
///
/// The best score is 20. One invalid report cancels it, and three pass the graylist threshold.
fn scoring(topic: gossipsub::TopicHash) -> gossipsub::PeerScoreParams {
    let params = gossipsub::TopicScoreParams {
        topic_weight: 1.0,
        time_in_mesh_weight: 1.0,
        time_in_mesh_quantum: Duration::from_secs(360),
        time_in_mesh_cap: 10.0,
        first_message_deliveries_weight: 0.5,
        first_message_deliveries_decay: 0.999,
        first_message_deliveries_cap: 20.0,
        mesh_message_deliveries_weight: 0.0,
        mesh_failure_penalty_weight: 0.0,
        invalid_message_deliveries_weight: -20.0,
        invalid_message_deliveries_decay: 0.999,
        ..Default::default()
    };
    gossipsub::PeerScoreParams {
        topics: [(topic, params)].into(),
        ip_colocation_factor_threshold: PEERS_PER_ADDRESS,
        ip_colocation_factor_whitelist: [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]
            .into(),
        // A peer that falls behind loses nothing but speed: it catches up later.
        slow_peer_weight: 0.0,
        behaviour_penalty_threshold: 6.0,
        ..Default::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_announcement_fits_a_peer_with_gossipsubs_usual_limit_and_theirs_fits_us() {
        let topic = gossipsub::IdentTopic::new(Network::BITCOIN.topic()).hash();
        // Each id has a tag and a length, and the rest is the topic and a few more of those.
        let largest = |config: &gossipsub::Config| {
            config.max_control_messages_sent() * (size_of::<MessageId>() + 2)
                + topic.as_str().len()
                + 16
        };
        let (ours, usual) = (gossip_config(&topic).unwrap(), gossipsub::Config::default());
        assert!(largest(&ours) <= usual.max_control_message_size());
        assert!(largest(&usual) <= ours.max_control_message_size().min(ours.max_transmit_size()));
    }
}
