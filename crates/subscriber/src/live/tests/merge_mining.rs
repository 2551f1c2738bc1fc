//! A merchant's node that follows Rootstock endpoints, and pools that merge-mine.

use std::time::Duration;

use hashbeat_verifier::{
    BlockId, Chain, CoinbaseProof, Header, MinerAddress, Secret, UnixTime, merkle_root,
};
use rand::RngExt;
use serde_json::Value;

use super::miners::{Mined, Miners, Random};
use super::node::Node;
use crate::live::backend::rootstock::{Reply, RootstockRpc};
use crate::live::config::Config;
use crate::live::sync::RootstockFollower;
use crate::stand_in::{RootstockBlock, RootstockChain, Rskj, Template};

/// There are 32 shares in a block's work.
pub(super) const DIFFICULTY: u64 = 8;
/// A share that is found on a job after the first makes an uncle.
const JOB_LIFE: Duration = Duration::from_secs(40);

/// The pools' side of Rootstock.
#[derive(Debug, Default)]
pub(super) struct MergeMiners {
    /// How many of the pools merge-mine, from the first on.
    pub(super) pools: usize,
    pub(super) chain: RootstockChain,
    jobs: [Option<(UnixTime, Template)>; 4],
    /// The blocks of the round in progress.
    pub(super) published: Vec<RootstockBlock>,
}

impl MergeMiners {
    /// Makes `header` commit to the pool's job, which hashes it anew.
    pub(super) fn commit(&mut self, pool: usize, header: Header, random: &mut Random) -> Header {
        if pool >= self.pools {
            return header;
        }
        let (now, miner) = (header.time(), MinerAddress::from_bytes([pool as u8; 20]));
        self.jobs[pool].take_if(|(made, _)| now.since(*made) > JOB_LIFE);
        let (_, job) = self.jobs[pool]
            .get_or_insert_with(|| (now, self.chain.template(miner, DIFFICULTY, now)));
        let (header, proof) = commit(job, &header, random);
        if header.hash().to_fraction() * DIFFICULTY as f64 <= 1.0 {
            self.published.extend(self.chain.submit(job, &header, &proof));
        }
        header
    }
}

pub(super) fn commit(
    job: &Template,
    like: &Header,
    random: &mut Random,
) -> (Header, CoinbaseProof) {
    let coinbase = [&random.random::<[u8; 32]>().repeat(3)[..], &job.commitment()].concat();
    let proof = CoinbaseProof { coinbase, branch: vec![random.random()] };
    let mut bytes = like.as_bytes().to_vec();
    bytes[36..68].copy_from_slice(&merkle_root(&proof.coinbase, &proof.branch));
    (Chain::Bitcoin.read(&bytes).unwrap(), proof)
}

/// Returns miners of whom the first two, with half of the hash power, merge-mine.
pub(super) fn half_merging(seed: u64, reporting: usize) -> Miners {
    let mut miners = Miners::new(seed, reporting);
    miners.merging.pools = 2;
    miners
}

impl RootstockRpc for Rskj {
    fn origin(&self) -> String {
        "the endpoint".into()
    }

    fn send(&self, request: &Value) -> Result<Reply, String> {
        let (status, body) = self.answer(request);
        Ok(Reply { status, retry_after: None, body })
    }
}

pub(super) struct MergedNode {
    pub(super) node: Node,
    pub(super) endpoints: Vec<Rskj>,
    followers: Vec<RootstockFollower<Rskj>>,
}

impl MergedNode {
    pub(super) fn new(miners: &Miners, endpoints: usize, change: impl FnOnce(&mut Config)) -> Self {
        let node = Node::new(miners, 4, |config| {
            config.rootstock = vec![Secret::new("endpoint"); endpoints];
            change(config);
        });
        Self::around(node, (0..endpoints).map(|_| Rskj::default()).collect())
    }

    pub(super) fn around(node: Node, endpoints: Vec<Rskj>) -> Self {
        let mut merged = Self { node, endpoints, followers: Vec::new() };
        merged.restart();
        merged
    }

    pub(super) fn restart(&mut self) {
        self.node.restart();
        let (calls, now) = (self.node.config.rootstock_calls, self.node.engine().now().steady);
        let follow =
            |(index, rpc): (usize, &Rskj)| RootstockFollower::new(rpc.clone(), index, calls, now);
        self.followers = self.endpoints.iter().enumerate().map(follow).collect();
    }

    /// Lets each follower fetch all that is due.
    pub(super) fn follow(&mut self) {
        for follower in &mut self.followers {
            while follower.step(self.node.engine()) {}
        }
    }

    pub(super) fn wait(&mut self, seconds: u64) {
        self.node.wait_until(self.node.now() + Duration::from_secs(seconds));
        self.follow();
        self.node.turn();
    }

    pub(super) fn publish(&self, blocks: &[RootstockBlock]) {
        for endpoint in &self.endpoints {
            blocks.iter().for_each(|block| endpoint.connect(block.clone()));
        }
    }

    /// Lets a round pass. The node has what Rootstock lists of it before it judges the block.
    pub(super) fn play(&mut self, mined: &Mined) {
        self.node.wait_until(mined.time);
        self.node.hear(&mined.reports);
        self.publish(&mined.rootstock);
        self.node.chain.add(mined.header.clone(), vec![super::node::payment_in(&mined.header)]);
        self.node.follow();
        self.follow();
        self.node.turn();
    }

    pub(super) fn play_all(&mut self, rounds: &[Mined]) {
        rounds.iter().for_each(|mined| self.play(mined));
    }

    pub(super) fn shares_on(&self, block: BlockId) -> u64 {
        self.node.engine().read(|state, _| state.reports.evidence.merged_on(block).all.headers)
    }

    pub(super) fn refusals(&self) -> Vec<&'static str> {
        self.node.engine().read(|state, _| state.merged.refusals.keys().copied().collect())
    }
}

/// Mines a block of `chain` whose Bitcoin header is `like` another.
pub(super) fn extend(
    chain: &mut RootstockChain,
    like: &Header,
    difficulty: u64,
    random: &mut Random,
) -> RootstockBlock {
    let job = chain.template(MinerAddress::from_bytes(random.random()), difficulty, like.time());
    let mut attempt = || {
        let (header, proof) = commit(&job, like, random);
        chain.submit(&job, &header, &proof)
    };
    std::iter::repeat_with(&mut attempt).flatten().next().unwrap()
}
