//! Handing blocks and the mempool to the orders. A call blocks on the disk only if one may change.

use std::collections::HashSet;

use bitcoin::{OutPoint, ScriptBuf};
use hashbeat_verifier::{BlockId, Txid, UnixTime};

use super::core::Engine;
use super::state::State;
use super::writer::Writer;
use crate::live::chain::{BlockContents, BlockRef, Detail, Problem, TxSummary};
use crate::live::clock::Moment;
use crate::live::error::StoreError;
use crate::live::event::OrderId;
use crate::live::orders::{Changes, Order, Scan};

impl Engine {
    pub(crate) fn index_block(&self, block: BlockRef, contents: &BlockContents) {
        self.state.lock().index_block(block, contents);
    }

    /// Returns how much of the next block must be read. If none of it, the block is passed over.
    pub(crate) fn prepare_scan(&self, block: BlockRef) -> Result<Option<Detail>, StoreError> {
        loop {
            let mut state = self.state.lock();
            if state.uncovered_height().is_none() {
                let needed = state.needed_detail();
                if needed.is_none() {
                    state.note_scanned(block);
                }
                return Ok(needed);
            }
            drop(state);
            self.writer().restore_uncovered()?;
        }
    }

    /// Searches a block of that `time`, which was read in that `detail`, for every payment. It has
    /// no `contents` if it was pruned.
    pub(crate) fn scan_block(
        &self,
        block: BlockRef,
        time: UnixTime,
        contents: Option<&BlockContents>,
        detail: Detail,
    ) -> Result<(), StoreError> {
        let mut writer = self.writer();
        writer.restore_uncovered()?;
        let mut state = self.state.lock();
        // If the first invoice has just come, the block must be read again.
        if !state.chain.is_on_best_chain(block) || state.needed_detail() > Some(detail) {
            return Ok(());
        }
        contents.inspect(|contents| state.index_block(block, contents));
        drop(state);
        let transactions = contents.map_or(&[][..], |contents| &contents.transactions);
        writer.scan(transactions, |scan| scan.block(block, time, contents))?;
        self.state.lock().note_scanned(block);
        Ok(())
    }

    /// Searches transactions that the mempool listed at `time`.
    pub(crate) fn scan_mempool(
        &self,
        transactions: &[TxSummary],
        time: UnixTime,
    ) -> Result<(), StoreError> {
        let all = || transactions.iter();
        let may_matter = self.read(|state, _| {
            state.has_expired_invoices() || all().any(|it| state.book.concerns(it))
        });
        if !may_matter {
            return Ok(());
        }
        self.writer().scan(transactions, |scan| all().for_each(|it| scan.unconfirmed(it, time)))
    }

    /// Takes the mempool's list from while `best` was the source's best block. Every payment that
    /// was sent before `seen_until` has been searched.
    pub(crate) fn end_mempool(&self, listed: &HashSet<Txid>, best: BlockId, seen_until: UnixTime) {
        self.note(|scan, state, now| {
            // A payment may have left the mempool for a block that has not been searched yet.
            let is_level =
                state.chain.is_scanned() && state.chain.tree.best().last() == Some(&best);
            if is_level && state.chain.health(now).is_ok() {
                scan.listing(listed, seen_until);
            }
        });
    }

    /// Notes that the chain source does not show the network's mempool just now.
    pub(crate) fn miss_mempool(&self) {
        let chain = &mut self.state.lock().chain;
        chain.mempool_seen_since = chain.trusted_time(self.now());
    }

    /// Returns the addresses that the whole mempool must be searched for again, each once.
    pub(crate) fn take_new_scripts(&self) -> HashSet<ScriptBuf> {
        std::mem::take(&mut self.state.lock().new_scripts)
    }

    /// Asks the chain source where a watched payment is.
    pub(crate) fn find_payment(&self, txid: Txid, inputs: &[OutPoint]) -> Result<(), Problem> {
        if let Some(sighting) = self.look_up(txid, inputs)? {
            self.note(|scan, _, _| scan.note(txid, sighting.clone()));
        }
        Ok(())
    }

    /// Notes that the earlier blocks of some invoices have been searched, each from that height.
    pub(crate) fn finish_backfill(&self, searched: &[(OrderId, u64)]) -> Result<(), StoreError> {
        let mut writer = self.writer();
        let orders: Vec<Order> = writer.read(|state, _| {
            let finish = |(id, height): &(OrderId, u64)| {
                let mut order = state.book.get(id)?.clone();
                order.amount_due_mut()?.backfill_from.take_if(|from| from == height)?;
                Some(order)
            };
            searched.iter().filter_map(finish).collect()
        });
        writer.edit(Changes::of(orders))
    }

    /// Stores what `look` changes, which credits no output. If that fails, it is seen again.
    fn note(&self, look: impl Fn(&mut Scan<'_>, &State, Moment)) {
        let changes = |state: &State, now: Moment| {
            let none = HashSet::new();
            let mut scan = Scan::new(&state.book, &state.chain, &none, state.chain.date(now.wall));
            look(&mut scan, state, now);
            scan.finish()
        };
        if !self.read(changes).is_empty() {
            let mut writer = self.writer();
            let changes = writer.read(changes);
            _ = writer.edit(changes);
        }
    }
}

impl Writer<'_> {
    /// Runs a `look` at some transactions, with the expired invoices that they pay back in memory.
    fn scan(
        &mut self,
        transactions: &[TxSummary],
        look: impl FnOnce(&mut Scan<'_>),
    ) -> Result<(), StoreError> {
        if self.read(|state, _| state.has_expired_invoices()) {
            let outputs = transactions.iter().flat_map(|transaction| &transaction.outputs);
            self.restore(&self.disk.store.expired_at(outputs.map(|it| &*it.script_pubkey))?)?;
        }
        let concerned: Vec<Txid> = self.read(|state, _| {
            transactions.iter().filter(|it| state.book.concerns(it)).map(|it| it.txid).collect()
        });
        let mut taken = HashSet::new();
        for txid in concerned {
            taken.extend(self.disk.store.credits(txid)?.into_iter().map(|(vout, _)| (txid, vout)));
        }
        let changes = self.read(|state, now| {
            let mut scan = Scan::new(&state.book, &state.chain, &taken, state.chain.date(now.wall));
            look(&mut scan);
            scan.finish()
        });
        if changes.is_empty() { Ok(()) } else { self.edit(changes) }
    }
}
