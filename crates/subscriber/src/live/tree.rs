//! The recent headers of the best chain and its side branches, under Bitcoin's difficulty rules.

use std::collections::HashMap;
use std::time::Duration;

use bitcoin::params::Params;
use bitcoin::{CompactTarget, Network, Transaction};
use hashbeat_verifier::{BlockId, Chain, ChainView, Header, Target, UnixTime};
use serde::{Deserialize, Serialize};

use crate::{Attribution, Block, Blocks, PoolList};

const RETARGET: u64 = 2016;
const LATEST_ARRIVAL: Duration = Duration::from_secs(300);

/// Tells whether a block came so long after its timestamp that it was held up on its way here.
pub(super) fn is_late(header: &Header, arrival: UnixTime) -> bool {
    arrival.since(header.time()) > LATEST_ARRIVAL
}

/// What a block's coinbase says.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Coinbase {
    pub(super) pool: Option<(String, Attribution)>,
    /// The readable part of its input script.
    pub(super) tag: String,
}

impl Coinbase {
    pub(super) fn read(bytes: &[u8], pools: &PoolList) -> Self {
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
pub(super) struct Entry {
    pub(super) header: Header,
    pub(super) height: u64,
    pub(super) arrival: Option<UnixTime>,
    pub(super) coinbase: Option<Coinbase>,
}

#[derive(Debug)]
pub(super) struct Tree {
    network: Network,
    entries: HashMap<BlockId, Entry>,
    /// The best chain, oldest first.
    best: Vec<BlockId>,
    /// The tips of the side branches that are not known to be invalid.
    side_tips: Vec<BlockId>,
}

impl Tree {
    pub(super) fn new(network: Network) -> Self {
        Self { network, entries: HashMap::new(), best: Vec::new(), side_tips: Vec::new() }
    }

    pub(super) fn insert(&mut self, entry: Entry) {
        self.entries.insert(entry.header.id(), entry);
    }

    pub(super) fn get(&self, id: BlockId) -> Option<&Entry> {
        self.entries.get(&id)
    }

    pub(super) fn tip(&self) -> Option<&Entry> {
        self.get(*self.best.last()?)
    }

    pub(super) fn first_height(&self) -> u64 {
        self.best.first().and_then(|id| self.get(*id)).map_or(0, |entry| entry.height)
    }

    pub(super) fn best(&self) -> &[BlockId] {
        &self.best
    }

    pub(super) fn side_tips(&self) -> &[BlockId] {
        &self.side_tips
    }

    pub(super) fn is_best(&self, id: BlockId) -> bool {
        let index = self.get(id).and_then(|entry| entry.height.checked_sub(self.first_height()));
        index.and_then(|index| self.best.get(index as usize)) == Some(&id)
    }

    /// Returns a block and then its ancestors, as far as they are known.
    pub(super) fn ancestry(&self, id: BlockId) -> impl Iterator<Item = &Entry> {
        std::iter::successors(self.get(id), |entry| self.get(entry.header.parent()))
    }

    /// Returns the blocks of a side branch, newest first.
    pub(super) fn branch(&self, tip: BlockId) -> impl Iterator<Item = &Entry> {
        self.ancestry(tip).take_while(|entry| !self.is_best(entry.header.id()))
    }

    /// Sets the tips, and forgets all that is more than `kept` blocks old.
    pub(super) fn set_tips(&mut self, tip: BlockId, side_tips: Vec<BlockId>, kept: u64) {
        let oldest = self.get(tip).map_or(0, |entry| entry.height.saturating_sub(kept));
        self.entries.retain(|_, entry| entry.height >= oldest);
        self.best = self.ancestry(tip).map(|entry| entry.header.id()).collect();
        self.best.reverse();
        self.side_tips = side_tips;
    }

    /// Returns the blocks as the estimators need them.
    pub(super) fn to_blocks(&self) -> Blocks {
        let mut blocks = Blocks::new(Chain::Bitcoin, Vec::new());
        let convert = |entry: &Entry, blocks: &mut Blocks| {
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
        blocks.first_height = Some(self.first_height());
        for tip in &self.side_tips {
            for entry in self.branch(*tip).collect::<Vec<_>>().into_iter().rev() {
                let block = convert(entry, &mut blocks);
                blocks.add_stale(block, entry.header.parent());
            }
        }
        blocks
    }

    /// Returns the target after `parent`, leaving aside the 20-minute rule of test networks.
    fn usual_target(&self, parent: &Entry, params: &Params) -> Option<Target> {
        let bits = |entry: &Entry| {
            bitcoin::Target::from_be_bytes(*entry.header.target().as_bytes()).to_compact_lossy()
        };
        let mut ancestry = self.ancestry(parent.header.id());
        let next = if !(parent.height + 1).is_multiple_of(RETARGET) {
            let easiest = params.max_attainable_target.to_compact_lossy();
            let is_usual = |entry: &&Entry| {
                !params.allow_min_difficulty_blocks
                    || bits(entry) != easiest
                    || entry.height.is_multiple_of(RETARGET)
            };
            // Where there are no retargets, a long run at the easiest target is the usual one.
            let reach = if params.no_pow_retargeting { 1 } else { RETARGET as usize };
            bits(ancestry.take(reach).find(is_usual).unwrap_or(parent))
        } else if params.no_pow_retargeting {
            bits(parent)
        } else {
            let first = ancestry.nth(RETARGET as usize - 1)?;
            // BIP 94: on testnet4 the last block may have minimum difficulty, so the first counts.
            let from = if self.network == Network::Testnet4 { first } else { parent };
            CompactTarget::from_next_work_required(
                bits(from),
                parent.header.time().since(first.header.time()).as_secs(),
                params,
            )
        };
        Target::from_bits(next.to_consensus())
    }
}

impl ChainView for Tree {
    fn age(&self, block: BlockId) -> Option<u32> {
        let age = self.tip()?.height.saturating_sub(self.get(block)?.height);
        Some(age.try_into().unwrap_or(u32::MAX))
    }

    fn allows_target(&self, header: &Header) -> bool {
        let Some(parent) = self.get(header.parent()) else { return false };
        let params = Params::new(self.network);
        // A miner may roll the time of a usual job past the 20 minutes, so both targets pass then.
        let may_be_easiest = params.allow_min_difficulty_blocks
            && !(parent.height + 1).is_multiple_of(RETARGET)
            && header.time().since(parent.header.time()).as_secs() > 2 * params.pow_target_spacing;
        let easiest =
            Target::from_bits(params.max_attainable_target.to_compact_lossy().to_consensus());
        [self.usual_target(parent, &params), easiest.filter(|_| may_be_easiest)]
            .contains(&Some(header.target()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
            let mut tree = Tree::new(network);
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
                tree.insert(Entry { header, height, arrival: None, coinbase: None });
            }
            assert_eq!(crossed, retargets, "{file}");
        }
    }
}
