//! How a node reaches its peers, and what to say when it cannot.

use std::error::Error;
use std::time::Duration;

use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::transport::timeout::TransportTimeout;
use libp2p::core::transport::{Boxed, TransportError};
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::swarm::DialError;
use libp2p::{PeerId, Transport, dns, noise, quic, tcp, yamux};

use crate::text::printable;

/// For one IP address, handshake included.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(10);
/// For a host name, whose addresses are tried in turn.
const NAME_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) type Sockets = Boxed<(PeerId, StreamMuxerBox)>;

/// Returns TCP and QUIC, with DNS if the system has a resolver.
pub(super) fn open(key: &Keypair) -> Result<Sockets, noise::Error> {
    match dns::tokio::Transport::system(by_address(key, ADDRESS_TIMEOUT)?) {
        Ok(resolving) => Ok(by_name(resolving)),
        Err(error) => {
            tracing::warn!(%error, "no DNS resolver is configured: /dns addresses will not work");
            by_address(key, ADDRESS_TIMEOUT)
        }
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
