use std::net::Ipv4Addr;

use futures::StreamExt;
use hickory_resolver::config::{NameServerConfig, ResolveHosts};
use libp2p::Swarm;
use libp2p::swarm::{Config, SwarmEvent, dummy};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, UdpSocket};

use super::*;
use crate::node::Address;

/// Returns a swarm whose only name server is the test's own, which gives `answers` for any name.
async fn swarm(answers: &'static [Ipv4Addr], known: &Whereabouts) -> Swarm<dummy::Behaviour> {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let mut server = NameServerConfig::udp(Ipv4Addr::LOCALHOST.into());
    server.connections[0].port = socket.local_addr().unwrap().port();
    tokio::spawn(async move {
        let mut query = [0; 512];
        while let Ok((_, client)) = socket.recv_from(&mut query).await {
            let name_length = query[12..].iter().position(|byte| *byte == 0).unwrap();
            let mut reply = query[..12 + name_length + 5].to_vec();
            let no_such_name = if answers.is_empty() { 3 } else { 0 };
            reply[2..12].copy_from_slice(&[
                0x81,
                0x80 | no_such_name,
                0,
                1,
                0,
                answers.len() as u8,
                0,
                0,
                0,
                0,
            ]);
            for answer in answers {
                // The name asked for, type A, class IN, a minute to live, four bytes.
                reply.extend(
                    [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4].iter().chain(&answer.octets()),
                );
            }
            socket.send_to(&reply, client).await.unwrap();
        }
    });
    let mut options = dns::ResolverOpts::default();
    options.use_hosts_file = ResolveHosts::Never;
    let key = Keypair::generate_ed25519();
    let sockets = || noting_scopes(by_address(&key, Duration::from_secs(3)).unwrap(), known);
    let config = dns::ResolverConfig::from_name_servers(vec![server]);
    let resolving =
        |sockets| by_name(dns::tokio::Transport::custom(sockets, config.clone(), options.clone()));
    let transport = by_trust(resolving(global_only(sockets())), resolving(sockets()), known);
    Swarm::new(
        transport,
        dummy::Behaviour,
        key.public().to_peer_id(),
        Config::with_tokio_executor(),
    )
}

fn name(port: u16) -> Address {
    format!("/dns4/relay.example/tcp/{port}").parse().unwrap()
}

/// Dials a configured peer.
async fn dial(answers: &'static [Ipv4Addr], port: u16) -> Result<(), String> {
    dial_knowing(answers, port, &Whereabouts::new(&[name(port)])).await
}

async fn dial_knowing(
    answers: &'static [Ipv4Addr],
    port: u16,
    known: &Whereabouts,
) -> Result<(), String> {
    let mut swarm = swarm(answers, known).await;
    swarm.dial(name(port).0).unwrap();
    loop {
        match swarm.select_next_some().await {
            SwarmEvent::ConnectionEstablished { .. } => return Ok(()),
            SwarmEvent::OutgoingConnectionError { error, .. } => return Err(cause_of(&error)),
            _ => {}
        }
    }
}

#[tokio::test]
async fn a_failed_dial_names_its_cause() {
    assert_eq!(dial(&[], 1).await.unwrap_err(), "the host name has no address; check its spelling");

    let web_server = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = web_server.local_addr().unwrap().port();
    let answering = async {
        let (mut client, _) = web_server.accept().await.unwrap();
        client.write_all(&b"HTTP/1.1 400 Bad Request\r\n".repeat(10)).await.unwrap();
        client
    };
    let (result, _client) = tokio::join!(dial(&[Ipv4Addr::LOCALHOST], port), answering);
    assert_eq!(
        result.unwrap_err(),
        "what answers is no libp2p node; give the port of its --listen"
    );

    drop(web_server);
    assert_eq!(dial(&[Ipv4Addr::LOCALHOST], port).await.unwrap_err(), "Connection refused");
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_silent_address_leaves_time_for_the_next_one_of_the_name() {
    const SILENT: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);
    let silent = TcpListener::bind((SILENT, 0)).await.unwrap();
    let port = silent.local_addr().unwrap().port();
    let mut relay = swarm(&[], &Whereabouts::default()).await;
    relay.listen_on(format!("/ip4/127.0.0.1/tcp/{port}").parse().unwrap()).unwrap();
    tokio::spawn(relay.for_each(async |_| {}));
    // The last answer is tried first.
    assert_eq!(dial(&[Ipv4Addr::LOCALHOST, SILENT], port).await, Ok(()));
    assert!(futures::FutureExt::now_or_never(silent.accept()).is_some(), "it was not tried");
}

#[tokio::test]
async fn a_name_that_leads_to_loopback_is_dialled_only_if_a_local_peer_gave_it() {
    let mut relay = swarm(&[], &Whereabouts::default()).await;
    relay.listen_on("/ip4/127.0.0.1/tcp/0".parse().unwrap()).unwrap();
    let SwarmEvent::NewListenAddr { address, .. } = relay.select_next_some().await else {
        panic!("it does not listen")
    };
    let port = address.to_string().rsplit('/').next().unwrap().parse().unwrap();
    let (relay_id, source) = (*relay.local_peer_id(), PeerId::random());
    tokio::spawn(relay.for_each(async |_| {}));
    for (scope, reached_at) in [(Scope::Global, None), (Scope::Local, Some(Scope::Local))] {
        // That another port of the name is configured changes nothing.
        let known = Whereabouts::new(&[name(1)]);
        known.note_connection(source, scope);
        known.learn(&source, &mut vec![name(port).0]);
        let result = dial_knowing(&[Ipv4Addr::LOCALHOST], port, &known).await;
        assert_eq!((result.is_ok(), known.scope_of(&relay_id)), (reached_at.is_some(), reached_at));
    }
}
