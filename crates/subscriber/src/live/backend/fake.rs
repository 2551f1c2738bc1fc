//! A chain source that a test fills by hand. It answers as a pruned Core without an index does.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{OutPoint, Transaction};
use hashbeat_verifier::{BlockId, Header, Txid, UnixTime};
use parking_lot::Mutex;

use super::source::{ChainSource, SourceTip};
use crate::live::chain::{BlockContents, BlockRef, Detail, Problem, TxAnswer, some_inputs};
use crate::live::error::RpcError;

#[derive(Debug, Default)]
pub(crate) struct Blocks {
    known: HashMap<BlockId, (Header, u64, Vec<Txid>)>,
    transactions: HashMap<Txid, Transaction>,
    tip: Option<BlockRef>,
    rivals: Vec<BlockRef>,
    /// The height of a block whose parent is not known.
    pub(crate) first_height: u64,
    pub(crate) pruned_below: u64,
    pub(crate) mempool: BTreeSet<Txid>,
    pub(crate) hides_mempool: bool,
    pub(crate) is_down: bool,
    /// Whether it only remembers its tips between refreshes, as the source of peers does.
    pub(crate) has_cheap_tips: bool,
    /// How often it was refreshed, the tips were listed, and a block was read.
    pub(crate) refreshes: u32,
    pub(crate) tip_scans: u32,
    pub(crate) block_reads: u32,
}

impl Blocks {
    /// Returns the other transactions in the mempool that spend one of `inputs`.
    fn rivals_of(&self, txid: Txid, inputs: &[OutPoint]) -> Vec<Txid> {
        let is_rival = |other: &&Txid| {
            **other != txid
                && some_inputs(&self.transactions[other]).iter().any(|input| inputs.contains(input))
        };
        self.mempool.iter().filter(is_rival).copied().collect()
    }

    /// Drops a transaction from the mempool, with all that conflict with it.
    fn evict_for(&mut self, txid: Txid) {
        let inputs = self.transactions.get(&txid).map(some_inputs).unwrap_or_default();
        for gone in [self.rivals_of(txid, &inputs), vec![txid]].concat() {
            self.mempool.remove(&gone);
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct FakeChain(pub(crate) Mutex<Blocks>);

impl FakeChain {
    /// Adds a block. The longest branch is the best chain, and of two the first.
    pub(crate) fn add(&self, header: Header, txids: Vec<Txid>) {
        let blocks = &mut *self.0.lock();
        let parent = blocks.known.get(&header.parent());
        let height = parent.map_or(blocks.first_height, |(_, height, _)| height + 1);
        let block = BlockRef { id: header.id(), height };
        let is_best = blocks.tip.is_none_or(|tip| height > tip.height);
        blocks.rivals.extend(if is_best { blocks.tip.replace(block) } else { Some(block) });
        blocks.rivals.retain(|rival| rival.id != header.parent());
        txids.iter().filter(|_| is_best).for_each(|txid| blocks.evict_for(*txid));
        blocks.known.insert(block.id, (header, height, txids));
    }

    /// Makes a transaction known, so that a block can hold it, without sending it.
    pub(crate) fn prepare(&self, transaction: Transaction) -> Txid {
        let txid = transaction.compute_txid().into();
        self.0.lock().transactions.insert(txid, transaction);
        txid
    }

    /// Puts a transaction in the mempool, in place of any that conflict with it.
    pub(crate) fn send(&self, transaction: Transaction) -> Txid {
        let txid = self.prepare(transaction);
        let blocks = &mut *self.0.lock();
        blocks.evict_for(txid);
        blocks.mempool.insert(txid);
        txid
    }

    fn ask<T>(&self, answer: impl FnOnce(&Blocks) -> Option<T>) -> Result<T, Problem> {
        let blocks = self.0.lock();
        Ok(answer(&blocks).filter(|_| !blocks.is_down).ok_or(RpcError::Busy)?)
    }
}

impl ChainSource for FakeChain {
    fn tip(&self) -> Result<SourceTip, Problem> {
        self.ask(|blocks| {
            Some(SourceTip { block: blocks.tip?, behind: 0, first_height: blocks.first_height })
        })
    }

    fn refresh(&self) {
        self.0.lock().refreshes += 1;
    }

    fn are_tips_cheap(&self) -> bool {
        self.0.lock().has_cheap_tips
    }

    fn best_block(&self) -> Result<BlockId, Problem> {
        self.ask(|blocks| Some(blocks.tip?.id))
    }

    fn await_tip(&self, _: Duration) -> Result<Option<BlockId>, Problem> {
        Ok(None)
    }

    fn header(&self, id: BlockId) -> Result<Header, Problem> {
        self.ask(|blocks| Some(blocks.known.get(&id)?.0.clone()))
    }

    fn rival_tips(&self, _: BlockId) -> Result<Vec<BlockRef>, Problem> {
        self.0.lock().tip_scans += 1;
        self.ask(|blocks| Some(blocks.rivals.clone()))
    }

    fn check_health(&self) -> Result<Option<UnixTime>, Problem> {
        self.ask(|_| Some(None))
    }

    fn block(&self, id: BlockId, detail: Detail) -> Result<Option<BlockContents>, Problem> {
        self.0.lock().block_reads += 1;
        self.ask(|blocks| {
            let (_, height, txids) = blocks.known.get(&id)?;
            let empty = Transaction {
                version: Version::TWO,
                lock_time: LockTime::ZERO,
                input: vec![],
                output: vec![],
            };
            let whole =
                txids.iter().map(|txid| blocks.transactions.get(txid).unwrap_or(&empty).clone());
            let transactions = whole.filter(|_| detail == Detail::Whole).collect();
            let contents = BlockContents { txids: txids.clone(), coinbase: None, transactions };
            Some((*height >= blocks.pruned_below).then_some(contents))
        })
    }

    fn transaction(&self, txid: Txid, inputs: &[OutPoint]) -> Result<(TxAnswer, BlockId), Problem> {
        self.ask(|blocks| {
            let answer = match blocks.rivals_of(txid, inputs).pop() {
                _ if blocks.mempool.contains(&txid) => {
                    TxAnswer::Mempool(some_inputs(&blocks.transactions[&txid]))
                }
                Some(by) => TxAnswer::Replaced(Some(by)),
                None => TxAnswer::Absent,
            };
            Some((answer, blocks.tip?.id))
        })
    }

    fn mempool(&self) -> Result<Option<Vec<Txid>>, Problem> {
        self.ask(|blocks| {
            Some((!blocks.hides_mempool).then(|| blocks.mempool.iter().copied().collect()))
        })
    }

    fn mempool_transactions(&self, txids: &[Txid]) -> Result<Vec<Transaction>, Problem> {
        self.ask(|blocks| txids.iter().map(|txid| blocks.transactions.get(txid).cloned()).collect())
    }

    fn blind_spot(&self) -> Option<&'static str> {
        None
    }
}
