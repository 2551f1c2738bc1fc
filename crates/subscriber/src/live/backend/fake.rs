//! A chain source that a test fills by hand. It answers as a pruned Core without an index does.

use std::collections::HashMap;

use bitcoin::OutPoint;
use hashbeat_verifier::{BlockId, Header, Txid, UnixTime};
use parking_lot::Mutex;

use super::source::{ChainSource, SourceTip};
use crate::live::chain::{BlockContents, BlockRef, Problem, TxAnswer};
use crate::live::error::RpcError;

#[derive(Debug, Default)]
pub(crate) struct Blocks {
    known: HashMap<BlockId, (Header, u64, Vec<Txid>)>,
    tip: Option<BlockRef>,
    rivals: Vec<BlockRef>,
    /// The height of a block whose parent is not known.
    pub(crate) first_height: u64,
    /// Each transaction's inputs.
    pub(crate) mempool: HashMap<Txid, Vec<OutPoint>>,
    pub(crate) is_down: bool,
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
        blocks.mempool.retain(|txid, _| !(is_best && txids.contains(txid)));
        blocks.known.insert(block.id, (header, height, txids));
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

    fn header(&self, id: BlockId) -> Result<Header, Problem> {
        self.ask(|blocks| Some(blocks.known.get(&id)?.0.clone()))
    }

    fn rival_tips(&self) -> Result<Vec<BlockRef>, Problem> {
        self.ask(|blocks| Some(blocks.rivals.clone()))
    }

    fn check_health(&self) -> Result<Option<UnixTime>, Problem> {
        self.ask(|_| Some(None))
    }

    fn block(&self, id: BlockId) -> Result<Option<BlockContents>, Problem> {
        let contents = |(.., txids): &(_, _, Vec<Txid>)| BlockContents {
            txids: txids.clone(),
            coinbase: None,
        };
        self.ask(|blocks| Some(blocks.known.get(&id).map(contents)))
    }

    fn transaction(&self, txid: Txid, inputs: &[OutPoint]) -> Result<(TxAnswer, BlockId), Problem> {
        self.ask(|blocks| {
            let is_spent = blocks.mempool.values().flatten().any(|spent| inputs.contains(spent));
            let found = blocks.mempool.get(&txid).cloned().map(TxAnswer::Mempool);
            Some((found.unwrap_or(TxAnswer::Absent { is_spent }), blocks.tip?.id))
        })
    }

    fn blind_spot(&self) -> Option<&'static str> {
        None
    }
}
