//! Connections as they open and close, and which ones to open and close.

use std::time::Instant;

use libp2p::core::ConnectedPoint;
use libp2p::swarm::ConnectionId;
use libp2p::{PeerId, identify};

use super::Driver;
use crate::node::contact::Contact;
use crate::node::{behaviour, transport};

/// How many peers a node dials of its own accord.
const WANTED_OUTBOUND: usize = 12;

impl Driver {
    pub(super) fn on_connected(
        &mut self,
        peer: PeerId,
        connection: ConnectionId,
        endpoint: ConnectedPoint,
    ) {
        self.peers.reached(connection, peer);
        if self.peers.is_banned(&peer) {
            self.swarm.close_connection(connection);
            return;
        }
        let now = Instant::now();
        let behaviour = self.swarm.behaviour_mut();
        let contact = self.contacts.entry(peer).or_insert_with(|| Contact::new(&endpoint, now));
        if !contact.connections.is_empty() {
            behaviour.repeat_subscription(peer, connection, &endpoint);
        }
        contact.connections.push((connection, endpoint));
        self.catch_up.add_connection(peer, &mut behaviour.catch_up, now);
        self.catch_up.want_receipts(now);
    }

    pub(super) fn on_closed(&mut self, peer: PeerId, connection: ConnectionId) {
        let now = Instant::now();
        self.peers.lost(connection, None, now);
        let Some(contact) = self.contacts.get_mut(&peer) else { return };
        contact.connections.retain(|(open, _)| *open != connection);
        let Some((other, endpoint)) = contact.connections.last() else {
            self.contacts.remove(&peer);
            return self.catch_up.remove_peer(&peer);
        };
        // Whatever was last said to the peer may have gone down the connection that was dead.
        let behaviour = self.swarm.behaviour_mut();
        behaviour.repeat_subscription(peer, *other, endpoint);
        self.catch_up.resume(&peer, &mut behaviour.catch_up, now);
    }

    pub(super) fn on_identified(
        &mut self,
        peer: PeerId,
        connection: ConnectionId,
        mut info: identify::Info,
    ) {
        if info.protocol_version != self.network.topic() {
            if self.peers.is_configured(&peer) {
                let theirs: String = info.protocol_version.chars().take(64).collect();
                let ours = self.network.topic();
                tracing::warn!(%peer, ?theirs, ours, "the peer is on another network; check --network");
                self.peers.postpone(&peer, Instant::now());
            }
            _ = self.swarm.disconnect_peer_id(peer);
            return;
        }
        let Some(contact) = self.contacts.get_mut(&peer) else { return };
        self.peers.confirm(connection);
        for address in contact.dialled() {
            self.peers.remember(peer, address.clone());
        }
        if let Some(discovery) = self.swarm.behaviour_mut().discovery.as_mut()
            && info.protocols.contains(&behaviour::protocol(self.network, "kad"))
        {
            discovery.whereabouts.learn(&peer, &mut info.listen_addrs);
            let Some(addresses) = contact.new_addresses(info.listen_addrs) else { return };
            discovery.table.remove_peer(&peer);
            for address in addresses {
                discovery.table.add_address(&peer, address.clone());
            }
        }
    }

    pub(super) fn redial(&mut self) {
        let now = Instant::now();
        for dial in self.peers.due(now, |peer| self.swarm.is_connected(peer)) {
            let connection = dial.connection_id();
            if let Err(error) = self.swarm.dial(dial) {
                self.peers.lost(connection, Some(transport::cause_of(&error)), now);
            }
        }
    }

    /// Dials a remembered peer if there are too few, and drops those that discovery left over.
    pub(super) fn keep_enough_peers(&mut self) {
        self.peers.tidy(Instant::now());
        if !self.swarm.behaviour().discovery.is_enabled() {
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
}
