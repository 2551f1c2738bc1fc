//! A node with libp2p's own gossipsub and its usual limits.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::StreamExt;
use hashbeat_verifier::node::Address;
use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::swarm::{NetworkBehaviour, SwarmEvent};
use libp2p::{SwarmBuilder, gossipsub, noise, tcp, yamux};
use tokio::task::JoinSet;

use super::keeper::id_of;
use crate::support::block_on;
use crate::support::chain::network;

#[derive(NetworkBehaviour)]
struct Behaviour {
    limits: connection_limits::Behaviour,
    gossip: gossipsub::Behaviour,
}

pub(super) struct Plain {
    pub(super) address: Address,
    received: Arc<AtomicUsize>,
    _task: JoinSet<()>,
}

impl Plain {
    /// Starts one that takes `places` connections, and is subscribed.
    pub(super) fn start(places: u32, change: impl FnOnce(&mut gossipsub::ConfigBuilder)) -> Self {
        let mut config = gossipsub::ConfigBuilder::default();
        config.validation_mode(gossipsub::ValidationMode::Anonymous);
        config.message_id_fn(|message| id_of(&message.data).as_bytes().to_vec().into());
        change(&mut config);
        let anonymous = gossipsub::MessageAuthenticity::Anonymous;
        let mut gossip = gossipsub::Behaviour::new(anonymous, config.build().unwrap()).unwrap();
        gossip.subscribe(&gossipsub::IdentTopic::new(network().topic())).unwrap();
        let limits = ConnectionLimits::default().with_max_established_incoming(Some(places));
        let behaviour = Behaviour { limits: connection_limits::Behaviour::new(limits), gossip };
        block_on(async {
            let mut swarm = SwarmBuilder::with_new_identity()
                .with_tokio()
                .with_tcp(tcp::Config::default(), noise::Config::new, yamux::Config::default)
                .unwrap()
                .with_behaviour(|_| behaviour)
                .unwrap()
                .with_swarm_config(|it| it.with_idle_connection_timeout(Duration::from_secs(600)))
                .build();
            swarm.listen_on("/ip4/127.0.0.1/tcp/0".parse().unwrap()).unwrap();
            let SwarmEvent::NewListenAddr { address, .. } = swarm.select_next_some().await else {
                panic!("the first event is its address")
            };
            let received = Arc::<AtomicUsize>::default();
            let counter = Arc::clone(&received);
            let mut task = JoinSet::new();
            task.spawn(swarm.for_each(move |event| {
                if let SwarmEvent::Behaviour(BehaviourEvent::Gossip(event)) = event
                    && matches!(event, gossipsub::Event::Message { .. })
                {
                    counter.fetch_add(1, Ordering::Relaxed);
                }
                async {}
            }));
            Self { address: address.to_string().parse().unwrap(), received, _task: task }
        })
    }

    pub(super) fn received(&self) -> usize {
        self.received.load(Ordering::Relaxed)
    }
}
