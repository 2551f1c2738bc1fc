//! The whole client, with its files, against scripted peers and a scripted proxy on loopback.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bitcoin::Network;
use bitcoin::consensus::Decodable;
use bitcoin::p2p::Magic;
use bitcoin::p2p::message::RawNetworkMessage;
use parking_lot::Mutex;

use super::mock::{MockPeer, coinbase, raw};
use super::rig::found;
use crate::live::backend::ChainSource;
use crate::live::backend::p2p::header_chain::HeaderChain;
use crate::live::backend::p2p::header_file::HeaderFile;
use crate::live::backend::p2p::{PeerSource, Plan, wire};
use crate::live::peer_config::BitcoinPeers;

#[track_caller]
fn wait(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(60), "gave up waiting");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Serves each connection on a thread of its own, until it is dropped.
struct Server {
    address: SocketAddr,
    is_closed: Arc<AtomicBool>,
}

impl Server {
    fn new(serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self { address: listener.local_addr().unwrap(), is_closed: Arc::default() };
        let (is_closed, serve) = (Arc::clone(&server.is_closed), Arc::new(serve));
        std::thread::spawn(move || {
            let is_open = |_: &TcpStream| !is_closed.load(Ordering::Relaxed);
            for stream in listener.incoming().flatten().take_while(is_open) {
                let serve = Arc::clone(&serve);
                std::thread::spawn(move || serve(stream));
            }
        });
        server
    }

    fn of(peer: &MockPeer) -> (Self, Arc<Mutex<MockPeer>>) {
        let shared = Arc::new(Mutex::new(peer.clone()));
        let peer = Arc::clone(&shared);
        (Self::new(move |stream| converse(stream, &peer)), shared)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.is_closed.store(true, Ordering::Relaxed);
        _ = TcpStream::connect(self.address);
    }
}

fn converse(mut stream: TcpStream, peer: &Mutex<MockPeer>) -> io::Result<()> {
    let mut reader = io::BufReader::new(stream.try_clone()?);
    while let Ok(message) = RawNetworkMessage::consensus_decode(&mut reader) {
        let replies = peer.lock().reply(message.payload());
        for reply in replies {
            stream.write_all(&wire::encode(Magic::REGTEST, reply))?;
        }
    }
    Ok(())
}

struct Client {
    source: PeerSource,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Client {
    fn start(mut plan: Plan, folder: &Path) -> Self {
        plan.timing.timeout = Duration::from_secs(2);
        plan.timing.redial = Duration::from_millis(10);
        let (source, connections) = PeerSource::open(plan, folder).unwrap();
        let is_stopping = Arc::<AtomicBool>::default();
        let flag = Arc::clone(&is_stopping);
        let thread = std::thread::spawn(move || connections.run(|| flag.load(Ordering::Relaxed)));
        Self { source, is_stopping, thread: Some(thread) }
    }

    #[track_caller]
    fn follows(&self, peer: &MockPeer) {
        let is_level = || self.source.tip().is_ok_and(|tip| tip.block.id == peer.tip());
        wait(|| is_level() && self.source.check_health().is_ok());
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.thread.take().unwrap().join().unwrap().unwrap();
    }
}

fn plan_for(servers: &[&Server]) -> Plan {
    let addresses = servers.iter().map(|server| server.address.to_string());
    Plan::new(&BitcoinPeers::named(addresses), Network::Regtest).unwrap()
}

#[test]
fn a_withheld_block_comes_from_another_peer_or_is_a_problem() {
    let (peer, folder) = (MockPeer::with(5), tempfile::tempdir().unwrap());
    let [(first, withholder), (second, other)] = [&peer; 2].map(Server::of);
    withholder.lock().withholds = true;
    let client = Client::start(plan_for(&[&first, &second]), folder.path());
    client.follows(&peer);
    assert_eq!(client.source.fetch(peer.id(3)), Ok(Some(vec![coinbase(0)])));
    other.lock().withholds = true;
    let problem = client.source.fetch(peer.id(4)).unwrap_err().to_string();
    assert!(problem.ends_with("a peer withheld a block"), "{problem}");
    withholder.lock().withholds = false;
    wait(|| client.source.fetch(peer.id(4)).is_ok_and(|block| block.is_some()));
}

#[test]
fn a_refresh_finds_an_unannounced_rival_and_a_peer_that_has_hung() {
    let (peer, folder) = (MockPeer::with(5), tempfile::tempdir().unwrap());
    let (server, served) = Server::of(&peer);
    let client = Client::start(plan_for(&[&server]), folder.path());
    client.follows(&peer);
    let rival = peer.fork(3, 3);
    *served.lock() = rival.clone();
    client.source.refresh();
    assert_eq!(client.source.tip().unwrap().block.id, rival.tip());
    served.lock().is_silent = true;
    client.source.refresh();
    assert!(client.source.tip().unwrap_err().to_string().contains("stopped answering"));
}

#[test]
fn the_chain_and_its_rival_outlast_a_restart_and_a_damaged_file_is_mended() {
    let (old, folder) = (MockPeer::with(4500), tempfile::tempdir().unwrap());
    let new = old.fork(4498, 3);
    let run = |peer: &MockPeer| {
        let (server, _) = Server::of(peer);
        Client::start(plan_for(&[&server]), folder.path()).follows(peer);
    };
    let stored = || {
        let mut chain = HeaderChain::new(found(1).params);
        HeaderFile::open(folder.path(), &mut chain).unwrap();
        (chain.tip().id, chain.rivals().iter().map(|rival| rival.id).collect::<Vec<_>>())
    };
    run(&old);
    run(&new);
    assert_eq!(stored(), (new.tip(), vec![old.tip()]));

    let path = folder.path().join("headers.bin");
    let sound: Vec<u8> = new.chain.iter().flat_map(raw).collect();
    let mut flipped = sound.clone();
    flipped[80 * 2500 + 4] ^= 1;
    let torn = &sound[..80 * 4000 + 9];
    for (damaged, height) in [(&flipped[..], 2499), (torn, 3999), (&vec![7; 400_000], 0)] {
        std::fs::write(&path, damaged).unwrap();
        assert_eq!(stored().0, new.id(height));
        run(&new);
        assert!(std::fs::read(&path).unwrap() == sound);
    }
}

#[test]
fn headers_and_blocks_from_before_a_long_absence_are_still_at_hand() {
    let (peer, folder) = (MockPeer::with(4500), tempfile::tempdir().unwrap());
    let (server, _) = Server::of(&peer);
    let client = Client::start(plan_for(&[&server]), folder.path());
    client.follows(&peer);
    assert!(client.source.tip().unwrap().first_height > 400);
    for height in (0..400).rev().chain([300]) {
        assert_eq!(client.source.header(peer.id(height)).unwrap().id(), peer.id(height));
    }
    assert!(client.source.header(peer.fork(7, 1).tip()).is_err());
    assert_eq!(client.source.fetch(peer.id(7)), Ok(Some(vec![coinbase(0)])));
}

/// Plays Tor: it looks names up itself, and is itself the peer at every address.
fn proxy(offers: Vec<Ipv4Addr>, peer: &MockPeer) -> (Server, Arc<Mutex<Vec<String>>>) {
    fn take(stream: &mut TcpStream, count: u8) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count.into()];
        stream.read_exact(&mut bytes).map(|()| bytes)
    }
    let requests = Arc::<Mutex<Vec<String>>>::default();
    let (log, peer) = (Arc::clone(&requests), peer.clone());
    let offers = Mutex::new(offers.into_iter().cycle());
    let server = Server::new(move |mut stream| {
        let methods = take(&mut stream, 2)?[1];
        take(&mut stream, methods)?;
        stream.write_all(&[5, 0])?;
        let head = take(&mut stream, 4)?;
        let host = if head[3] == 3 {
            let length = take(&mut stream, 1)?[0];
            String::from_utf8(take(&mut stream, length)?).unwrap()
        } else {
            Ipv4Addr::from_octets(take(&mut stream, 4)?.try_into().unwrap()).to_string()
        };
        take(&mut stream, 2)?;
        let is_look_up = head[1] == 0xf0;
        let bound = if is_look_up { offers.lock().next().unwrap().octets() } else { [0; 4] };
        log.lock().push(host.clone());
        stream.write_all(&[&[5, 0, 0, 1][..], &bound, &[0, 0]].concat())?;
        match &*host {
            _ if is_look_up => Ok(()),
            "192.0.2.1" => stream
                .write_all(&[0xff; 24])
                .and_then(|()| stream.read_to_end(&mut Vec::new()).map(drop)),
            _ => converse(stream, &Mutex::new(peer.clone())),
        }
    });
    (server, requests)
}

#[test]
fn a_named_peer_is_reached_by_its_name_through_the_proxy() {
    let (peer, folder) = (MockPeer::with(5), tempfile::tempdir().unwrap());
    let (proxy, requests) = proxy(Vec::new(), &peer);
    let config = BitcoinPeers::named(["peer.invalid"]).through_proxy(proxy.address);
    Client::start(Plan::new(&config, Network::Regtest).unwrap(), folder.path()).follows(&peer);
    assert!(requests.lock().iter().all(|host| host == "peer.invalid"));
}

#[test]
fn seeds_are_asked_through_the_proxy_and_a_bad_peer_is_replaced_for_good() {
    let (peer, folder) = (MockPeer::with(5), tempfile::tempdir().unwrap());
    let offers =
        ["192.0.2.1", "127.0.0.1", "198.51.100.1", "203.0.113.1", "192.0.2.1", "192.0.2.2"];
    let (proxy, requests) = proxy(offers.map(|ip| ip.parse().unwrap()).into(), &peer);
    Client::start(Plan { proxy: Some(proxy.address), ..found(3) }, folder.path()).follows(&peer);
    let mut dialled = requests.lock().clone();
    dialled.retain(|host| host != "x9.seed.invalid");
    dialled.sort();
    assert_eq!(dialled, ["192.0.2.1", "192.0.2.2", "198.51.100.1", "203.0.113.1"]);
}
