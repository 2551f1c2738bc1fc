//! Whom to dial: configured peers, which are redialled for ever, and remembered ones.

use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use libp2p::multiaddr::Protocol;
use libp2p::swarm::ConnectionId;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::{Multiaddr, PeerId};

use super::Address;
use crate::{backoff, file};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(8);
const MAX_REMEMBERED: usize = 256;
const MAX_BANNED: usize = 4096;
const BAN: Duration = Duration::from_secs(600);

#[derive(Debug)]
struct Configured {
    address: Multiaddr,
    /// The dial in progress, or the connection that it became.
    connection: Option<ConnectionId>,
    peer: Option<PeerId>,
    retry_at: Instant,
    /// How many retries have been made since the peer was last confirmed.
    retries: usize,
    /// Whether the peer has identified itself on this connection.
    is_confirmed: bool,
    /// Whether the log has the cause of the present failures.
    has_warned: bool,
    is_on_other_network: bool,
}

#[derive(Debug)]
pub(super) struct Peers {
    configured: Vec<Configured>,
    /// Addresses that a dial has reached, each ending in a peer id. The next to try is first.
    remembered: VecDeque<Multiaddr>,
    file: Option<PathBuf>,
    unsaved: bool,
    banned_until: HashMap<PeerId, Instant>,
}

impl Peers {
    pub(super) fn new(configured: &[Address], data_dir: Option<&Path>, now: Instant) -> Self {
        let file = data_dir.map(|folder| folder.join("peers.txt"));
        let saved = file.as_deref().and_then(|path| file::read_text(path, 1 << 20).ok());
        let saved = saved.unwrap_or_default();
        let configured = configured.iter().map(|address| Configured {
            address: address.0.clone(),
            connection: None,
            peer: None,
            retry_at: now,
            retries: 0,
            is_confirmed: false,
            has_warned: false,
            is_on_other_network: false,
        });
        Self {
            configured: configured.collect(),
            remembered: saved.lines().flat_map(str::parse).take(MAX_REMEMBERED).collect(),
            file,
            unsaved: false,
            banned_until: HashMap::new(),
        }
    }

    /// Returns dials to the configured peers that are not connected and are due another try.
    pub(super) fn due(
        &mut self,
        now: Instant,
        is_connected: impl Fn(&PeerId) -> bool,
    ) -> Vec<DialOpts> {
        let mut dials = Vec::new();
        for entry in &mut self.configured {
            let is_up =
                entry.connection.is_some() || entry.peer.as_ref().is_some_and(&is_connected);
            if !is_up && entry.retry_at <= now {
                let dial = fresh_dial(entry.address.clone());
                entry.connection = Some(dial.connection_id());
                dials.push(dial);
            }
        }
        dials
    }

    /// Returns a dial to the next remembered peer that is not connected.
    pub(super) fn next_remembered(
        &mut self,
        is_connected: impl Fn(&PeerId) -> bool,
    ) -> Option<DialOpts> {
        let is_free = |address: &Multiaddr| match address.iter().last() {
            Some(Protocol::P2p(peer)) => !is_connected(&peer) && !self.is_banned(&peer),
            _ => false,
        };
        let index = self.remembered.iter().position(is_free)?;
        self.remembered.rotate_left(index + 1);
        self.remembered.back().cloned().map(fresh_dial)
    }

    /// Notes that a dial of ours has shaken hands with `peer`, which may still refuse it.
    pub(super) fn reached(&mut self, connection: ConnectionId, peer: PeerId) {
        if let Some(entry) = self.entry(connection) {
            entry.peer = Some(peer);
        }
    }

    /// Notes that the peer has kept a connection, and is on our network.
    pub(super) fn confirm(&mut self, connection: ConnectionId) {
        if let Some(entry) = self.entry(connection).filter(|entry| !entry.is_confirmed) {
            tracing::info!(address = %entry.address, "connected to peer");
            entry.retries = 0;
            entry.is_confirmed = true;
            entry.has_warned = false;
            entry.is_on_other_network = false;
        }
    }

    /// Keeps an address at which a dial has reached `peer`.
    pub(super) fn remember(&mut self, peer: PeerId, address: Multiaddr) {
        if let Ok(address) = address.with_p2p(peer)
            && !self.remembered.contains(&address)
        {
            self.remembered.push_front(address);
            self.remembered.truncate(MAX_REMEMBERED);
            self.unsaved = true;
        }
    }

    /// Notes that a dial failed with `cause`, or a connection closed. For a configured peer, the
    /// first failure in a row is logged.
    pub(super) fn lost(&mut self, connection: ConnectionId, cause: Option<String>, now: Instant) {
        let Some(entry) = self.entry(connection) else { return };
        if !std::mem::take(&mut entry.is_confirmed)
            && !std::mem::replace(&mut entry.has_warned, true)
        {
            let cause = cause.as_deref().unwrap_or(
                "it hangs up after the handshake; it may be full, or on another network",
            );
            tracing::warn!(address = %entry.address, cause, "cannot reach peer; will keep trying");
        }
        entry.connection = None;
        entry.retry_at = entry.retry_at.max(now + backoff(FIRST_RETRY, LAST_RETRY, entry.retries));
        entry.retries += 1;
    }

    /// Makes a configured peer wait long for its next try, because it is on another network.
    pub(super) fn postpone(&mut self, peer: &PeerId, now: Instant) {
        for entry in self.configured.iter_mut().filter(|entry| entry.peer == Some(*peer)) {
            entry.retry_at = now + 8 * LAST_RETRY;
            entry.has_warned = true;
            entry.is_on_other_network = true;
        }
    }

    fn entry(&mut self, connection: ConnectionId) -> Option<&mut Configured> {
        self.configured.iter_mut().find(|entry| entry.connection == Some(connection))
    }

    /// Returns how many configured peers are not connected.
    pub(super) fn unreached(&self, is_connected: impl Fn(&PeerId) -> bool) -> usize {
        let is_reached = |entry: &Configured| entry.peer.as_ref().is_some_and(&is_connected);
        self.configured.iter().filter(|entry| !is_reached(entry)).count()
    }

    pub(super) fn is_configured(&self, peer: &PeerId) -> bool {
        self.configured.iter().any(|entry| entry.peer == Some(*peer))
    }

    /// Tells whether a peer's word on our reports counts: any peer's does, if none is configured.
    pub(super) fn is_trusted(&self, peer: &PeerId) -> bool {
        self.configured.is_empty() || self.is_configured(peer)
    }

    pub(super) fn on_other_network(&self) -> usize {
        self.configured.iter().filter(|entry| entry.is_on_other_network).count()
    }

    pub(super) fn ban(&mut self, peer: PeerId, now: Instant) {
        if self.banned_until.len() < MAX_BANNED {
            self.banned_until.insert(peer, now + BAN);
        }
    }

    pub(super) fn is_banned(&self, peer: &PeerId) -> bool {
        self.banned_until.contains_key(peer)
    }

    pub(super) fn banned(&self) -> usize {
        self.banned_until.len()
    }

    /// Lifts old bans and saves newly remembered peers.
    pub(super) fn tidy(&mut self, now: Instant) {
        self.banned_until.retain(|_, until| *until > now);
        if std::mem::take(&mut self.unsaved)
            && let Some(path) = self.file.clone()
        {
            let text: String =
                self.remembered.iter().map(|address| format!("{address}\n")).collect();
            tokio::task::spawn_blocking(move || {
                if let Err(error) = file::replace(&path, text.as_bytes()) {
                    tracing::warn!(%error, "cannot save the remembered peers");
                }
            });
        }
    }
}

/// A dial from the listening port would fail for a while after either side restarts.
fn fresh_dial(address: Multiaddr) -> DialOpts {
    DialOpts::unknown_peer_id().address(address).allocate_new_port().build()
}
