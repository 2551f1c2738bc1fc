//! Looking through transactions: following those of the orders, and giving each output to one invoice.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use bitcoin::TxOut;
use hashbeat_verifier::{Txid, UnixTime};

use super::book::{Book, Changes};
use super::condition::{AmountDue, MEMPOOL_LIFE};
use super::order::Order;
use super::part::{Output, Part};
use crate::live::chain::{BlockContents, BlockRef, ChainState, Sighting, TxSummary};
use crate::live::event::OrderId;
use crate::live::invoice::InvoiceState;
use crate::live::transactions::Facts;

/// Anybody can pay an address. An invoice keeps this many confirmed transactions and as many
/// others, and past that the least of them makes room.
const MAX_PARTS: usize = 1000;

/// One look at some transactions. It changes copies, and leaves the book as it is.
pub(crate) struct Scan<'a> {
    book: &'a Book,
    chain: &'a ChainState,
    now: UnixTime,
    /// The outputs of these transactions that count for some order already, or once did.
    taken: &'a HashSet<(Txid, u32)>,
    /// The outputs that this scan has given out, in case a source repeats a transaction.
    credited: HashSet<(Txid, u32)>,
    orders: BTreeMap<&'a OrderId, Order>,
    facts: BTreeMap<Txid, Facts>,
}

/// A transaction as it is being looked at.
struct Arrival<'a> {
    transaction: &'a TxSummary,
    block: Option<BlockRef>,
    /// The latest time at which it can have been sent.
    sent_by: UnixTime,
}

impl<'a> Scan<'a> {
    pub(crate) fn new(
        book: &'a Book,
        chain: &'a ChainState,
        taken: &'a HashSet<(Txid, u32)>,
        now: UnixTime,
    ) -> Self {
        Self {
            book,
            chain,
            now,
            taken,
            credited: HashSet::new(),
            orders: BTreeMap::new(),
            facts: BTreeMap::new(),
        }
    }

    /// Returns what has changed.
    pub(crate) fn finish(mut self) -> Changes {
        self.facts.retain(|txid, facts| self.book.tracker.get(*txid) != Some(facts));
        self.orders.retain(|id, order| self.book.get(id) != Some(order));
        Changes { facts: self.facts, ..Changes::of(self.orders.into_values()) }
    }

    /// Takes a block of the best chain with that timestamp. It has no `contents` if it was pruned.
    pub(crate) fn block(
        &mut self,
        block: BlockRef,
        time: UnixTime,
        contents: Option<&BlockContents>,
    ) {
        let book = self.book;
        for (txid, facts) in book.tracker.iter() {
            self.facts.extend(facts.displaced_by(block, self.now).map(|facts| (txid, facts)));
        }
        let Some(contents) = contents else {
            let may_be_paid = |order: &&Order| {
                order.amount_due().is_none_or(|due| due.first_height <= block.height)
            };
            for order in book.all().filter(may_be_paid) {
                self.edit(order).missed_a_block = true;
            }
            return;
        };
        for txid in contents.txids.iter().filter(|txid| book.tracker.get(**txid).is_some()) {
            self.note(*txid, Sighting::Block(block));
        }
        // A timestamp is rounded down, and may be ahead of the clock.
        let sent_by = (time + Duration::from_secs(1)).min(self.now);
        for transaction in &contents.transactions {
            self.see(&Arrival { transaction, block: Some(block), sent_by });
        }
    }

    /// Takes a transaction that the mempool listed at `time`.
    pub(crate) fn unconfirmed(&mut self, transaction: &TxSummary, time: UnixTime) {
        // A block may have come since the list, and a node with an index gives those too.
        if self.book.concerns(transaction) && self.chain.block_of(transaction.txid).is_none() {
            self.see(&Arrival { transaction, block: None, sent_by: time });
        }
    }

    /// Takes the mempool's list. Every payment that was sent before `seen_until` has been seen.
    pub(crate) fn listing(&mut self, listed: &HashSet<Txid>, seen_until: UnixTime) {
        let book = self.book;
        // A watched transaction is looked up by itself, which may be newer than the list.
        for (txid, facts) in book.tracker.iter().filter(|it| book.watching(it.0).next().is_none()) {
            match (listed.contains(&txid), facts.in_mempool) {
                (true, false) => self.note(txid, Sighting::Mempool(facts.inputs.clone())),
                (false, true) => self.note(txid, Sighting::Absent),
                _ => {}
            }
        }
        let Some(seen_since) = self.chain.mempool_seen_since else { return };
        let is_over = |due: &AmountDue| {
            !due.is_closed
                && due.backfill_from.is_none()
                && due.expires.is_some_and(|expiry| expiry < seen_until)
        };
        for order in book.to_review(seen_until) {
            if order.created >= seen_since && order.amount_due().is_some_and(is_over) {
                self.edit(order).amount_due_mut().into_iter().for_each(|due| due.is_closed = true);
            }
        }
    }

    /// Takes a sighting of a transaction. It is stored only if some order has a part in that.
    pub(crate) fn note(&mut self, txid: Txid, sighting: Sighting) {
        let stored = || self.book.tracker.get(txid).cloned().unwrap_or_default();
        self.facts.entry(txid).or_insert_with(stored).note(sighting, self.chain, self.now);
    }

    fn see(&mut self, arrival: &Arrival<'_>) {
        let Arrival { transaction, block, .. } = *arrival;
        let (txid, book, chain) = (transaction.txid, self.book, self.chain);
        let rivals: BTreeSet<Txid> =
            book.tracker.sharing_inputs(transaction).filter(|other| *other != txid).collect();
        let mut replaced = Vec::new();
        for other in rivals {
            let passes_its_time = self.facts(other).is_some_and(|facts| {
                facts.best_block(chain).is_none()
                    && facts.killed_in(chain).is_none_or(|killed| Some(killed) == block)
                    && facts.was_live_within(MEMPOOL_LIFE, self.now)
                    && !facts.may_have_lost_an_input(transaction)
            });
            if self.facts(other).is_some_and(|facts| facts.in_mempool) {
                self.reclaim_time(other);
            }
            replaced.extend(passes_its_time.then_some(other));
            self.note(other, Sighting::Conflict { txid: Some(txid), block });
        }
        if self.facts(txid).is_some() {
            self.note_arrival(arrival);
        }
        for (vout, paid) in (0..).zip(&transaction.outputs) {
            if let Some(payee) = self.payee(arrival, paid, &replaced)
                && !self.is_taken(txid, vout)
                && self.credited.insert((txid, vout))
            {
                self.credit(payee, arrival, Output { vout, sat: paid.value.to_sat() }, &replaced);
            }
        }
    }

    fn is_taken(&self, txid: Txid, vout: u32) -> bool {
        [vout, Output::UNKNOWN.vout].iter().any(|vout| self.taken.contains(&(txid, *vout)))
    }

    fn note_arrival(&mut self, arrival: &Arrival<'_>) {
        let inputs = arrival.transaction.inputs.clone();
        let sighting = arrival.block.map_or(Sighting::Mempool(inputs.clone()), Sighting::Block);
        self.note(arrival.transaction.txid, sighting);
        self.facts.entry(arrival.transaction.txid).or_default().inputs = inputs;
    }

    /// Gives a payment that is back in the mempool the time that it had passed on. The replacements
    /// that it has beaten lose as much.
    fn reclaim_time(&mut self, txid: Txid) {
        let inputs = self.facts(txid).map(|facts| facts.inputs.clone()).unwrap_or_default();
        for stored in self.book.paid_by(txid) {
            let order = self.current(stored);
            let mut owed = order.part(txid).map_or(0, |part| part.passed_on_sat);
            if owed == 0 {
                continue;
            }
            let is_beaten = |other: &Txid| {
                self.facts(*other)
                    .is_some_and(|it| it.inputs.iter().any(|input| inputs.contains(input)))
            };
            let beaten: Vec<Txid> =
                order.parts.iter().map(|part| part.txid).filter(is_beaten).collect();
            for part in self.edit(stored).parts.iter_mut().filter(|it| beaten.contains(&it.txid)) {
                match part.txid == txid {
                    true => part.passed_on_sat = 0,
                    false => owed -= part.pass_on(owed),
                }
            }
        }
    }

    /// Chooses among the invoices of one address: the one whose payment this replaces; else an
    /// open one that is owed just this much; else the oldest open one; else the newest.
    fn payee(&self, arrival: &Arrival<'_>, paid: &TxOut, replaced: &[Txid]) -> Option<&'a Order> {
        let candidates: Vec<&Order> = self.book.paid_to(&paid.script_pubkey).collect();
        if candidates.is_empty() {
            return None;
        }
        // A reorganisation must not turn an earlier payment into a new one.
        let blocks: Vec<BlockRef> =
            self.chain.transactions.find(arrival.transaction.txid).chain(arrival.block).collect();
        let rank = |(age, stored): (usize, &'a Order)| {
            let order = self.current(stored);
            let (due, owed) = (order.amount_due()?, self.owed(order));
            let is_bump = owed > 0 && replaced.iter().any(|txid| order.part(*txid).is_some());
            let is_earlier = blocks.iter().any(|block| due.is_earlier(*block, self.chain));
            let is_open =
                owed > 0 && !due.is_late(arrival.sent_by) && order.state != InvoiceState::Expired;
            let made = (order.created.to_millis(), age);
            let turn = if is_open { (!made.0, !made.1) } else { made };
            let rank = (is_bump, is_open, owed > 0, owed == paid.value.to_sat(), turn);
            (!is_earlier && (is_bump || !order.is_deleted)).then_some((rank, stored))
        };
        let ranked = candidates.into_iter().enumerate().filter_map(rank);
        ranked.max_by_key(|(rank, _)| *rank).map(|(_, order)| order)
    }

    /// Adds an output to an invoice. A replacement is as timely as what it replaces, but a sum that
    /// was short at the expiry cannot be made up by replacing it with more.
    fn credit(
        &mut self,
        payee: &'a Order,
        arrival: &Arrival<'_>,
        output: Output,
        replaced: &[Txid],
    ) {
        if self.facts(arrival.transaction.txid).is_none() {
            self.note_arrival(arrival);
        }
        let owed = self.owed(self.current(payee));
        let is_withdrawn = |txid: &Txid| self.facts(*txid).is_some_and(|it| it.conflict.is_some());
        let passers =
            self.current(payee).parts.iter().filter(|it| it.timely_sat > it.passed_on_sat);
        let withdrawn: Vec<Txid> = passers.map(|part| part.txid).filter(is_withdrawn).collect();
        let order = self.edit(payee);
        let was_sent_in_time = order.amount_due().is_some_and(|due| !due.is_late(arrival.sent_by));
        let (mut is_timely, mut inherited) = (was_sent_in_time, 0);
        for old in order.parts.iter_mut().filter(|old| replaced.contains(&old.txid)) {
            inherited += old.pass_on(output.sat - inherited);
            is_timely |= old.timely_sat > 0 && inherited >= owed;
        }
        // It takes the place of what was withdrawn, so no late merge of the two adds them up.
        let mut left = if was_sent_in_time { output.sat - inherited } else { 0 };
        for old in order.parts.iter_mut().filter(|old| withdrawn.contains(&old.txid)) {
            left -= old.pass_on(left);
        }
        let part = order.part_mut(arrival.transaction.txid);
        part.outputs.push(output);
        part.timely_sat =
            part.timely_sat.saturating_add(if is_timely { output.sat } else { inherited });
        if order.parts.len() > MAX_PARTS {
            self.make_room(payee, arrival.block.is_some());
        }
    }

    fn make_room(&mut self, payee: &'a Order, among_confirmed: bool) {
        let worth = |part: &Part| {
            let facts = self.facts(part.txid)?;
            (facts.best_block(self.chain).is_some() == among_confirmed).then_some((
                (facts.conflict.is_none(), part.timely_sat, facts.in_mempool, part.sat()),
                part.txid,
            ))
        };
        let rivals: Vec<_> = self.current(payee).parts.iter().rev().filter_map(worth).collect();
        if let Some((_, least)) = rivals.iter().min_by_key(|(worth, _)| worth)
            && rivals.len() > MAX_PARTS
        {
            self.edit(payee).parts.retain(|part| part.txid != *least);
        }
    }

    /// Returns what an invoice still lacks, of what is in blocks and the mempool.
    fn owed(&self, order: &Order) -> u64 {
        let is_live = |part: &&Part| self.facts(part.txid).is_some_and(|it| it.is_live(self.chain));
        let live = order.parts.iter().filter(is_live).map(|part| part.timely_sat);
        live.fold(order.condition.needed(), u64::saturating_sub)
    }

    fn facts(&self, txid: Txid) -> Option<&Facts> {
        self.facts.get(&txid).or_else(|| self.book.tracker.get(txid))
    }

    fn current<'b>(&'b self, order: &'b Order) -> &'b Order {
        self.orders.get(&order.id).unwrap_or(order)
    }

    fn edit(&mut self, order: &'a Order) -> &mut Order {
        self.orders.entry(&order.id).or_insert_with(|| order.clone())
    }
}
