//! The client and scripted peers with no sockets between them, on a clock that is moved by hand.

use std::time::{Duration, Instant};

use bitcoin::Network;
use bitcoin::p2p::message::NetworkMessage;
use hashbeat_verifier::UnixTime;

use super::mock::MockPeer;
use crate::live::backend::p2p::fault::Fault;
use crate::live::backend::p2p::header_chain::HeaderChain;
use crate::live::backend::p2p::peer_set::PeerSet;
use crate::live::backend::p2p::plan::{Origin, Plan};
use crate::live::backend::p2p::wire;
use crate::live::clock::Moment;
use crate::live::peer_config::BitcoinPeers;

/// Returns a plan on regtest for `count` named peers, which nothing dials.
pub(super) fn named(count: usize) -> Plan {
    let addresses = (1..=count).map(|port| format!("127.0.0.1:{port}"));
    Plan::new(&BitcoinPeers::named(addresses), Network::Regtest).unwrap()
}

/// Returns a plan on regtest for `count` peers from seeds that do not exist.
pub(super) fn found(count: usize) -> Plan {
    Plan { origins: vec![Origin::Seed("seed.invalid"); count], ..named(1) }
}

pub(super) struct Rig {
    pub(super) set: PeerSet,
    pub(super) peers: Vec<MockPeer>,
    pub(super) now: Moment,
    pub(super) faults: Vec<(usize, Fault)>,
    /// The bytes that have passed, both ways.
    pub(super) bytes: usize,
}

impl Rig {
    /// Connects the peers, and lets nothing be said yet.
    pub(super) fn connect(plan: Plan, peers: &[&MockPeer]) -> Self {
        let now = Moment { wall: UnixTime::from_secs(1_800_000_000), steady: Instant::now() };
        let chain = HeaderChain::new(plan.params.clone());
        let set = PeerSet::new(plan, chain, now.steady);
        let mut rig = Self { set, peers: Vec::new(), now, faults: Vec::new(), bytes: 0 };
        peers.iter().for_each(|peer| rig.add(peer));
        rig
    }

    /// Connects the peers, and lets all of them have their say.
    pub(super) fn start(plan: Plan, peers: &[&MockPeer]) -> Self {
        let mut rig = Self::connect(plan, peers);
        rig.pass(6);
        rig
    }

    pub(super) fn add(&mut self, peer: &MockPeer) {
        self.set.connect(self.peers.len(), 0, self.now);
        self.peers.push(peer.clone());
    }

    pub(super) fn send(&mut self, slot: usize, message: NetworkMessage) {
        let magic = self.set.plan.params.magic;
        let bytes = wire::encode(magic, message);
        self.bytes += bytes.len();
        let decoded = wire::decode(magic, &bytes).map(Option::unwrap);
        let result = decoded.and_then(|message| self.set.receive(slot, message, self.now));
        self.judge(slot, result);
    }

    fn judge<T: Default>(&mut self, slot: usize, result: Result<T, Fault>) -> T {
        result.unwrap_or_else(|fault| {
            if self.set.peer(slot).is_some() {
                self.set.disconnect(slot, fault.clone(), self.now.steady);
                self.faults.push((slot, fault));
            }
            T::default()
        })
    }

    /// Gives each peer what is due to it, and then takes the replies. Returns whether any was.
    pub(super) fn round(&mut self) -> bool {
        let mut due = Vec::new();
        for slot in 0..self.peers.len() {
            let polled = self.set.poll(slot, self.now.steady);
            due.extend(self.judge(slot, polled).into_iter().map(|message| (slot, message)));
        }
        for (slot, message) in &due {
            self.bytes += wire::encode(self.set.plan.params.magic, message.clone()).len();
            self.peers[*slot].reply(message).into_iter().for_each(|reply| self.send(*slot, reply));
        }
        !due.is_empty()
    }

    pub(super) fn pass(&mut self, seconds: u64) {
        for second in 0..=seconds {
            let step = Duration::from_secs(second.min(1));
            self.now = Moment { wall: self.now.wall + step, steady: self.now.steady + step };
            while self.round() {}
        }
    }

    /// Returns why no verdict can be given, or "healthy".
    pub(super) fn health(&self) -> String {
        self.set.health(self.now.steady).map_or_else(|why| why.to_string(), |()| "healthy".into())
    }

    #[track_caller]
    pub(super) fn assert_unknown(&self, cause: &str) {
        assert!(self.health().contains(cause), "{}", self.health());
    }

    #[track_caller]
    pub(super) fn assert_follows(&self, peer: &MockPeer) {
        assert_eq!((self.set.chain.tip().id, &*self.health()), (peer.tip(), "healthy"));
    }
}
