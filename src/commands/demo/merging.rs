//! The demo's Rootstock: the pools that merge-mine it, and the endpoint that serves it.

use hashbeat_subscriber::stand_in::{RootstockChain, Rskj, Template};
use hashbeat_verifier::{CoinbaseProof, Header, MinerAddress, UnixTime};

use super::plan::MERGING_POOLS;

/// The shares in a block's work. With these pools that gives about 40 a block, as on Bitcoin.
const SHARES_A_BLOCK: f64 = 64.0;

pub(super) fn address(pool: usize) -> MinerAddress {
    MinerAddress::from_bytes([pool as u8 + 1; 20])
}

pub(super) struct MergeMining {
    chain: RootstockChain,
    node: Rskj,
    difficulty: u64,
}

impl MergeMining {
    pub(super) fn new(node: Rskj, block_work: f64) -> Self {
        let difficulty = (block_work / SHARES_A_BLOCK).ceil() as u64;
        Self { chain: RootstockChain::default(), node, difficulty }
    }

    /// Returns what a pool's next job commits to, if it merge-mines.
    pub(super) fn template(&self, pool: usize) -> Option<Template> {
        (pool < MERGING_POOLS)
            .then(|| self.chain.template(address(pool), self.difficulty, UnixTime::now()))
    }

    /// Publishes a header that meets Rootstock's difficulty, and tells whether it did.
    pub(super) fn submit(
        &mut self,
        job: &Template,
        header: &Header,
        proof: &CoinbaseProof,
    ) -> bool {
        let is_share = header.hash().to_fraction() * self.difficulty as f64 <= 1.0;
        if is_share && let Some(block) = self.chain.submit(job, header, proof) {
            self.node.connect(block);
        }
        is_share
    }
}
