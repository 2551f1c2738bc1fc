//! Kademlia, with a filter on the addresses in each answer that it gets or gives.

use std::task::{Context, Poll};

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::kad::store::MemoryStore;
use libp2p::swarm::{
    ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent,
    THandlerOutEvent, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, StreamProtocol, kad};

use super::scope;
use super::whereabouts::Whereabouts;

type Kademlia = kad::Behaviour<MemoryStore>;
type Received = THandlerOutEvent<Kademlia>;
type Sent = THandlerInEvent<Kademlia>;

pub(super) struct Discovery {
    pub(super) table: Kademlia,
    pub(super) whereabouts: Whereabouts,
}

impl Discovery {
    pub(super) fn new(own: PeerId, protocol: StreamProtocol, whereabouts: Whereabouts) -> Self {
        let mut config = kad::Config::new(protocol);
        config.set_record_filtering(kad::StoreInserts::FilterBoth);
        let mut table = Kademlia::with_config(own, MemoryStore::new(own), config);
        table.set_mode(Some(kad::Mode::Server));
        Self { table, whereabouts }
    }

    /// Drops the addresses that `asker` may not be told, and the peers that are left with none.
    fn withhold(&self, peers: &mut Vec<kad::KadPeer>, asker: &PeerId) {
        let asker = self.whereabouts.scope_of(asker);
        peers.retain_mut(|peer| {
            let owner = self.whereabouts.scope_of(&peer.node_id);
            peer.multiaddrs.retain(|address| scope::may_tell(address, owner, asker));
            !peer.multiaddrs.is_empty()
        });
    }
}

impl NetworkBehaviour for Discovery {
    type ConnectionHandler = THandler<Kademlia>;
    type ToSwarm = kad::Event;

    fn on_connection_handler_event(
        &mut self,
        source: PeerId,
        connection: ConnectionId,
        mut event: Received,
    ) {
        // A peer may answer with another kind of message than it was asked for.
        if let Received::GetProvidersRes { provider_peers, .. } = &mut event {
            provider_peers.clear();
        }
        if let Received::FindNodeRes { closer_peers, .. }
        | Received::GetProvidersRes { closer_peers, .. }
        | Received::GetRecordRes { closer_peers, .. } = &mut event
        {
            closer_peers.retain_mut(|peer| {
                self.whereabouts.learn(&source, &mut peer.multiaddrs);
                !peer.multiaddrs.is_empty()
            });
        }
        self.table.on_connection_handler_event(source, connection, event);
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<ToSwarm<kad::Event, Sent>> {
        let mut polled = self.table.poll(context);
        if let Poll::Ready(ToSwarm::NotifyHandler { peer_id, event, .. }) = &mut polled
            && let Sent::FindNodeRes { closer_peers, .. }
            | Sent::GetProvidersRes { closer_peers, .. }
            | Sent::GetRecordRes { closer_peers, .. } = event
        {
            self.withhold(closer_peers, peer_id);
        }
        polled
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        self.table.on_swarm_event(event);
    }

    fn handle_pending_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: Option<PeerId>,
        addresses: &[Multiaddr],
        role: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        self.table.handle_pending_outbound_connection(connection, peer, addresses, role)
    }

    fn handle_established_inbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.table.handle_established_inbound_connection(connection, peer, local, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port_use: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.table.handle_established_outbound_connection(connection, peer, address, role, port_use)
    }
}

#[cfg(test)]
mod tests {
    use futures::StreamExt;
    use libp2p::Swarm;
    use libp2p::identity::Keypair;
    use libp2p::swarm::{Config, SwarmEvent};
    use tokio::net::TcpListener;

    use super::*;
    use crate::node::scope::Scope::{self, Global, Local};
    use crate::node::transport;

    /// Its transport keeps its findings to itself, so that a peer on loopback can pass for global.
    fn swarm() -> Swarm<Discovery> {
        let key = Keypair::generate_ed25519();
        let (own, protocol) = (key.public().to_peer_id(), StreamProtocol::new("/kad"));
        let sockets = transport::open(&key, &Whereabouts::default()).unwrap();
        let discovery = Discovery::new(own, protocol, Whereabouts::default());
        Swarm::new(sockets, discovery, own, Config::with_tokio_executor())
    }

    /// Tells whether a node comes to dial a port on loopback that its one peer, the hub, knows.
    async fn is_dialled(asker_is: Scope, hub_is: Scope) -> bool {
        let private = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = private.local_addr().unwrap().port();
        let (mut hub, mut asker) = (swarm(), swarm());
        let (hub_id, asker_id) = (*hub.local_peer_id(), *asker.local_peer_id());
        hub.listen_on("/ip4/127.0.0.1/tcp/0".parse().unwrap()).unwrap();
        let SwarmEvent::NewListenAddr { address, .. } = hub.select_next_some().await else {
            panic!("it does not listen")
        };
        let known = format!("/ip4/127.0.0.1/tcp/{port}").parse().unwrap();
        let Discovery { table, whereabouts } = hub.behaviour_mut();
        table.add_address(&PeerId::random(), known);
        whereabouts.note_connection(asker_id, asker_is);
        let Discovery { table, whereabouts } = asker.behaviour_mut();
        table.add_address(&hub_id, address);
        whereabouts.note_connection(hub_id, hub_is);
        let query = table.get_closest_peers(PeerId::random());
        loop {
            tokio::select! {
                _ = hub.select_next_some() => {}
                // Hanging up ends the dial, and so the query.
                _ = private.accept() => {}
                event = asker.select_next_some() => match event {
                    SwarmEvent::Dialing { peer_id, .. } if peer_id != Some(hub_id) => return true,
                    SwarmEvent::Behaviour(kad::Event::OutboundQueryProgressed { id, stats, .. })
                        if id == query =>
                    {
                        assert_eq!(stats.num_successes(), 1);
                        return false;
                    }
                    _ => {}
                },
            }
        }
    }

    #[tokio::test]
    async fn a_loopback_address_is_neither_told_to_a_stranger_nor_taken_from_one() {
        assert!(is_dialled(Local, Local).await);
        assert!(!is_dialled(Global, Local).await);
        assert!(!is_dialled(Local, Global).await);
    }
}
