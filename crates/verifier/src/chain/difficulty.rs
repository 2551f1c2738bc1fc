//! Which target Bitcoin's rules require of the next block.

use bitcoin::params::Params;
use bitcoin::{CompactTarget, Network};

use crate::{Header, Target};

/// Returns the next target, leaving aside the 20-minute rule of test networks.
pub(super) fn usual_target<'a>(
    params: &Params,
    mut ancestry: impl Iterator<Item = (u64, &'a Header)> + Clone,
) -> Option<Target> {
    let (height, parent) = ancestry.clone().next()?;
    let bits = |header: &Header| {
        bitcoin::Target::from_be_bytes(*header.target().as_bytes()).to_compact_lossy()
    };
    if params.no_pow_retargeting {
        return Some(parent.target());
    }
    let period = params.difficulty_adjustment_interval();
    let next = if !(height + 1).is_multiple_of(period) {
        if !params.allow_min_difficulty_blocks {
            return Some(parent.target());
        }
        let easiest = params.max_attainable_target.to_compact_lossy();
        let is_usual = |(height, header): &(u64, &Header)| {
            bits(header) != easiest || height.is_multiple_of(period)
        };
        bits(ancestry.take(period as usize).find(is_usual).map_or(parent, |(_, header)| header))
    } else {
        let (_, first) = ancestry.nth(period as usize - 1)?;
        retarget(params, bits(first), bits(parent), parent.time().since(first.time()).as_secs())
    };
    Target::from_bits(next.to_consensus())
}

/// Returns the target that opens a period, from the first and last blocks of the one before.
pub fn retarget(
    params: &Params,
    first: CompactTarget,
    last: CompactTarget,
    seconds_between: u64,
) -> CompactTarget {
    // BIP 94: on testnet4 the last block may have minimum difficulty, so the first counts.
    let from = if params.network == Network::Testnet4 { first } else { last };
    CompactTarget::from_next_work_required(from, seconds_between, params)
}
