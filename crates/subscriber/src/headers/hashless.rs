//! Settles how to read a row that does not state its own hash.
//!
//! Its child states that hash. A row without a child has only its proof of work, and the way in
//! which the other rows are spelt.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use hashbeat_verifier::{BlockId, Chain};

use super::draft::Spellings;
use super::record::Sink;
use super::row::{NO_PARENT, Row};
use super::values::Spelling;
use super::{InputError, Problem};

#[derive(Debug, Default)]
pub(super) struct Hashless {
    /// Every hash that a row names as its parent.
    pub(super) parents: Vec<BlockId>,
    /// How many settled rows have each field in each spelling.
    votes: HashMap<(usize, Spelling), u64>,
    waiting: Vec<Row>,
    /// About how many bytes those take.
    pub(super) size: usize,
}

impl Hashless {
    pub(super) fn take(&mut self, row: Row, sink: Sink<'_>) -> Result<(), InputError> {
        if let Some(parent) = row.parent.filter(|_| row.draft.readings().len() == 1) {
            self.vote(row.draft.spellings(0));
            return row.send(row.draft.header(0, parent), sink);
        }
        self.size += row.size();
        self.waiting.push(row);
        Ok(())
    }

    pub(super) fn finish(mut self, chain: Chain, sink: Sink<'_>) -> Result<(), InputError> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        let named: HashSet<BlockId> = self.parents.drain(..).chain([chain.genesis()]).collect();
        let mut childless = Vec::new();
        for row in std::mem::take(&mut self.waiting) {
            let found = row.draft.find(row.parent.unwrap_or(NO_PARENT), |id| named.contains(&id));
            if let Some((reading, header)) = found {
                self.vote(row.draft.spellings(reading));
                row.send(header, sink)?;
            } else if let Some(parent) = row.parent {
                childless.push((row, parent));
            } else {
                let cause = "the row gives neither its hash nor its parent's; one is needed";
                return Err(Problem::Field(cause.into()).at(row.place));
            }
        }
        childless.into_iter().try_for_each(|(row, parent)| {
            row.send(self.by_work(&row, parent, chain).map_err(|it| it.at(row.place))?, sink)
        })
    }

    fn vote(&mut self, spellings: Spellings) {
        for key in spellings.into_iter().enumerate().filter(|(_, how)| *how != Spelling::Plain) {
            *self.votes.entry(key).or_default() += 1;
        }
    }

    /// Returns the reading that is a block. On an easy target several may be.
    fn by_work(&self, row: &Row, parent: BlockId, chain: Chain) -> Result<Vec<u8>, Problem> {
        let votes = |reading: &usize| -> u64 {
            let spellings = row.draft.spellings(*reading).into_iter().enumerate();
            spellings.filter_map(|key| self.votes.get(&key)).sum()
        };
        let block = |reading: &usize| {
            let header = row.draft.header(*reading, parent);
            let read = chain.read(&[&header[..], &row.proof].concat()).ok()?;
            read.is_block().then(|| (header, read.time()))
        };
        let mut readings: Vec<usize> = row.draft.readings().collect();
        readings.sort_by_cached_key(|reading| Reverse(votes(reading)));
        for equals in readings.chunk_by(|a, b| votes(a) == votes(b)) {
            let mut blocks = equals.iter().filter_map(block);
            let Some((header, time)) = blocks.next() else { continue };
            if blocks.any(|(_, other)| other != time) {
                let cause = "the row's time can be read in several ways, and nothing settles \
                             which; add a `hash` column, or give seconds since 1970";
                return Err(Problem::Field(cause.into()));
            }
            return Ok(header);
        }
        // It fails its check, which says why.
        Ok(row.draft.header(readings[0], parent))
    }
}
