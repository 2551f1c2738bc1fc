//! The task that owns the swarm. This file has its state, and those beside it what it does.

mod connections;
mod events;
mod judging;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use libp2p::gossipsub::IdentTopic;
use libp2p::multiaddr::Protocol;
use libp2p::{PeerId, Swarm};
use tokio::sync::{oneshot, watch};

use super::behaviour::{self, Behaviour};
use super::catch_up::CatchUp;
use super::contact::Contact;
use super::inbox::Inbox;
use super::peers::Peers;
use super::undecided::Undecided;
use super::{Address, Archive, Config, Intake, StartError, Status, peer_key};
use crate::Network;

/// A report to gossip, and where to say whether it was queued for a peer.
pub(super) type Publication = (Vec<u8>, oneshot::Sender<bool>);

pub(super) struct Driver {
    swarm: Swarm<Behaviour>,
    network: Network,
    topic: IdentTopic,
    catch_up_every: Duration,
    catch_up: CatchUp,
    intake: Option<Arc<dyn Intake>>,
    peers: Peers,
    contacts: HashMap<PeerId, Contact>,
    inbox: Inbox,
    undecided: Undecided,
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
        let discovers = config.discovery && intake.is_some() && !config.listen.is_empty();
        let mut swarm = behaviour::swarm(&key, config, discovers)
            .map_err(|error| StartError::Setup(error.to_string()))?;
        let topic = IdentTopic::new(config.network.topic());
        if intake.is_some() {
            let subscribed = swarm.behaviour_mut().gossip.subscribe(&topic);
            subscribed.map_err(|error| StartError::Setup(error.to_string()))?;
        }
        let remember_in = config.data_dir.as_deref().filter(|_| discovers);
        Ok(Self {
            swarm,
            network: config.network,
            topic,
            catch_up_every: config.catch_up_every,
            catch_up: CatchUp::new(config, archive, intake.clone()),
            intake,
            peers: Peers::new(&config.peers, remember_in, Instant::now()),
            contacts: HashMap::new(),
            inbox: Inbox::default(),
            undecided: Undecided::default(),
            status,
        })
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
            on_other_network: self.peers.on_other_network(),
            acknowledgements: self.catch_up.acknowledgements(|peer| self.peers.is_trusted(peer)),
        };
        if *self.status.borrow() != status {
            self.status.send_replace(status);
        }
    }
}
