//! Finding payments: in blocks, in the mempool, and by the source's index if it has one.

use std::time::{Duration, Instant};

use bitcoin::OutPoint;
use hashbeat_verifier::Txid;

use super::block_reader::BlockReader;
use super::mempool_reader::MempoolReader;
use crate::live::chain::Problem;
use crate::live::engine::Engine;

/// Each kind of search may take this long before the others have a turn.
const TIME_SLICE: Duration = Duration::from_millis(250);
const LOOK_UP_EVERY: Duration = Duration::from_secs(1);
/// A watch is looked up in every round at first, and a round less often for each minute of its
/// age, down to once in this many. Blocks are searched for it all the same.
const RAREST_LOOK_UP: u64 = 60;

/// The search for payments, which goes on a slice at a time.
#[derive(Debug, Default)]
pub(crate) struct PaymentFinder {
    blocks: BlockReader,
    mempool: MempoolReader,
    /// The watches that are still to be looked up in this round, with what they spend.
    to_look_up: Vec<(Txid, Vec<OutPoint>)>,
    round: u64,
    round_began: Option<Instant>,
}

impl PaymentFinder {
    /// Takes one turn, and returns whether there is more to do at once.
    pub(crate) fn poll(&mut self, engine: &Engine) -> Result<bool, Problem> {
        let deadline = || engine.now().steady + TIME_SLICE;
        if engine.read(|state, now| state.chain.backend.check(now.steady)).is_err() {
            return Ok(false);
        }
        if self.blocks.read(engine, deadline())? {
            return Ok(true);
        }
        self.look_up_watches(engine, deadline())?;
        self.mempool.read(engine, deadline())
    }

    fn look_up_watches(&mut self, engine: &Engine, deadline: Instant) -> Result<(), Problem> {
        let now = engine.now();
        if self.to_look_up.is_empty()
            && self.round_began.is_none_or(|at| now.steady - at >= LOOK_UP_EVERY)
        {
            self.to_look_up = engine.read(|state, _| {
                let due = state.book.to_look_up(&state.chain).filter(|(_, facts, created)| {
                    let minutes = now.wall.since(*created).as_secs() / 60;
                    !facts.is_looked_up
                        || self.round.is_multiple_of(minutes.clamp(1, RAREST_LOOK_UP))
                });
                due.map(|(txid, facts, _)| (txid, facts.inputs.clone())).collect()
            });
            (self.round, self.round_began) = (self.round + 1, Some(now.steady));
        }
        while engine.now().steady < deadline
            && let Some((txid, inputs)) = self.to_look_up.pop()
        {
            engine.find_payment(txid, &inputs)?;
        }
        Ok(())
    }
}
