//! Merge-mines a Rootstock chain on Bitcoin Core's tip as it moves.

use std::collections::HashSet;
use std::ops::Range;
use std::time::{Duration, Instant};

use hashbeat_subscriber::stand_in::Rskj;
use hashbeat_verifier::{BlockId, UnixTime};

use crate::peers::Core;
use crate::support::rootstock::{MergeMiners, Share};

const DIFFICULTY: u64 = 20_000;
const PACE: Duration = Duration::from_millis(500);

/// Mines until `goes_on` is false. Returns the Bitcoin parent of each share that `node` was given.
pub(super) fn mine(core: &Core, node: &Rskj, goes_on: impl Fn() -> bool) -> Vec<BlockId> {
    let (mut miners, mut parents, started) = (MergeMiners::default(), Vec::new(), Instant::now());
    for index in (0..).take_while(|_| goes_on()) {
        std::thread::sleep((index * PACE).saturating_sub(started.elapsed()));
        let parent = &core.header(core.height());
        let share = Share { parent, index, time: UnixTime::now(), miner: 1 + index as u8 % 2 };
        if let Some(block) = miners.mine(share, DIFFICULTY) {
            let shares = block.uncles.iter().chain([&block.header]);
            parents.extend(
                shares.map(|share| share.verify().unwrap().bitcoin_header().unwrap().parent()),
            );
            node.connect(block);
        }
    }
    parents
}

/// Returns how many of those parents are in the best chain at these heights.
pub(super) fn count_on(core: &Core, heights: Range<u64>, parents: &[BlockId]) -> u64 {
    let blocks: HashSet<_> = heights.map(|height| core.header(height).id()).collect();
    parents.iter().filter(|parent| blocks.contains(parent)).count() as u64
}
