//! Finds the ommers that an Ethereum header names, by the hash of their list.

use std::collections::{BTreeMap, HashMap, HashSet};

use hashbeat_verifier::{BlockId, Header};

use super::ethereum;
use crate::Blocks;

/// How far below the block that names it an ommer can be.
const DEEPEST: u64 = 6;
/// The most headers that are tried for one block. A real chain has about seven so near.
const MAX_TRIED: usize = 48;

/// Headers by their number.
struct Candidates<'a>(BTreeMap<(u64, BlockId), &'a Header>);

impl<'a> Candidates<'a> {
    fn new(headers: impl Iterator<Item = &'a Header>) -> Self {
        let keyed = |header: &'a Header| {
            Some(((ethereum::number(header.as_bytes())?, header.id()), header))
        };
        Self(headers.filter_map(keyed).collect())
    }

    /// Returns the ommers that `header` names, if all of them are here. It may name two.
    fn named_by(&self, header: &Header) -> Option<Vec<BlockId>> {
        let wanted = ethereum::ommers_hash(header.as_bytes())?;
        let number = ethereum::number(header.as_bytes())?;
        let [from, to] =
            [number.saturating_sub(DEEPEST), number].map(|at| (at, BlockId::from_bytes([0; 32])));
        let near = || self.0.range(from..to).map(|(_, header)| *header).take(MAX_TRIED);
        let pairs = near().flat_map(|first| near().map(move |second| vec![first, second]));
        let mut lists = [Vec::new()].into_iter().chain(near().map(|one| vec![one])).chain(pairs);
        let found = lists.find(|list| {
            let encoded: Vec<&[u8]> = list.iter().map(|ommer| ommer.as_bytes()).collect();
            ethereum::keccak(&ethereum::to_list(&encoded)) == wanted
        });
        Some(found?.into_iter().map(Header::id).collect())
    }
}

/// Returns those of `headers` that another names as its ommer, and that none builds on.
pub(super) fn among(headers: &HashMap<BlockId, Header>) -> HashSet<BlockId> {
    let parents: HashSet<BlockId> = headers.values().map(Header::parent).collect();
    let childless = Candidates::new(headers.values().filter(|one| !parents.contains(&one.id())));
    headers.values().filter_map(|header| childless.named_by(header)).flatten().collect()
}

/// Returns how many of the blocks name ommers whose headers were not read.
///
/// Their work is not counted, so rates read low. It is 0 on any chain but Ethereum. The first two
/// blocks are passed over, since their ommers fork before any window starts.
pub fn missing_ommers(blocks: &Blocks) -> usize {
    let off_chain = blocks.headers.values().filter(|one| blocks.position(one.id()).is_none());
    let candidates = Candidates::new(off_chain);
    let on_chain = blocks.best.iter().skip(2).filter_map(|block| blocks.headers.get(&block.id));
    on_chain.filter(|header| candidates.named_by(header).is_none()).count()
}
