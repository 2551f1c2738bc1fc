//! Handing blocks and the mempool to the watches and the invoices.

use hashbeat_verifier::UnixTime;

use super::core::Engine;
use super::state::State;
use super::writer::Batch;
use crate::live::chain::{BlockContents, BlockRef, Detail};
use crate::live::error::StoreError;
use crate::live::invoices::{InvoiceRecord, Scan};

impl Engine {
    pub(crate) fn index_block(&self, block: BlockRef, contents: &BlockContents) {
        self.state.lock().index_block(block, contents);
    }

    /// Passes over a block, unless some payment is awaited by now.
    pub(crate) fn skip_block(&self, block: BlockRef) {
        let mut state = self.state.lock();
        if !state.awaits_payments() {
            state.note_scanned(block);
        }
    }

    /// Searches a block of that `time`, which was read in that `detail`, for every payment. It has
    /// no `contents` if it was pruned. It blocks on the disk only if some payment is awaited.
    pub(crate) fn scan_block(
        &self,
        block: BlockRef,
        time: UnixTime,
        contents: Option<&BlockContents>,
        detail: Detail,
    ) -> Result<(), StoreError> {
        let mut state = self.state.lock();
        if let Some(contents) =
            contents.filter(|_| !state.chain.has_source || state.chain.is_on_best_chain(block))
        {
            state.index_block(block, contents);
        }
        if !state.awaits_payments() {
            state.note_scanned(block);
            return Ok(());
        }
        drop(state);
        let mut writer = self.writer();
        let batch = writer.read(|state, _| {
            // If the first invoice has just come, the block must be read again.
            let is_enough = detail == Detail::Whole || state.invoices.len() == 0;
            (is_enough && state.chain.is_on_best_chain(block)).then(|| {
                let mut scan = Scan::new(&state.invoices, &state.chain);
                match contents {
                    Some(contents) => contents.iter().for_each(|(txid, transaction)| {
                        scan.see(txid, transaction, Some(block), time)
                    }),
                    None => scan.miss(block),
                }
                Batch::quiet(state.watches.scan(block, contents, &state.chain), scan.finish())
            })
        });
        let Some(batch) = batch else { return Ok(()) };
        if !(batch.watches.is_empty() && batch.invoices.is_empty()) {
            writer.enact(batch)?;
        }
        let mut state = self.state.lock();
        state.note_scanned(block);
        state.is_review_due = true;
        Ok(())
    }

    /// Runs `look` over the invoices, and stores what it changes. It may be run twice.
    pub(crate) fn scan_mempool(
        &self,
        look: impl Fn(&mut Scan<'_>, &State),
    ) -> Result<(), StoreError> {
        self.change_invoices(|state| {
            let mut scan = Scan::new(&state.invoices, &state.chain);
            look(&mut scan, state);
            scan.finish()
        })
    }

    /// Notes that these invoices' earlier blocks have been searched.
    pub(crate) fn finish_backfill(&self, ids: &[String]) -> Result<(), StoreError> {
        self.change_invoices(|state| {
            let mut records: Vec<InvoiceRecord> =
                ids.iter().filter_map(|id| state.invoices.get(id).cloned()).collect();
            records.iter_mut().for_each(|record| record.needs_backfill = false);
            records
        })
    }

    fn change_invoices(
        &self,
        change: impl Fn(&State) -> Vec<InvoiceRecord>,
    ) -> Result<(), StoreError> {
        if self.read(|state, _| change(state).is_empty()) {
            return Ok(());
        }
        let mut writer = self.writer();
        let changed = writer.read(|state, _| change(state));
        writer.enact(Batch::quiet([], changed))?;
        self.state.lock().is_review_due = true;
        Ok(())
    }
}
