//! Checks a file's heights against where its difficulty changes.
//!
//! A wrong height would give every label to the wrong block, and judge another block than the
//! one that was named.

use anyhow::{Result, bail};
use hashbeat_subscriber::Blocks;
use hashbeat_verifier::Chain;

use crate::output::note;

/// The blocks between two changes of Bitcoin's or Litecoin's difficulty.
const PERIOD: u64 = 2016;

/// Gives `blocks` the first height that the user has `given`, and checks whichever they then have.
pub(super) fn settle(blocks: &mut Blocks, given: Option<u64>) -> Result<()> {
    let stated = blocks.height(0);
    let Some(first) = given.or(stated) else { return Ok(()) };
    blocks.set_first_height(first);
    match first_retarget(blocks) {
        Some(index) if !(first % PERIOD + index).is_multiple_of(PERIOD) => {
            let nearest = first.saturating_add(index + PERIOD / 2) / PERIOD * PERIOD;
            let fitting = nearest.max(index.next_multiple_of(PERIOD)) - index;
            let cause = format!(
                "the first height cannot be {first}: the difficulty changes {index} blocks in, \
                 and does so only at multiples of {PERIOD}; the nearest height that fits is \
                 {fitting}"
            );
            // The file's own heights may be of no use to this command.
            if given.is_some() { bail!(cause) } else { note(cause) }
        }
        None if stated.is_none() => note("nothing in these headers can confirm --first-height"),
        _ => {}
    }
    if let Some(stated) = stated.filter(|stated| *stated != first) {
        note(format!("the file begins at height {stated}, and --first-height overrides that"));
    }
    Ok(())
}

/// Returns the index of the first block with a new difficulty, if the changes are all retargets.
/// Test networks and other chains change their difficulty at other blocks too.
fn first_retarget(blocks: &Blocks) -> Option<u64> {
    if !matches!(blocks.chain(), Chain::Bitcoin | Chain::Litecoin) {
        return None;
    }
    let mut first = None;
    for (index, pair) in (1..).zip(blocks.best().windows(2)) {
        if pair[0].work() != pair[1].work() {
            let step = pair[1].work().to_hashes() / pair[0].work().to_hashes();
            let since_first: u64 = index - *first.get_or_insert(index);
            if !(0.24..4.1).contains(&step) || !since_first.is_multiple_of(PERIOD) {
                return None;
            }
        }
    }
    first
}
