//! A Rootstock chain that is really merge-mined on a test's Bitcoin blocks.

use std::time::Duration;

use hashbeat_subscriber::stand_in::{RootstockBlock, RootstockChain, Rskj, Template};
use hashbeat_verifier::{Chain, CoinbaseProof, Header, MinerAddress, UnixTime, merkle_root};

/// Mines `shares` on each Bitcoin block, 15 s apart. Every third is an uncle.
pub(crate) fn merge_mine(bitcoin: &[Header], shares: u32, difficulty: u64) -> Vec<RootstockBlock> {
    let shares = bitcoin.iter().flat_map(|parent| {
        (0..shares).map(move |index| Share {
            parent,
            index,
            time: parent.time() + index * Duration::from_secs(15),
            miner: 1 + index as u8 % 2,
        })
    });
    merge_mine_each(shares, difficulty)
}

pub(crate) struct Share<'a> {
    pub(crate) parent: &'a Header,
    /// Its place among those on that Bitcoin block.
    pub(crate) index: u32,
    pub(crate) time: UnixTime,
    /// Each byte of its miner's address.
    pub(crate) miner: u8,
}

pub(crate) fn merge_mine_each<'a>(
    shares: impl IntoIterator<Item = Share<'a>>,
    difficulty: u64,
) -> Vec<RootstockBlock> {
    let mut miners = MergeMiners::default();
    shares.into_iter().filter_map(|share| miners.mine(share, difficulty)).collect()
}

#[derive(Default)]
pub(crate) struct MergeMiners {
    chain: RootstockChain,
    job: Option<Template>,
}

impl MergeMiners {
    /// Returns the share as a block, unless it is an uncle for a later block to list.
    pub(crate) fn mine(&mut self, share: Share<'_>, difficulty: u64) -> Option<RootstockBlock> {
        let Share { parent, index, time, miner } = share;
        let miner = MinerAddress::from_bytes([miner; 20]);
        let stale = self.job.take().filter(|_| index % 3 == 2);
        let job = stale.unwrap_or_else(|| self.chain.template(miner, difficulty, time));
        let job = self.job.insert(job);
        let coinbase = [vec![index as u8; 70], job.commitment(), vec![0; 4]].concat();
        let proof = CoinbaseProof { coinbase, branch: vec![*parent.id().as_bytes()] };
        let mut bytes = parent.as_bytes().to_vec();
        bytes[4..36].copy_from_slice(&parent.id().to_le_bytes());
        bytes[36..68].copy_from_slice(&merkle_root(&proof.coinbase, &proof.branch));
        let hashes = (0_u32..).map(|nonce| {
            bytes[76..].copy_from_slice(&nonce.to_le_bytes());
            Chain::Bitcoin.read(&bytes).unwrap()
        });
        let is_share = |header: &Header| header.hash().to_fraction() * (difficulty as f64) < 1.0;
        self.chain.submit(job, &{ hashes }.find(is_share).unwrap(), &proof)
    }
}

pub(crate) fn endpoint(blocks: &[RootstockBlock]) -> Rskj {
    let node = Rskj::default();
    blocks.iter().for_each(|block| node.connect(block.clone()));
    node
}
