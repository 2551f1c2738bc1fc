//! A small chain with real but easy proof of work, pools that report on it, and nodes that follow it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use hashbeat_subscriber::Estimator;
use hashbeat_subscriber::live::{ChainSourceConfig, Config, FakeChain, Subscriber};
use hashbeat_verifier::node::{self, Address, Archive, Node};
use hashbeat_verifier::*;

use super::{DEADLINE, block_on, wait};

/// One hash in 256 is a block, and one in 4 a weak share.
pub(crate) const BITS: u32 = 0x2000_ffff;
pub(crate) const ORIGIN: BlockId = BlockId::from_bytes([0; 32]);

pub(crate) fn network() -> Network {
    "regtest/64".parse().unwrap()
}

/// Hashes one job, nonce by nonce.
pub(crate) fn hashes(
    parent: BlockId,
    root: [u8; 32],
    time: UnixTime,
    bits: u32,
) -> impl Iterator<Item = Header> {
    (0..).map(move |nonce| {
        let tail = [time.to_secs() as u32, bits, nonce].map(u32::to_le_bytes);
        let bytes =
            [&[0, 0, 0, 0x20][..], &parent.to_le_bytes(), &root, tail.as_flattened()].concat();
        Chain::Bitcoin.read(&bytes).unwrap()
    })
}

pub(crate) fn block(parent: BlockId, salt: u8, time: UnixTime) -> Header {
    hashes(parent, [salt; 32], time, BITS).find(Header::is_block).unwrap()
}

/// Returns `count` blocks that come every 600 s and end at `last`.
pub(crate) fn blocks(count: u32, last: UnixTime) -> Vec<Header> {
    let mut parent = ORIGIN;
    let next = |age: u32| {
        let found = block(parent, 0, last - age * Duration::from_secs(600));
        parent = found.id();
        found
    };
    (0..count).rev().map(next).collect()
}

pub(crate) struct Pool {
    pub(crate) key: SecretKey,
    pub(crate) network: Network,
    pub(crate) bits: u32,
    pub(crate) last: Option<Report>,
}

impl Pool {
    pub(crate) fn new(seed: u32) -> Self {
        let key = SecretKey::from_seed(std::array::from_fn(|index| seed.to_le_bytes()[index % 4]));
        Self { key, network: network(), bits: BITS, last: None }
    }

    /// Returns the pool's next report, with these weak shares, for `seconds` from `start`.
    pub(crate) fn report_of(
        &mut self,
        parent: BlockId,
        mut shares: Vec<Header>,
        start: UnixTime,
        seconds: u64,
    ) -> Report {
        let stream = Stream { key: self.key.pool_key(), index: 0 };
        shares.sort_by_key(Header::id);
        let on_parent = self.last.as_ref().filter(|last| last.parent == parent);
        let start = self.last.as_ref().map_or(start, |last| start.max(last.interval.end));
        let report = Report {
            network: self.network,
            stream,
            sequence: self.last.as_ref().map_or(1, |last| last.sequence + 1),
            interval: Interval {
                start,
                end: start + Duration::from_millis((1000 * seconds).max(1)),
            },
            parent,
            link: on_parent.map_or(Link::first(parent, stream), Report::next_link),
            lowest: if shares.is_empty() {
                Lowest::Above(Target::MAX)
            } else {
                Lowest::Share(shares.remove(0), None)
            },
            weak_shares: shares,
        };
        self.last.insert(report).clone()
    }

    /// Mines weak shares that no other report has, and that are not blocks.
    pub(crate) fn shares(&self, parent: &Header, count: usize) -> Vec<Header> {
        let mut root = *self.key.pool_key().as_bytes();
        root[..8]
            .copy_from_slice(&self.last.as_ref().map_or(0, |last| last.sequence).to_le_bytes());
        let is_share = |header: &Header| self.network.is_weak(header) && !header.is_block();
        hashes(parent.id(), root, parent.time(), self.bits).filter(is_share).take(count).collect()
    }

    /// Returns the pool's next report, signed, with `count` new weak shares.
    pub(crate) fn report(&mut self, parent: &Header, count: usize) -> Vec<u8> {
        self.report_of(parent.id(), self.shares(parent, count), parent.time(), 0).sign(&self.key)
    }

    /// Signs another pool's report as this one's.
    pub(crate) fn steal(&mut self, bytes: &[u8]) -> Vec<u8> {
        let theirs = Report::decode(bytes, self.network).unwrap();
        self.report_of(theirs.parent, theirs.headers().cloned().collect(), theirs.interval.start, 0)
            .sign(&self.key)
    }
}

/// Returns the settings of a node with a fake chain of its own.
pub(crate) fn node_config(folder: &Path, peers: &[Address]) -> Config {
    let mut config = Config::new(network(), folder, ChainSourceConfig::Fake(Arc::default()));
    // Most tests count on the paper's depths.
    config.policy = hashbeat_subscriber::Policy::default();
    config.gossip.listen = vec!["/ip4/127.0.0.1/tcp/0".parse().unwrap()];
    config.gossip.peers = peers.to_vec();
    config.gossip.discovery = false;
    config.gossip.catch_up_every = Duration::from_millis(500);
    config
}

pub(crate) fn source_of(config: &Config) -> Arc<FakeChain> {
    let ChainSourceConfig::Fake(source) = &config.chain_source else { panic!("no fake chain") };
    Arc::clone(source)
}

/// Adds `chain`, which begins at height 0, to a node's source. Returns the node once it has read it.
pub(crate) fn start_node(config: Config, chain: &[Header]) -> Subscriber {
    let source = source_of(&config);
    chain.iter().for_each(|header| source.add(header.clone(), Vec::new()));
    let node = block_on(Subscriber::start(config)).unwrap();
    assert!(node.catch_up(DEADLINE), "the node did not read its chain");
    node
}

/// Adds a block to a node's source, and returns once the node has taken and searched it.
pub(crate) fn connect(node: &Subscriber, source: &FakeChain, header: &Header, txids: &[Txid]) {
    source.add(header.clone(), txids.into());
    assert!(node.catch_up(DEADLINE), "the node did not take the block");
}

pub(crate) fn txid() -> Txid {
    Txid::from_bytes([0x7e; 32])
}

pub(crate) fn address(index: u32) -> bitcoin::Address {
    let script = bitcoin::ScriptBuf::from_bytes(index.to_le_bytes().to_vec());
    bitcoin::Address::p2wsh(&script, bitcoin::Network::Regtest)
}

/// Returns a transaction that spends a made-up `coin` to addresses by their index.
pub(crate) fn paying(coin: u32, outputs: &[(u32, u64)]) -> bitcoin::Transaction {
    let output = |(index, sat): &(u32, u64)| bitcoin::TxOut {
        value: bitcoin::Amount::from_sat(*sat),
        script_pubkey: address(*index).script_pubkey(),
    };
    bitcoin::Transaction {
        version: bitcoin::transaction::Version::TWO,
        lock_time: bitcoin::absolute::LockTime::ZERO,
        input: vec![bitcoin::TxIn {
            previous_output: bitcoin::OutPoint::new(txid().into(), coin),
            ..Default::default()
        }],
        output: outputs.iter().map(output).collect(),
    }
}

pub(crate) fn address_of(node: &Subscriber) -> Address {
    node.gossip().borrow().addresses[0].clone()
}

/// Returns the reports and weak shares that a node counts before its tip.
pub(crate) fn totals(node: &Subscriber) -> (u64, u64) {
    let estimate = node
        .with_evidence(|evidence| evidence.estimate(usize::MAX, &Estimator::default()))
        .unwrap();
    (estimate.reports, estimate.shares)
}

/// A peer that gossips whatever it is given, and serves no history.
pub(crate) struct Sender(pub(crate) Node);

struct NoHistory;

impl Archive for NoHistory {
    fn list(&self, _: u64, _: usize) -> Vec<(u64, MessageId)> {
        Vec::new()
    }

    fn last_position(&self) -> u64 {
        0
    }

    fn get(&self, _: MessageId) -> Option<Vec<u8>> {
        None
    }
}

impl Sender {
    pub(crate) fn to(network: Network, peer: Address) -> Self {
        let mut config = node::Config::new(network);
        config.peers = vec![peer];
        let node = block_on(Node::start(config, Arc::new(NoHistory), None)).unwrap();
        wait("the sender has a peer", || node.status().borrow().subscribers > 0);
        Self(node)
    }

    pub(crate) fn send(&self, bytes: &[u8]) -> bool {
        block_on(self.0.publish(bytes.to_vec()))
    }
}

/// Returns the `index`th message of a flood, which takes each kind of abuse in turn.
pub(crate) fn abuse(index: u32, honest: &[u8], old_parent: &Header) -> Vec<u8> {
    let mut stranger = Pool::new(1_000_000 + index);
    match index % 5 {
        0 => stranger.steal(honest),
        1 => stranger.report(old_parent, 2),
        2 => honest.to_vec(),
        3 => Report { sequence: index.into(), ..Report::decode(honest, network()).unwrap() }
            .sign(&stranger.key),
        _ => index.to_le_bytes().repeat(100),
    }
}
