//! The recent headers of the best chain and its side branches.

use std::collections::HashMap;

use bitcoin::Transaction;
use hashbeat_verifier::{BlockId, Chain, ChainParams, ChainView, Header, UnixTime};
use serde::{Deserialize, Serialize};

use crate::risk::{Forks, SideBlock, Timing};
use crate::{Attribution, Block, Blocks, PoolList};

/// Tells whether a block came so long after its timestamp that it was held up on its way here.
pub(crate) fn is_late(header: &Header, arrival: UnixTime) -> bool {
    Timing::new(header.time(), Some(arrival)).is_late()
}

/// What a block's coinbase says.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Coinbase {
    pub(crate) pool: Option<(String, Attribution)>,
    /// The readable part of its input script.
    pub(crate) tag: String,
}

impl Coinbase {
    pub(crate) fn read(bytes: &[u8], pools: &PoolList) -> Self {
        let transaction = bitcoin::consensus::deserialize::<Transaction>(bytes).ok();
        let input = transaction.as_ref().and_then(|transaction| transaction.input.first());
        let script = input.map_or(&[][..], |input| input.script_sig.as_bytes());
        let runs = script.split(|byte| !(b' '..=b'~').contains(byte));
        let words: Vec<_> =
            runs.filter(|run| run.len() >= 4).map(String::from_utf8_lossy).collect();
        let pool = pools.attribute(bytes).map(|(name, how)| (name.to_owned(), how));
        Self { pool, tag: words.join(" ") }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct HeaderEntry {
    pub(crate) header: Header,
    pub(crate) height: u64,
    pub(crate) arrival: Option<UnixTime>,
    pub(crate) coinbase: Option<Coinbase>,
}

#[derive(Debug)]
pub(crate) struct HeaderTree {
    pub(crate) params: ChainParams,
    entries: HashMap<BlockId, HeaderEntry>,
    /// The best chain, oldest first.
    best: Vec<BlockId>,
    /// The tips of the side branches that are not known to be invalid.
    side_tips: Vec<BlockId>,
}

impl HeaderTree {
    pub(crate) fn new(params: ChainParams) -> Self {
        Self { params, entries: HashMap::new(), best: Vec::new(), side_tips: Vec::new() }
    }

    pub(crate) fn insert(&mut self, entry: HeaderEntry) {
        self.entries.insert(entry.header.id(), entry);
    }

    pub(crate) fn get(&self, id: BlockId) -> Option<&HeaderEntry> {
        self.entries.get(&id)
    }

    pub(crate) fn tip(&self) -> Option<&HeaderEntry> {
        self.get(*self.best.last()?)
    }

    pub(crate) fn first_height(&self) -> u64 {
        self.best.first().and_then(|id| self.get(*id)).map_or(0, |entry| entry.height)
    }

    pub(crate) fn best(&self) -> &[BlockId] {
        &self.best
    }

    pub(crate) fn side_tips(&self) -> &[BlockId] {
        &self.side_tips
    }

    pub(crate) fn is_best(&self, id: BlockId) -> bool {
        let index = self.get(id).and_then(|entry| entry.height.checked_sub(self.first_height()));
        index.and_then(|index| self.best.get(index as usize)) == Some(&id)
    }

    /// Returns a block and then its ancestors, as far as they are known.
    pub(crate) fn ancestry(&self, id: BlockId) -> impl Iterator<Item = &HeaderEntry> + Clone {
        std::iter::successors(self.get(id), |entry| self.get(entry.header.parent()))
    }

    /// Returns the best chain, newest first.
    pub(crate) fn newest(&self) -> impl Iterator<Item = &HeaderEntry> {
        self.best.iter().rev().filter_map(|id| self.get(*id))
    }

    /// Returns the blocks of a side branch, newest first.
    pub(crate) fn branch(&self, tip: BlockId) -> impl Iterator<Item = &HeaderEntry> {
        self.ancestry(tip).take_while(|entry| !self.is_best(entry.header.id()))
    }

    /// Sets the tips, and forgets all that is more than `kept` blocks old.
    pub(crate) fn set_tips(&mut self, tip: BlockId, side_tips: Vec<BlockId>, kept: u64) {
        let oldest = self.get(tip).map_or(0, |entry| entry.height.saturating_sub(kept));
        self.entries.retain(|_, entry| entry.height >= oldest);
        self.best = self.ancestry(tip).map(|entry| entry.header.id()).collect();
        self.best.reverse();
        self.side_tips = side_tips;
    }

    /// Returns the blocks as the estimators need them.
    pub(crate) fn to_blocks(&self) -> Blocks {
        let mut blocks = Blocks::new(Chain::Bitcoin, Vec::new());
        let convert = |entry: &HeaderEntry, blocks: &mut Blocks| {
            let pool = entry.coinbase.as_ref().and_then(|coinbase| coinbase.pool.as_ref());
            // Otherwise a node that catches up in a burst would make the chain look fast.
            let arrival = entry.arrival.filter(|arrival| !is_late(&entry.header, *arrival));
            Block {
                time: arrival.unwrap_or(entry.header.time()),
                miner: pool.map(|(name, _)| blocks.miner_index(name)),
                ..Block::new(&entry.header)
            }
        };
        blocks.best =
            self.best.iter().filter_map(|id| Some(convert(self.get(*id)?, &mut blocks))).collect();
        blocks.arrivals = self.best.iter().map(|id| self.get(*id)?.arrival).collect();
        blocks.first_height = Some(self.first_height());
        blocks.is_test_network = self.params.is_test_network();
        for tip in &self.side_tips {
            for entry in self.branch(*tip).collect::<Vec<_>>().into_iter().rev() {
                let block = convert(entry, &mut blocks);
                let (parent, index) =
                    (entry.header.parent(), entry.height.saturating_sub(self.first_height()));
                if !blocks.add_stale(block, parent) && blocks.place(block.id).is_none() && index > 0
                {
                    blocks.add_branch_block(block, parent, 0, index as u32);
                }
            }
        }
        // A branch that was the best, and has since been found invalid, is no rival but still a fork.
        let oldest = self.tip().map_or(0, |tip| tip.height.saturating_sub(Forks::WINDOW as u64));
        for (id, entry) in self.entries.iter().filter(|(_, entry)| entry.height > oldest) {
            if blocks.place(*id).is_none() {
                let index = entry.height.saturating_sub(self.first_height()) as usize;
                let (length, work) = (self.branch(*id).count(), Block::new(&entry.header).work);
                let fork = index.saturating_sub(length);
                blocks.note_side_block(SideBlock { fork, length: length as u32, work });
            }
        }
        blocks
    }
}

impl ChainView for HeaderTree {
    fn age(&self, block: BlockId) -> Option<u32> {
        let age = self.tip()?.height.saturating_sub(self.get(block)?.height);
        Some(age.try_into().unwrap_or(u32::MAX))
    }

    fn allows_target(&self, header: &Header) -> bool {
        self.params.allows_target(self.ancestry(header.parent()).map(step), header)
    }
}

fn step(entry: &HeaderEntry) -> (u64, &Header) {
    (entry.height, &entry.header)
}

#[cfg(test)]
mod tests {
    use bitcoin::Network;

    use super::*;

    const RETARGET: u64 = 2016;

    #[test]
    #[ignore = "needs HASHBEAT_SHARED"]
    fn each_real_header_has_the_required_target_and_no_other() {
        let shared = std::env::var("HASHBEAT_SHARED").unwrap();
        for (network, file, first_height, retargets) in [
            (Network::Bitcoin, "mainnet-822528-830592", 822_528, 4),
            (Network::Testnet, "testnet3-1-5000", 1, 1),
            (Network::Testnet4, "testnet4-40310-42346", 40_310, 1),
            (Network::Signet, "signet-0-2015", 0, 0),
        ] {
            let bytes = std::fs::read(format!("{shared}/data/bitcoin/{file}.bin")).unwrap();
            let mut tree = HeaderTree::new(ChainParams::of_bitcoin(network));
            let mut crossed = 0;
            let first_period = u64::div_ceil(first_height, RETARGET) * RETARGET;
            for (bytes, height) in bytes.chunks(80).zip(first_height..) {
                let header = Chain::Bitcoin.read(bytes).unwrap();
                if height > first_period {
                    assert!(tree.allows_target(&header), "{file} at {height}");
                    let mut altered = bytes.to_vec();
                    altered[72] ^= 1;
                    assert!(
                        !tree.allows_target(&Chain::Bitcoin.read(&altered).unwrap()),
                        "{file} at {height}"
                    );
                    crossed += u32::from(height.is_multiple_of(RETARGET));
                }
                tree.insert(HeaderEntry { header, height, arrival: None, coinbase: None });
            }
            assert_eq!(crossed, retargets, "{file}");
        }
    }
}
