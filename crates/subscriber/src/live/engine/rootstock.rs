//! The engine as the followers of Rootstock see it.

use hashbeat_verifier::{AuxHeader, BlockId};

use super::core::Engine;
use super::state::State;
use crate::headers::rootstock::RpcBlock;
use crate::live::merged::{Contact, REFUSALS, Record, Uncles};
use crate::live::store::Change;

impl Engine {
    /// Takes a verified header from the `giver`th endpoint, as a block of the main chain or else as
    /// an uncle. Tells whether it is recent work that was missing.
    pub(crate) fn add_rootstock(
        &self,
        giver: usize,
        block: &RpcBlock,
        is_main: bool,
    ) -> Result<bool, &'static str> {
        let (id, share) = (block.share.id(), block.share.clone());
        let uncles = if share.has_uncles(&[]) { Uncles::Proven } else { Uncles::Unread };
        let uncles = is_main.then_some(uncles);
        let State { chain, reports, merged, pending, .. } = &mut *self.state.lock();
        let (record, now) = (Record { share, uncles }, self.now().wall);
        let was_missing = !merged.has(id);
        let is_new = merged.add(record, Some(giver), &chain.tree, &mut reports.evidence, now)?;
        if is_new {
            pending.push(Change::MergedHeader(id, block.header.clone(), uncles));
        }
        Ok(was_missing && merged.is_recent_work(id))
    }

    /// Checks what an endpoint gave as a block's uncles. Some may be unavailable there.
    pub(crate) fn check_uncles(&self, block: BlockId, given: &[AuxHeader], are_unavailable: bool) {
        let State { reports, merged, pending, .. } = &mut *self.state.lock();
        let uncles = merged.check_uncles(block, given, are_unavailable, &mut reports.evidence);
        pending.extend(uncles.map(|uncles| Change::MergedUncles(block, uncles)));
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
            pending.push(Change::RootstockTips(merged.endpoints.to_saved()));
        }
        *is_review_due = true;
    }
}
