//! The engine as the followers of Rootstock see it.

use hashbeat_verifier::BlockId;

use super::core::Engine;
use super::state::State;
use crate::headers::rootstock::RpcBlock;
use crate::live::merged::{Contact, Listed, REFUSALS, Record};
use crate::live::store::{Change, MergedChange};

impl Engine {
    /// Takes a verified header, as a block of the main chain or else as an uncle.
    pub(crate) fn add_rootstock(&self, block: RpcBlock, is_main: bool) -> Result<(), &'static str> {
        let RpcBlock { header, share, uncles } = block;
        let uncles = uncles.into_iter().map(|id| Listed { id, is_forgone: false });
        let (id, uncles) = (share.id(), is_main.then(|| uncles.collect::<Vec<_>>()));
        let record = Record { share, uncles: uncles.clone() };
        let State { chain, reports, merged, pending, .. } = &mut *self.state.lock();
        if merged.add(record, &chain.tree, &mut reports.evidence, self.now().wall)? {
            pending.push(Change::Merged(MergedChange::Header { id, header, uncles }));
        }
        Ok(())
    }

    /// Goes on without an uncle that an endpoint has no way to give.
    pub(crate) fn forgo_uncle(&self, block: BlockId, index: usize) {
        let State { reports, merged, pending, .. } = &mut *self.state.lock();
        if let Some(uncles) = merged.forgo(block, index, &mut reports.evidence) {
            pending.push(Change::Merged(MergedChange::Uncles { id: block, uncles }));
        }
    }

    /// Counts an answer that was of no use.
    pub(crate) fn refuse_rootstock(&self, cause: &'static str) {
        debug_assert!(REFUSALS.contains(&cause), "{cause} has no metric from the start");
        *self.state.lock().merged.refusals.entry(cause).or_default() += 1;
    }

    /// Takes the outcome of a turn at the `index`th endpoint.
    pub(crate) fn rootstock_polled(&self, index: usize, contact: Contact) {
        let State { merged, pending, is_review_due, .. } = &mut *self.state.lock();
        if merged.note(index, contact, self.now().wall) {
            pending.push(Change::Merged(MergedChange::Tips(merged.endpoints.to_saved())));
        }
        *is_review_due = true;
    }
}
