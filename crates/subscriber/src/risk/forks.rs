//! The side branches of the last blocks, which may be signs of an attack.

use std::collections::BTreeSet;

use crate::window::FULL_BLOCK;

/// A block off the best chain, whether or not it could still win.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SideBlock {
    /// The index of the last block of the best chain that it descends from.
    pub(crate) fork: usize,
    /// How many blocks past that it is.
    pub(crate) length: u32,
    pub(crate) work: f64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Forks {
    /// How many blocks of the best chain have a side branch on them.
    pub(crate) count: usize,
    /// The blocks of the longest.
    pub(crate) deepest: u32,
}

impl Forks {
    /// How many of the last blocks are looked at.
    pub(crate) const WINDOW: usize = 100;

    /// Counts some `side` blocks, on a chain whose blocks have the `usual` work.
    pub(crate) fn among<'a>(side: impl Iterator<Item = &'a SideBlock> + Clone, usual: f64) -> Self {
        let real = side.filter(|block| block.work >= FULL_BLOCK * usual);
        Self {
            count: BTreeSet::from_iter(real.clone().map(|block| block.fork)).len(),
            deepest: real.map(|block| block.length).max().unwrap_or(0),
        }
    }

    /// Tells whether somebody is mining selfishly. Bitcoin has about 0.14 forks in 100 blocks.
    pub(crate) fn are_many(self) -> bool {
        self.count >= 5
    }

    pub(crate) fn is_one_deep(self) -> bool {
        self.deepest >= 3
    }
}
