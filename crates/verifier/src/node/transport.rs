//! How a node reaches its peers, and what to say when it cannot.

use std::error::Error;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use libp2p::core::ConnectedPoint;
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::timeout::TransportTimeout;
use libp2p::core::transport::{Boxed, DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::swarm::DialError;
use libp2p::{Multiaddr, PeerId, Transport, dns, noise, quic, tcp, yamux};

use super::scope::Scope;
use super::whereabouts::Whereabouts;
use crate::text::printable;

/// For one IP address, handshake included.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(10);
/// For a host name, whose addresses are tried in turn.
const NAME_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) type Sockets = Boxed<(PeerId, StreamMuxerBox)>;

/// Returns TCP and QUIC, with DNS if the system has a resolver.
pub(super) fn open(key: &Keypair, known: &Whereabouts) -> Result<Sockets, noise::Error> {
    let sockets = || by_address(key, ADDRESS_TIMEOUT).map(|plain| noting_scopes(plain, known));
    let resolving = |sockets| dns::tokio::Transport::system(sockets).map(by_name);
    match (resolving(global_only(sockets()?)), resolving(sockets()?)) {
        (Ok(global), Ok(any)) => Ok(by_trust(global, any, known)),
        (Err(error), _) | (_, Err(error)) => {
            tracing::warn!(%error, "no DNS resolver is configured: /dns addresses will not work");
            sockets()
        }
    }
}

/// Dials the host names that strangers gave through `global`, and all else through `any`.
fn by_trust(global: Sockets, any: Sockets, known: &Whereabouts) -> Sockets {
    let known = known.clone();
    let allows = move |address: &Multiaddr| known.is_a_strangers_name(address);
    DialOnly { sockets: global, allows }
        .or_transport(any)
        .map(|either, _| either.into_inner())
        .boxed()
}

fn global_only(sockets: Sockets) -> Sockets {
    let allows = |address: &Multiaddr| Scope::of_address(address) == Some(Scope::Global);
    DialOnly { sockets, allows }.boxed()
}

fn noting_scopes(sockets: Sockets, known: &Whereabouts) -> Sockets {
    let known = known.clone();
    let note = move |(peer, muxer), endpoint: ConnectedPoint| {
        let scope = Scope::of_address(endpoint.get_remote_address());
        known.note_connection(peer, scope.unwrap_or(Scope::Reserved));
        (peer, muxer)
    };
    sockets.map(note).boxed()
}

/// Listens nowhere, and dials only the addresses that it `allows`.
struct DialOnly<F> {
    sockets: Sockets,
    allows: F,
}

impl<F: Fn(&Multiaddr) -> bool + Unpin> Transport for DialOnly<F> {
    type Output = <Sockets as Transport>::Output;
    type Error = io::Error;
    type ListenerUpgrade = <Sockets as Transport>::ListenerUpgrade;
    type Dial = <Sockets as Transport>::Dial;

    fn dial(
        &mut self,
        to: Multiaddr,
        how: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        if (self.allows)(&to) {
            self.sockets.dial(to, how)
        } else {
            Err(TransportError::MultiaddrNotSupported(to))
        }
    }

    fn listen_on(&mut self, _: ListenerId, at: Multiaddr) -> Result<(), TransportError<io::Error>> {
        Err(TransportError::MultiaddrNotSupported(at))
    }

    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    fn poll(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Pin::new(&mut self.sockets).poll(context)
    }
}

fn by_address(key: &Keypair, timeout: Duration) -> Result<Sockets, noise::Error> {
    let tcp = tcp::tokio::Transport::new(tcp::Config::default())
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(key)?)
        .multiplex(yamux::Config::default())
        .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let quic = quic::tokio::Transport::new(quic::Config::new(key))
        .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let either = tcp.or_transport(quic).map(|either, _| either.into_inner());
    Ok(TransportTimeout::new(either, timeout).boxed())
}

fn by_name(resolving: dns::tokio::Transport<Sockets>) -> Sockets {
    TransportTimeout::new(resolving, NAME_TIMEOUT).boxed()
}

/// Says in a few words why a dial failed.
pub(super) fn cause_of(error: &DialError) -> String {
    match error {
        DialError::Transport(attempts) => match attempts.last() {
            Some((_, TransportError::Other(error))) => describe(error),
            _ => "this node cannot dial that kind of address".into(),
        },
        DialError::WrongPeerId { obtained, .. } => {
            format!("another peer answers there, {obtained}; check what follows /p2p/")
        }
        DialError::LocalPeerId { .. } => "that is this node's own address".into(),
        DialError::Denied { .. } => "this node has as many connections as it may".into(),
        other => other.to_string(),
    }
}

/// Each transport wraps the cause in an error of its own.
fn describe(error: &(dyn Error + 'static)) -> String {
    let chain = || std::iter::successors(Some(error), |error| (*error).source());
    if let Some(failure) = chain().find_map(|error| error.downcast_ref::<dns::ResolveError>()) {
        return if failure.is_no_records_found() {
            "the host name has no address; check its spelling".into()
        } else {
            format!("the host name cannot be looked up: {}", printable(&failure.to_string(), 200))
        };
    }
    let text = chain().last().unwrap_or(error).to_string();
    let cause = text.rsplit("\n - ").next().unwrap_or(&text);
    let cause = cause.split(" (os error").next().unwrap_or(cause);
    if cause.ends_with("invalid data") || cause.contains("invalid message") {
        return "what answers is no libp2p node; give the port of its --listen".into();
    }
    printable(cause, 200)
}

#[cfg(test)]
mod tests;
