//! The engine as gossip and feeds see it.

use std::sync::Arc;

use hashbeat_verifier::node::{Archive, Intake, Receipt, Status};
use hashbeat_verifier::{Decoded, MessageId, Route, Stream, VerifyError};

use super::core::Engine;
use crate::PoolList;
use crate::live::error::StoreError;
use crate::live::reports::Source;

impl Engine {
    /// Takes the gossip node's status.
    pub(crate) fn hear(&self, gossip: Status) {
        self.state.lock().hear(gossip, self.now());
    }

    /// Goes over to another pool list. It waits for the disk, which has the recent coinbases.
    pub(crate) fn set_pools(&self, pools: PoolList) -> Result<(), StoreError> {
        self.save();
        let blocks = self.read_store(|store| store.digests())?;
        let mut state = self.state.lock();
        let now = state.chain.date(self.now().wall);
        state.reports.set_pools(pools, now);
        for (block, digests, coinbase) in blocks {
            state.take_digests(block, digests, coinbase.as_deref());
        }
        state.is_review_due = true;
        Ok(())
    }

    /// Returns where a `source`, or else a caller of the library, hands its reports.
    pub(crate) fn intake(self: &Arc<Self>, source: Option<Source>) -> Arc<dyn Intake> {
        Arc::new(SourceIntake { engine: Arc::clone(self), source })
    }

    /// Takes the result of a feed's poll that began in `generation`.
    pub(crate) fn feed_polled(&self, index: usize, generation: u64, is_read: bool) {
        self.state.lock().reports.sync.polled(index, generation, is_read, self.now().steady);
    }
}

struct SourceIntake {
    engine: Arc<Engine>,
    source: Option<Source>,
}

/// The swarm's task calls these or waits for them, so they touch only memory.
impl Intake for SourceIntake {
    fn receive(&self, bytes: &[u8], route: Route) -> Result<(), VerifyError> {
        let report = (bytes, Decoded::new(bytes, self.engine.network));
        let mut state = self.engine.state.lock();
        let had_batch = state.pending.has_full_batch();
        state.receive(report, route, self.source, self.engine.now().wall)?;
        if !had_batch && state.pending.has_full_batch() {
            self.engine.signals.want_save();
        }
        Ok(())
    }

    fn has(&self, id: MessageId) -> bool {
        let reports = &mut self.engine.state.lock().reports;
        if let Some(source) = self.source {
            reports.sync.history.offered(source, id);
        }
        reports.has(id)
    }

    fn is_current(&self) -> bool {
        self.engine.read(|state, now| state.chain.is_current(now.steady))
    }

    fn generation(&self) -> u64 {
        self.engine.read(|state, _| state.reports.sync.generation)
    }

    fn receipts(&self, stream: Stream) -> Vec<Receipt> {
        self.engine.read(|state, _| state.reports.receipts.of_stream(stream))
    }
}

/// These block on the disk, and give only what is stored.
impl Archive for Engine {
    fn list(&self, after: u64, limit: usize) -> Vec<(u64, MessageId)> {
        self.read_store(|store| store.report_ids(after, limit).unwrap_or_default())
    }

    fn last_position(&self) -> u64 {
        self.read_store(|store| store.last_position().unwrap_or_default())
    }

    fn get(&self, id: MessageId) -> Option<Vec<u8>> {
        self.read_store(|store| store.report(id).ok()?)
    }
}
