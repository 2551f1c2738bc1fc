//! The first sync of a subscriber with no node, from a peer on loopback that has its answers ready.

use std::collections::HashMap;
use std::hint::black_box;
use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use bitcoin::consensus::{Decodable, deserialize, serialize};
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Magic, ServiceFlags};
use bitcoin::{BlockHash, Network};
use hashbeat_verifier::{Header, UnixTime};

use crate::support::chain::hashes;
use crate::support::process::{Process, hashbeat, peak_resident};
use crate::{sha256d, shortest, target};

const ROUNDS: u32 = 5;
const BATCH: usize = 2000;

fn frame(message: NetworkMessage) -> Vec<u8> {
    serialize(&RawNetworkMessage::new(Magic::REGTEST, message))
}

struct Peer {
    /// From genesis, as the subscriber must store them.
    headers: Vec<u8>,
    /// Each `headers` message, by the block that it follows.
    batches: HashMap<BlockHash, Vec<u8>>,
}

impl Peer {
    fn with(count: u64) -> Self {
        let genesis = bitcoin::constants::genesis_block(Network::Regtest).header;
        let (mut headers, mut parent) = (serialize(&genesis), genesis.block_hash().into());
        for height in 1..=count {
            let time = UnixTime::from_secs(u64::from(genesis.time) + 300 * height);
            let header = hashes(parent, [0; 32], time, 0x207f_ffff).find(Header::is_block).unwrap();
            headers.extend(header.as_bytes());
            parent = header.id();
        }
        let batch = |bytes: &[u8]| {
            let read = |bytes| deserialize::<bitcoin::block::Header>(bytes).unwrap();
            let batch: Vec<_> = bytes.chunks(80).map(read).collect();
            (batch[0].prev_blockhash, frame(NetworkMessage::Headers(batch)))
        };
        Self { batches: headers[80..].chunks(80 * BATCH).map(batch).collect(), headers }
    }

    /// Answers until it is asked for what follows its last header.
    fn serve(&self, mut stream: &TcpStream) {
        stream.set_nodelay(true).unwrap();
        let mut reader = BufReader::new(stream);
        loop {
            match RawNetworkMessage::consensus_decode(&mut reader).unwrap().into_payload() {
                NetworkMessage::Version(theirs) => {
                    let own = VersionMessage { services: ServiceFlags::NETWORK, ..theirs };
                    let greeting = [NetworkMessage::Version(own), NetworkMessage::Verack];
                    stream.write_all(&greeting.map(frame).concat()).unwrap();
                }
                NetworkMessage::GetHeaders(question) => {
                    let Some(batch) = self.batches.get(&question.locator_hashes[0]) else { return };
                    stream.write_all(batch).unwrap();
                }
                _ => {}
            }
        }
    }

    /// Returns the seconds from the connection until all is in the file, and the peak memory.
    fn sync(&self) -> [f64; 2] {
        let (listener, folder) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), tempfile::tempdir().unwrap());
        let arguments = format!(
            "subscribe --data-dir . --network regtest --http 127.0.0.1:0 --bitcoin-peer {}",
            listener.local_addr().unwrap()
        );
        let subscriber = Process::start(hashbeat(&arguments).current_dir(&folder));
        subscriber.word_after("serving HTTP on ");
        let (stream, _) = listener.accept().unwrap();
        let (started, file) = (Instant::now(), folder.path().join("headers.bin"));
        self.serve(&stream);
        while file.metadata().unwrap().len() < self.headers.len() as u64 {
            assert!(started.elapsed() < Duration::from_secs(600), "the headers were not stored");
            std::thread::sleep(Duration::from_micros(100));
        }
        let seconds = started.elapsed().as_secs_f64();
        assert!(std::fs::read(file).unwrap() == self.headers);
        [seconds, peak_resident(subscriber.child.id())]
    }

    /// Sends the same bytes over loopback in one stream, to a reader that drops them.
    fn stream(&self) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut reader = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (mut writer, _) = listener.accept().unwrap();
                self.batches.values().for_each(|batch| writer.write_all(batch).unwrap());
            });
            let mut buffer = vec![0; 256 << 10];
            while reader.read(&mut buffer).unwrap() > 0 {}
        });
    }
}

pub(crate) fn million() -> Vec<bool> {
    let [few, many] = [100_000, 1_000_000].map(Peer::with);
    let [[short, small], [long, large]] = [&few, &many].map(|peer| {
        let runs = (0..ROUNDS).map(|_| peer.sync());
        runs.reduce(|[time, peak], [next, other]| [time.min(next), peak.max(other)]).unwrap()
    });
    let mut hash = || many.headers.chunks(80).for_each(|header| _ = black_box(sha256d(header)));
    let [hashing, receiving] = shortest(ROUNDS, [&mut hash, &mut || many.stream()]);
    vec![
        target(
            "syncing and storing a million headers over hashing and receiving them",
            long / (hashing + receiving),
            ..=3.0,
            format!("{long:.3} s against {hashing:.3} and {receiving:.3}"),
        ),
        target(
            "peak memory of that subscriber, in MB",
            large / 1e6,
            ..=150.0,
            format!("{:.1} at 100,000", small / 1e6),
        ),
        target(
            "time a header at a million over that at 100,000",
            long / short / 10.0,
            ..=1.5,
            format!("{short:.3} s for 100,000"),
        ),
    ]
}
