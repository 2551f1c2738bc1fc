//! A run of linked blocks, with the stale ones beside it.

use std::collections::{BTreeMap, HashMap};
use std::sync::OnceLock;

use hashbeat_verifier::{BlockId, Chain, ChainView, Header, UnixTime, Work};

use crate::risk::{Forks, SideBlock};

/// What the estimators need of a block.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Block {
    pub(crate) id: BlockId,
    pub(crate) timestamp: UnixTime,
    /// When it arrived, where that is known, and otherwise its timestamp.
    pub(crate) time: UnixTime,
    pub(crate) work: f64,
    /// Its hash over its target.
    pub(crate) luck: f64,
    /// An index into [`Blocks::miners`].
    pub(crate) miner: Option<u32>,
}

impl Block {
    pub(crate) fn new(header: &Header) -> Self {
        let work = header.target().work().to_hashes();
        let luck = header.hash().to_fraction() * work;
        Self {
            id: header.id(),
            timestamp: header.time(),
            time: header.time(),
            work,
            luck,
            miner: None,
        }
    }

    /// Returns its hash.
    pub fn id(&self) -> BlockId {
        self.id
    }

    /// Returns when it arrived, or its timestamp where that is not known.
    pub fn time(&self) -> UnixTime {
        self.time
    }

    /// Returns what its target is worth.
    pub fn work(&self) -> Work {
        Work::from_hashes(self.work)
    }
}

/// A block off the best chain.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stale {
    pub(crate) block: Block,
    pub(crate) parent: BlockId,
    /// The index of the last block of the best chain that it descends from.
    pub(crate) fork: usize,
}

/// A run of blocks whose links and proofs of work have been checked.
#[derive(Debug, Clone)]
pub struct Blocks {
    chain: Chain,
    /// Oldest first.
    pub(crate) best: Vec<Block>,
    pub(crate) first_height: Option<u64>,
    /// When each of `best` reached a live node, where that was seen. Files have none.
    pub(crate) arrivals: Vec<Option<UnixTime>>,
    /// By the index in `best` of their height, which may be past its end.
    stale: HashMap<usize, Vec<Stale>>,
    /// The most blocks that a side branch has.
    longest_branch: usize,
    /// For each stale block, its fork, and how many blocks past that it is.
    stale_index: HashMap<BlockId, (usize, u32)>,
    /// By the index of their height. It also has branches that are no longer valid.
    side: BTreeMap<usize, Vec<SideBlock>>,
    /// Whether its difficulty says nothing of its hash rate.
    pub(crate) is_test_network: bool,
    pub(crate) miners: Vec<String>,
    /// Whole headers, on chains that need the parent's to know the right target.
    pub(crate) headers: HashMap<BlockId, Header>,
    index: OnceLock<HashMap<BlockId, usize>>,
}

impl Blocks {
    pub(crate) fn new(chain: Chain, best: Vec<Block>) -> Self {
        Self {
            chain,
            best,
            first_height: None,
            arrivals: Vec::new(),
            stale: HashMap::new(),
            longest_branch: 0,
            stale_index: HashMap::new(),
            side: BTreeMap::new(),
            is_test_network: false,
            miners: Vec::new(),
            headers: HashMap::new(),
            index: OnceLock::new(),
        }
    }

    /// Returns the best chain from its second block on. Nothing that goes by position is kept.
    pub(crate) fn without_first(mut self) -> Self {
        self.best.remove(0);
        Self { first_height: self.height(1), ..Self::new(self.chain, self.best) }
    }

    /// Returns the chain that they are of.
    pub fn chain(&self) -> Chain {
        self.chain
    }

    /// Returns the best chain, oldest first.
    pub fn best(&self) -> &[Block] {
        &self.best
    }

    /// Returns how many stale blocks or ommers there are beside it.
    pub fn stale_count(&self) -> usize {
        self.stale_index.len()
    }

    /// Returns the height of the block at `index` in the best chain, if heights are known.
    pub fn height(&self, index: usize) -> Option<u64> {
        self.first_height.map(|first| first.saturating_add(index as u64))
    }

    /// Says what the height of the first block is. Raw headers do not tell.
    pub fn set_first_height(&mut self, height: u64) {
        self.first_height = Some(height);
    }

    /// Returns where a block is in the best chain.
    pub fn position(&self, id: BlockId) -> Option<usize> {
        let build =
            || self.best.iter().enumerate().map(|(index, block)| (block.id, index)).collect();
        self.index.get_or_init(build).get(&id).copied()
    }

    /// Forgets the stale blocks and ommers.
    pub fn clear_stale(&mut self) {
        self.stale.clear();
        self.stale_index.clear();
        self.side.clear();
    }

    /// Names the miner of the block at `index` in the best chain.
    pub(crate) fn set_miner(&mut self, index: usize, name: &str) {
        let miner = self.miner_index(name);
        if let Some(block) = self.best.get_mut(index) {
            block.miner = Some(miner);
        }
    }

    pub(crate) fn miner_index(&mut self, name: &str) -> u32 {
        let known = self.miners.iter().position(|known| known.eq_ignore_ascii_case(name));
        known.unwrap_or_else(|| {
            self.miners.push(name.to_owned());
            self.miners.len() - 1
        }) as u32
    }

    /// Adds a stale block, unless it is known or its parent is not. Returns whether it was added.
    pub(crate) fn add_stale(&mut self, block: Block, parent: BlockId) -> bool {
        let place = self.place(parent).filter(|_| self.place(block.id).is_none());
        place
            .inspect(|(fork, before)| self.add_branch_block(block, parent, *fork, before + 1))
            .is_some()
    }

    /// Adds a block that is `length` past its `fork`. A branch that left the chain before the first
    /// block is taken to fork there.
    pub(crate) fn add_branch_block(
        &mut self,
        block: Block,
        parent: BlockId,
        fork: usize,
        length: u32,
    ) {
        self.stale.entry(fork + length as usize).or_default().push(Stale { block, parent, fork });
        self.stale_index.insert(block.id, (fork, length));
        self.longest_branch = self.longest_branch.max(length as usize);
        self.note_side_block(SideBlock { fork, length, work: block.work });
    }

    /// Notes a block that counts as a fork, and for nothing else.
    pub(crate) fn note_side_block(&mut self, block: SideBlock) {
        self.side.entry(block.fork + block.length as usize).or_default().push(block);
    }

    /// Returns the forks of the last blocks up to an index. Ethereum's ommers are no forks.
    pub(crate) fn forks(&self, last: usize) -> Forks {
        let first = (last + 1).saturating_sub(Forks::WINDOW);
        let end = if last + 1 == self.best.len() { usize::MAX } else { last };
        let side = self.side.range(first..=end).flat_map(|(_, blocks)| blocks);
        if self.chain == Chain::Ethereum || side.clone().next().is_none() {
            return Forks::default();
        }
        Forks::among(side, self.best[first..=last].iter().map(|it| it.work).fold(0.0, f64::max))
    }

    /// Returns the stale blocks at the height of an index in the best chain.
    pub(crate) fn stale_at(&self, index: usize) -> &[Stale] {
        self.stale.get(&index).map_or(&[], Vec::as_slice)
    }

    /// Returns how far past `parent` the longest branch reaches that lacks the next block.
    pub(crate) fn rival_lead(&self, parent: usize) -> u32 {
        let has_rival =
            |lead: &usize| self.stale_at(parent + lead).iter().any(|it| it.fork <= parent);
        (1..=self.longest_branch).rev().find(has_rival).unwrap_or(0) as u32
    }

    /// Returns the last best-chain block that `id` descends from, and how far past it `id` is.
    pub(crate) fn place(&self, id: BlockId) -> Option<(usize, u32)> {
        self.position(id).map(|index| (index, 0)).or_else(|| self.stale_index.get(&id).copied())
    }
}

/// For reports that are checked against a file, which need not say where retargets fall.
impl ChainView for Blocks {
    fn age(&self, block: BlockId) -> Option<u32> {
        let (fork, length) = self.place(block)?;
        Some(((self.best.len() - 1 - fork) as u32).saturating_sub(length))
    }

    fn allows_target(&self, header: &Header) -> bool {
        let parent = self.headers.get(&header.parent());
        if let Some(target) = parent.and_then(|parent| self.chain.required_target(parent, header)) {
            return header.target() == target;
        }
        // The block that did follow the parent shows the target. At the tip, it stays as it was.
        let Some((fork, length)) = self.place(header.parent()) else { return false };
        let example = self.best.get(fork + length as usize + 1).or(self.best.last());
        example.is_some_and(|block| block.work() == header.target().work())
    }
}
