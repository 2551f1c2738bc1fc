//! Finding payments: in recent blocks, in the mempool, and by the source's index if it has one.

use std::time::{Duration, Instant};

use bitcoin::OutPoint;
use hashbeat_verifier::Txid;

use crate::live::backend::ChainSource;
use crate::live::chain::Problem;
use crate::live::engine::Engine;

/// Reading blocks and looking payments up may each take this long before the other has a turn.
const TIME_SLICE: Duration = Duration::from_millis(250);
const LOOK_UP_EVERY: Duration = Duration::from_millis(500);

/// The search for watched payments, which goes on a slice at a time.
#[derive(Debug, Default)]
pub(crate) struct PaymentFinder {
    looked_up: Option<Instant>,
    next_watch: usize,
}

impl PaymentFinder {
    /// Takes one turn, and returns whether there are blocks left to read.
    pub(crate) fn poll(
        &mut self,
        engine: &Engine,
        source: &dyn ChainSource,
    ) -> Result<bool, Problem> {
        let started = engine.now().steady;
        let missing = engine.read(|state, _| {
            state.chain.backend.check(started).map(|()| state.chain.blocks_to_index())
        });
        let Ok(missing) = missing else { return Ok(false) };
        for id in &missing {
            if engine.now().steady - started >= TIME_SLICE {
                return Ok(true);
            }
            // A block that a pruned node has dropped counts as empty.
            engine.index_block(*id, &source.block(*id)?.unwrap_or_default());
        }
        if self.looked_up.is_none_or(|at| started - at >= LOOK_UP_EVERY) {
            self.look_up_watches(engine)?;
            self.looked_up = Some(engine.now().steady);
        }
        Ok(false)
    }

    /// Looks up as many of the unconfirmed payments as there is time for, taking turns.
    fn look_up_watches(&mut self, engine: &Engine) -> Result<(), Problem> {
        let mut unconfirmed: Vec<(Txid, Vec<OutPoint>)> = engine.read(|state, _| {
            let watches = state.payments.watches.values().filter(|watch| watch.block.is_none());
            watches.map(|watch| (watch.txid, watch.inputs_to_check(state.chain.height()))).collect()
        });
        self.next_watch %= unconfirmed.len().max(1);
        unconfirmed.rotate_left(self.next_watch);
        let started = engine.now().steady;
        let has_time = |_: &&_| engine.now().steady - started < TIME_SLICE;
        for (txid, inputs) in unconfirmed.iter().take_while(has_time) {
            self.next_watch += 1;
            engine.find_payment(*txid, inputs)?;
        }
        Ok(())
    }
}
