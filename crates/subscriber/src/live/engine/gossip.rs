//! The engine as gossip and feeds see it.

use hashbeat_verifier::node::{Archive, Intake, Status};
use hashbeat_verifier::{MessageId, Route, VerifyError};

use super::core::Engine;

impl Engine {
    /// Takes the gossip node's status.
    pub(crate) fn hear(&self, gossip: Status) {
        let now = self.now();
        let mut state = self.state.lock();
        let is_current = state.chain.is_current(now.steady);
        let sync = &mut state.reports.sync;
        sync.update(gossip, is_current, now.steady);
        if sync.are_reachable() && !sync.is_catching_up() {
            sync.last_heard = now.wall;
        }
    }

    /// Takes the result of a feed's poll that began in `generation`.
    pub(crate) fn feed_polled(&self, index: usize, generation: u64, is_read: bool) {
        self.state.lock().reports.sync.polled(index, generation, is_read, self.now().steady);
    }
}

/// The swarm's task calls these, so they touch only memory.
impl Intake for Engine {
    fn receive(&self, bytes: &[u8], route: Route) -> Result<(), VerifyError> {
        let mut state = self.state.lock();
        let had_batch = state.pending.has_full_batch();
        state.receive(bytes, route, self.now().wall)?;
        if !had_batch && state.pending.has_full_batch() {
            self.signals.want_save();
        }
        Ok(())
    }

    fn has(&self, id: MessageId) -> bool {
        self.state.lock().reports.has(id)
    }

    fn is_current(&self) -> bool {
        self.read(|state, now| state.chain.is_current(now.steady))
    }

    fn generation(&self) -> u64 {
        self.state.lock().reports.sync.generation()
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
