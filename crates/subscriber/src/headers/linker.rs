//! Puts checked headers in chain order, whatever order they came in.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use hashbeat_verifier::{BlockId, Chain, Header, UnixTime};

use super::{InputError, Place, Problem, ommers};
use crate::{Block, Blocks};

/// A run of headers, and what was passed over to get it.
#[derive(Debug)]
pub struct Loaded {
    /// The blocks.
    pub blocks: Blocks,
    /// How many headers were left out because a zero-filled gap comes after them.
    pub before_gap: usize,
    /// How many of the oldest rows were left out. They name no parent, and no other row is their
    /// parent, so their fields cannot be checked against their hash.
    pub without_parent: usize,
}

/// A header with valid proof of work.
#[derive(Debug)]
pub(super) struct Checked {
    pub(super) place: Place,
    pub(super) block: Block,
    pub(super) parent: BlockId,
    pub(super) height: Option<u64>,
    pub(super) is_ommer: bool,
    /// The header itself, on chains that need it to judge a child's target.
    pub(super) whole: Option<Box<Header>>,
}

/// A block that may be off the best chain, and its parent.
type SideBlock = (Block, BlockId);

/// The first of a run of headers that each build on the one before.
#[derive(Debug, Clone, Copy)]
struct RunStart {
    index: usize,
    parent: BlockId,
    place: Place,
    /// Whether zeros were passed over just before it.
    follows_zeros: bool,
}

#[derive(Debug, Default)]
pub(super) struct Linker {
    blocks: Vec<Block>,
    /// A clean file has only one, which keeps the usual case fast.
    runs: Vec<RunStart>,
    last_place: u32,
    /// Each height that the input gives.
    heights: Vec<(BlockId, u64, Place)>,
    ommers: Vec<SideBlock>,
    headers: HashMap<BlockId, Header>,
}

impl Linker {
    pub(super) fn push(&mut self, checked: Checked) {
        let Checked { place, block, parent, height, is_ommer, whole } = checked;
        self.headers.extend(whole.map(|header| (block.id, *header)));
        let follows_zeros = matches!(place, Place::Raw(number) if number != self.last_place + 1);
        self.last_place = place.number();
        let last = self.blocks.last().map(|last| last.id);
        if is_ommer {
            self.ommers.push((block, parent));
        } else if last != Some(block.id) {
            if last != Some(parent) {
                self.runs.push(RunStart { index: self.blocks.len(), parent, place, follows_zeros });
            }
            self.blocks.push(block);
            self.heights.extend(height.map(|height| (block.id, height, place)));
        }
    }

    pub(super) fn finish(mut self, chain: Chain, is_raw: bool) -> Result<Loaded, InputError> {
        let before_gap = if is_raw { self.drop_before_zeros() } else { 0 };
        let (root, best, mut stale) = match self.runs[..] {
            [] => return Err(InputError::NoHeaders),
            [only] => (only, self.blocks, Vec::new()),
            _ => self.sort()?,
        };
        let is_genesis = root.parent == BlockId::from_bytes([0; 32]);
        let mut blocks = Blocks::new(chain, best);
        blocks.first_height = first_height(&blocks, &self.heights)?.or(is_genesis.then_some(0));
        // Ethereum's first block is dated 1970.
        if blocks.best.len() > 1 && blocks.best[0].timestamp == UnixTime::default() {
            blocks = blocks.without_first();
        }
        blocks.headers = self.headers;
        stale.append(&mut self.ommers);
        attach(&mut blocks, stale);
        Ok(Loaded { blocks, before_gap, without_parent: 0 })
    }

    /// Keeps what follows the last gap of an Electrum file, where a header's place is its height.
    fn drop_before_zeros(&mut self) -> usize {
        let Some(last) = self.runs.iter().rposition(|run| run.follows_zeros) else { return 0 };
        let dropped = self.runs[last].index;
        self.runs.drain(..last);
        self.blocks.drain(..dropped);
        for run in &mut self.runs {
            run.index -= dropped;
        }
        let place = self.runs[0].place;
        self.heights.push((self.blocks[0].id, u64::from(place.number()) - 1, place));
        dropped
    }

    /// Returns the root, the chain with the most work, and the other blocks with their parents.
    fn sort(&self) -> Result<(RunStart, Vec<Block>, Vec<SideBlock>), InputError> {
        let mut parents: Vec<BlockId> = self.blocks.iter().map(|block| block.id).collect();
        parents.rotate_right(1);
        for run in &self.runs {
            parents[run.index] = run.parent;
        }
        let index: HashMap<BlockId, usize> =
            self.blocks.iter().enumerate().rev().map(|(at, block)| (block.id, at)).collect();

        let is_root = |run: &&RunStart| {
            !index.contains_key(&run.parent) && index[&self.blocks[run.index].id] == run.index
        };
        let mut roots: Vec<&RunStart> = self.runs.iter().filter(is_root).collect();
        // The first blocks may name ommers that fork from still earlier ones.
        let ommers = if roots.len() > 1 { ommers::among(&self.headers) } else { HashSet::new() };
        roots.retain(|run| !ommers.contains(&self.blocks[run.index].id));
        roots.sort_by_key(|run| self.blocks[run.index].timestamp);
        let root = **roots.first().ok_or(InputError::NoHeaders)?;
        if let Some(orphan) = roots.iter().find(|other| other.parent != root.parent) {
            return Err(Problem::Gap(orphan.parent).at(orphan.place));
        }

        // The work from the root to each block, filled in along each path back to a known one.
        let mut totals: Vec<Option<f64>> = vec![None; self.blocks.len()];
        let ancestors =
            |from: usize| std::iter::successors(Some(from), |at| index.get(&parents[*at]).copied());
        for start in 0..self.blocks.len() {
            let path: Vec<usize> =
                ancestors(start).take_while(|at| totals[*at].is_none()).collect();
            for at in path.into_iter().rev() {
                let before = index.get(&parents[at]).and_then(|parent| totals[*parent]);
                totals[at] = Some(before.unwrap_or(0.0) + self.blocks[at].work);
            }
        }
        // Of tips with equal work the earliest wins, wherever it stands in the input.
        let total = |at: &usize| totals[*at].unwrap_or(0.0);
        let age = |at: &usize| Reverse((self.blocks[*at].timestamp, self.blocks[*at].id));
        let tips = (0..self.blocks.len()).filter(|at| !ommers.contains(&self.blocks[*at].id));
        let tip = tips.max_by(|a, b| total(a).total_cmp(&total(b)).then(age(a).cmp(&age(b))));
        let mut best: Vec<Block> = ancestors(tip.unwrap_or(0)).map(|at| self.blocks[at]).collect();
        best.reverse();
        let on_best: HashSet<BlockId> = best.iter().map(|block| block.id).collect();
        let others = self.blocks.iter().copied().zip(parents.iter().copied());
        Ok((root, best, others.filter(|(block, _)| !on_best.contains(&block.id)).collect()))
    }
}

/// Returns the height of the first block by most of the `given` heights, if the rest agree.
fn first_height(
    blocks: &Blocks,
    given: &[(BlockId, u64, Place)],
) -> Result<Option<u64>, InputError> {
    let placed = || {
        given
            .iter()
            .filter_map(|(id, height, place)| Some((blocks.position(*id)? as u64, *height, *place)))
    };
    let mut firsts: Vec<u64> =
        placed().map(|(index, height, _)| height.saturating_sub(index)).collect();
    firsts.sort_unstable();
    let Some(&first) = firsts.get(firsts.len() / 2) else { return Ok(None) };
    for (index, given, place) in placed() {
        let linked = first.saturating_add(index);
        if given != linked {
            return Err(Problem::Height { given, linked }.at(place));
        }
    }
    Ok(Some(first))
}

/// Adds those of the stale blocks, each given with its parent, that descend from `blocks`.
pub(super) fn attach(blocks: &mut Blocks, stale: Vec<SideBlock>) -> usize {
    let mut children: HashMap<BlockId, Vec<Block>> = HashMap::new();
    for (block, parent) in &stale {
        children.entry(*parent).or_default().push(*block);
    }
    let mut ready: Vec<BlockId> =
        stale.iter().map(|(_, parent)| *parent).filter(|id| blocks.place(*id).is_some()).collect();
    let before = blocks.stale_count();
    while let Some(parent) = ready.pop() {
        for block in children.remove(&parent).unwrap_or_default() {
            blocks.add_stale(block, parent);
            ready.push(block.id);
        }
    }
    blocks.stale_count() - before
}
