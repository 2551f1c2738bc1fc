//! Finding the outputs that pay invoices, and giving each to just one.

use std::collections::{BTreeMap, HashMap, HashSet};

use bitcoin::{OutPoint, Transaction, TxOut};
use hashbeat_verifier::{Txid, UnixTime};

use super::book::Invoices;
use super::record::{InvoiceRecord, Output};
use crate::live::chain::{BlockRef, ChainState, some_inputs};
use crate::live::invoice::InvoiceState;
use crate::live::payments::ReleaseRecord;

/// One look at some transactions. It changes copies, and leaves the invoices as they are.
pub(crate) struct Scan<'a> {
    invoices: &'a Invoices,
    chain: &'a ChainState,
    /// What the payments that are not in the best chain spend, with their ids and invoices.
    spends: HashMap<OutPoint, Vec<(Txid, &'a InvoiceRecord)>>,
    changed: BTreeMap<&'a str, InvoiceRecord>,
}

impl<'a> Scan<'a> {
    pub(crate) fn new(invoices: &'a Invoices, chain: &'a ChainState) -> Self {
        let mut spends: HashMap<_, Vec<_>> = HashMap::new();
        for record in invoices.active() {
            for output in record.outputs.iter().filter(|output| output.best_block(chain).is_none())
            {
                for input in &output.inputs {
                    spends.entry(*input).or_default().push((output.txid, record));
                }
            }
        }
        Self { invoices, chain, spends, changed: BTreeMap::new() }
    }

    /// Returns the invoices that have changed.
    pub(crate) fn finish(self) -> Vec<InvoiceRecord> {
        let is_new = |record: &InvoiceRecord| self.invoices.get(&record.id) != Some(record);
        self.changed.into_values().filter(is_new).collect()
    }

    /// Takes a transaction from a `block` or else the mempool, as of the block's `time` or now.
    pub(crate) fn see(
        &mut self,
        txid: Txid,
        transaction: &Transaction,
        block: Option<BlockRef>,
        time: UnixTime,
    ) {
        let replaced = self.note_conflicts(txid, transaction);
        for (vout, paid) in (0..).zip(&transaction.output) {
            let invoices = self.invoices;
            let mut candidates = invoices.paid_to(&paid.script_pubkey).peekable();
            if candidates.peek().is_none() {
                continue;
            }
            let candidates: Vec<&InvoiceRecord> = candidates.collect();
            let is_this = |output: &Output| (output.txid, output.vout) == (txid, vout);
            if let Some(owner) =
                candidates.iter().find(|record| self.current(record).outputs.iter().any(is_this))
            {
                if !owner.is_cancelled {
                    for output in
                        self.edit(owner).outputs.iter_mut().filter(|output| is_this(output))
                    {
                        (output.block, output.in_mempool) =
                            (block.or(output.block), block.is_none());
                        output.has_left &= block.is_none();
                        output.replaced_by = None;
                    }
                }
            } else if let Some(payee) = self.payee(&candidates, &replaced, txid, paid, block) {
                let chain = self.chain;
                let record = self.edit(payee);
                // A fee bump takes the place of what it replaces, and is as timely.
                let bumped: Vec<Output> =
                    record.outputs.extract_if(.., |old| old.replaced_by == Some(txid)).collect();
                let was_in_time = bumped.iter().any(|old| !old.is_late && old.amount >= paid.value);
                let output = Output {
                    txid,
                    vout,
                    amount: paid.value,
                    inputs: some_inputs(transaction),
                    is_late: !was_in_time && record.is_late(time),
                    block,
                    has_left: false,
                    in_mempool: block.is_none(),
                    replaced_by: None,
                    release: ReleaseRecord::default(),
                };
                record.push(output, chain);
            }
        }
    }

    /// Marks the payments that a transaction replaces, and returns the ids of their invoices.
    fn note_conflicts(&mut self, txid: Txid, transaction: &Transaction) -> Vec<&'a str> {
        if self.spends.is_empty() {
            return Vec::new();
        }
        let rivals =
            transaction.input.iter().filter_map(|input| self.spends.get(&input.previous_output));
        let rivals: Vec<_> =
            rivals.flatten().filter(|(other, _)| *other != txid).copied().collect();
        for (other, record) in &rivals {
            for output in
                self.edit(record).outputs.iter_mut().filter(|output| output.txid == *other)
            {
                (output.replaced_by, output.in_mempool) = (Some(txid), false);
            }
        }
        rivals.into_iter().map(|(_, record)| &*record.id).collect()
    }

    /// Chooses among the invoices of one address: the one whose payment this replaces; else an
    /// open one that is owed just this much; else the oldest open one; else the newest.
    fn payee(
        &self,
        candidates: &[&'a InvoiceRecord],
        replaced: &[&str],
        txid: Txid,
        paid: &TxOut,
        block: Option<BlockRef>,
    ) -> Option<&'a InvoiceRecord> {
        // A reorganisation must not turn an earlier payment into a new one.
        let heights = self.chain.transactions.find(txid).chain(block).map(|block| block.height);
        let first_confirmed = heights.min().unwrap_or(u64::MAX);
        let is_eligible = |record: &&InvoiceRecord| {
            !record.is_cancelled && record.first_height <= first_confirmed
        };
        let rank = |record: &&InvoiceRecord| {
            let current = self.current(record);
            let due = current.due(self.chain);
            let is_owed = due.to_sat() > 0;
            let is_open =
                is_owed && !current.is_closed && current.told.state != InvoiceState::Expired;
            let age = if is_open { u64::MAX - record.created_ms } else { record.created_ms };
            (is_owed && replaced.contains(&&*record.id), is_open, is_owed, due == paid.value, age)
        };
        candidates.iter().copied().filter(is_eligible).rev().max_by_key(rank)
    }

    /// Notes that a block which could pay any invoice was pruned before it could be read.
    pub(crate) fn miss(&mut self, block: BlockRef) {
        let invoices = self.invoices;
        for record in invoices
            .newest_first()
            .filter(|record| !record.missed_a_block && record.first_height <= block.height)
        {
            self.edit(record).missed_a_block = true;
        }
    }

    /// Takes the whole mempool, all of which has been seen, as it was just after `began`.
    pub(crate) fn end_mempool(&mut self, has: impl Fn(Txid) -> bool, began: UnixTime) {
        let invoices = self.invoices;
        for record in invoices.active() {
            let gone: HashSet<Txid> = record
                .outputs
                .iter()
                .filter(|output| output.in_mempool && !has(output.txid))
                .map(|output| output.txid)
                .collect();
            if !gone.is_empty() {
                self.edit(record)
                    .outputs
                    .iter_mut()
                    .for_each(|output| output.in_mempool &= !gone.contains(&output.txid));
            }
        }
        for record in
            invoices.expired_by(began).filter(|record| !record.is_closed && !record.needs_backfill)
        {
            self.edit(record).is_closed = true;
        }
    }

    fn current<'b>(&'b self, record: &'b InvoiceRecord) -> &'b InvoiceRecord {
        self.changed.get(&*record.id).unwrap_or(record)
    }

    fn edit(&mut self, record: &'a InvoiceRecord) -> &mut InvoiceRecord {
        self.changed.entry(&record.id).or_insert_with(|| record.clone())
    }
}
