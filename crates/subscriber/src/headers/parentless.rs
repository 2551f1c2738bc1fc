//! Finds the parent of a row that names none: it is the block with which the row gives its hash.

use std::collections::HashMap;

use hashbeat_verifier::BlockId;

use super::record::Sink;
use super::row::{NO_PARENT, Row};
use super::{InputError, Problem};
use crate::Blocks;

/// How many blocks are tried at one height, and on each side of a row's time.
const REACH: usize = 256;

/// Where a row stands in the chain: its height if it gives one, and its time.
#[derive(Debug, Clone, Copy)]
struct Age(Option<u64>, u64);

impl Age {
    fn of(row: &Row) -> Self {
        Self(row.height, row.times[0])
    }

    fn is_before(self, other: Self) -> bool {
        self.0.zip(other.0).map_or(self.1 < other.1, |(own, others)| own < others)
    }
}

#[derive(Debug, Default)]
pub(super) struct Parentless {
    /// Every block that may be a parent.
    by_height: Vec<(u64, BlockId)>,
    by_time: Vec<(u64, BlockId)>,
    /// The hash in the row before.
    last: Option<BlockId>,
    /// The oldest row that needs no other for its parent.
    anchor: Option<Age>,
    waiting: Vec<Row>,
    /// About how many bytes those take.
    pub(super) size: usize,
    /// For those whose child stood beside them, the child's time.
    child_times: HashMap<BlockId, u64>,
}

impl Parentless {
    /// Notes a row that may be another's parent.
    pub(super) fn note(&mut self, row: &Row, id: BlockId) {
        self.by_height.extend(row.height.map(|height| (height, id)));
        self.by_time.extend(distinct(row.times).map(|time| (time, id)));
        if row.parent.is_some() && self.anchor.is_none_or(|age| Age::of(row).is_before(age)) {
            self.anchor = Some(Age::of(row));
        }
    }

    /// Takes a row without a parent. In a sorted file it does not wait beyond the next.
    pub(super) fn take(&mut self, row: Row, id: BlockId, sink: Sink<'_>) -> Result<(), InputError> {
        let last = self.last.replace(id).filter(|last| *last != id);
        let before = self.waiting.last().filter(|before| before.id == last);
        if let Some((child, header)) = before.and_then(|child| Some((child, child.fit(id)?))) {
            child.send(header, sink)?;
            self.size -= child.size();
            last.and_then(|last| self.child_times.remove(&last));
            self.child_times.insert(id, child.times[0]);
            self.waiting.pop();
        } else if let Some(header) = last.and_then(|last| row.fit(last)) {
            self.child_times.extend(before.and(last).map(|parent| (parent, row.times[0])));
            return row.send(header, sink);
        }
        self.size += row.size();
        self.waiting.push(row);
        Ok(())
    }

    /// Hands on the rows that wait, and returns how many blocks it left out for want of a parent.
    ///
    /// Of a chain, only the oldest can be left out. Stale blocks may build on `stale_of`.
    pub(super) fn finish(
        mut self,
        stale_of: Option<&Blocks>,
        sink: Sink<'_>,
    ) -> Result<usize, InputError> {
        let mut rows = std::mem::take(&mut self.waiting);
        if rows.is_empty() {
            return Ok(0);
        }
        self.index(stale_of);
        let has_heights = rows.iter().all(|row| row.height.is_some());
        rows.sort_by_key(|row| (row.height.filter(|_| has_heights), row.times[0]));
        let mut left_out: Vec<&Row> = Vec::new();
        for row in &rows {
            let found = self.candidates(row).find_map(|parent| Some((parent, row.fit(parent)?)));
            if let Some((parent, header)) = found {
                self.anchor = if parent == NO_PARENT { Some(Age(Some(0), 0)) } else { self.anchor };
                row.send(header, sink)?;
            } else if stale_of.is_some() || self.is_oldest(row, left_out.first().copied()) {
                left_out.push(row);
            } else {
                let rival = left_out.first().copied().filter(|_| !has_heights);
                let row = rival.map_or(row, |first| self.younger([first, row], &rows));
                return Err(self.explain(row).at(row.place));
            }
        }
        let mut ids: Vec<_> = left_out.iter().map(|row| row.id).collect();
        ids.sort_unstable();
        ids.dedup();
        let has_others = self.by_time.iter().any(|(_, id)| ids.binary_search(&Some(*id)).is_err());
        match left_out.first() {
            Some(row) if !has_others => Err(Problem::Field(ALONE.into()).at(row.place)),
            _ => Ok(ids.len()),
        }
    }

    fn index(&mut self, blocks: Option<&Blocks>) {
        for (index, block) in blocks.map_or(&[][..], Blocks::best).iter().enumerate() {
            self.by_height.extend(blocks.and_then(|all| Some((all.height(index)?, block.id))));
            self.by_time.push((block.timestamp.to_secs(), block.id));
        }
        for list in [&mut self.by_height, &mut self.by_time] {
            list.sort_unstable();
            list.dedup();
        }
    }

    fn at_height(&self, height: Option<u64>) -> impl Iterator<Item = BlockId> {
        let start = self.by_height.partition_point(|(at, _)| Some(*at) < height);
        let same = self.by_height[start..].iter().take_while(move |(at, _)| Some(*at) == height);
        same.map(|(_, id)| *id).take(REACH)
    }

    /// Returns the blocks that may be the row's parent, the likeliest first.
    fn candidates(&self, row: &Row) -> impl Iterator<Item = BlockId> {
        let starts: Vec<usize> = distinct(row.times)
            .map(|time| self.by_time.partition_point(|(at, _)| *at < time))
            .collect();
        // Timestamps need not be in order, so the parent may be on either side.
        let near = (0..REACH).flat_map(move |step| {
            let sides = starts.iter().map(|at| [at.checked_sub(step + 1), Some(at + step)]);
            sides.flatten().flatten().collect::<Vec<_>>()
        });
        let by_time = near.filter_map(|index| Some(self.by_time.get(index)?.1));
        self.at_height(parent_height(row)).chain(by_time).chain([NO_PARENT])
    }

    /// Tells whether a row's parent must be older than the input, like that of `first`.
    fn is_oldest(&self, row: &Row, first: Option<&Row>) -> bool {
        match first {
            Some(first) => {
                first.id == row.id || row.height.is_some_and(|_| row.height == first.height)
            }
            None => !self.anchor.is_some_and(|anchor| anchor.is_before(Age::of(row))),
        }
    }

    /// Of two rows without a parent, returns the one that is not the oldest. Its own time may be
    /// the field that is wrong, so this goes by their children among the waiting `rows`.
    fn younger<'a>(&self, [first, second]: [&'a Row; 2], rows: &[Row]) -> &'a Row {
        let child_time = |row: &Row| {
            let id = row.id?;
            let search = || Some(rows.iter().find(|child| child.fit(id).is_some())?.times[0]);
            self.child_times.get(&id).copied().or_else(search)
        };
        let [one, other] = [first, second].map(|row| child_time(row).unwrap_or(u64::MAX));
        if one > other { first } else { second }
    }

    fn explain(&self, row: &Row) -> Problem {
        const CAUSES: &str = "a field may be damaged, rounded or in another time zone";
        Problem::Field(match parent_height(row) {
            Some(height) if self.at_height(Some(height)).next().is_some() => format!(
                "the row's fields do not give its hash, with the block at height {height} as its \
                 parent; {CAUSES}"
            ),
            Some(height) => format!("gap or broken link: no row has height {height}"),
            None => format!(
                "gap or broken link: the row does not give its hash with any other row as its \
                 parent; that row may be missing, or {CAUSES}"
            ),
        })
    }
}

const ALONE: &str = "the row names no parent, and no other row is its parent or its child";

fn parent_height(row: &Row) -> Option<u64> {
    row.height?.checked_sub(1)
}

/// Returns a row's times, or only the first if they are within a minute.
fn distinct([first, last]: [u64; 2]) -> impl Iterator<Item = u64> {
    [first].into_iter().chain((first.abs_diff(last) >= 60).then_some(last))
}
