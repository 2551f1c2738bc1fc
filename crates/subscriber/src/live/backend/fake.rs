//! The fake chain as a chain source. It answers as a pruned Core without an index does.

use std::time::Duration;

use bitcoin::OutPoint;
use hashbeat_verifier::{BlockId, Header, Txid, UnixTime};

use super::source::{ChainSource, SourceTip};
use crate::live::chain::{BlockContents, BlockRef, Detail, Problem, TxAnswer, TxSummary};
use crate::live::error::RpcError;
use crate::live::fake_chain::{Blocks, FakeChain};

fn placed(blocks: &Blocks, id: BlockId) -> BlockRef {
    BlockRef { id, height: blocks.known[&id].1 }
}

impl FakeChain {
    fn ask<T>(&self, answer: impl FnOnce(&Blocks) -> Option<T>) -> Result<T, Problem> {
        let blocks = self.0.lock();
        Ok(answer(&blocks).filter(|_| !blocks.is_down).ok_or(RpcError::Busy)?)
    }
}

impl ChainSource for FakeChain {
    fn tip(&self) -> Result<SourceTip, Problem> {
        self.ask(|blocks| {
            let Some(best) = blocks.best() else { return Some(Err(Problem::Starting)) };
            let first_height = blocks.first_height;
            Some(Ok(SourceTip { block: placed(blocks, best), behind: 0, first_height }))
        })?
    }

    fn refresh(&self) {
        self.0.lock().refreshes += 1;
    }

    fn best_block(&self) -> Result<BlockId, Problem> {
        Ok(self.tip()?.block.id)
    }

    fn await_tip(&self, longest: Duration) -> Result<Option<BlockId>, Problem> {
        let mut blocks = self.0.lock();
        let before = blocks.best();
        self.1.wait_while_for(&mut blocks, |blocks| blocks.best() == before, longest);
        drop(blocks);
        self.best_block().map(Some)
    }

    fn header(&self, id: BlockId) -> Result<Header, Problem> {
        self.ask(|blocks| Some(blocks.known.get(&id)?.0.clone()))
    }

    fn rival_tips(&self, best: BlockId) -> Result<Vec<BlockRef>, Problem> {
        self.0.lock().tip_scans += 1;
        let rivals: Vec<BlockRef> = self.ask(|blocks| {
            let rivals = blocks.tips.iter().filter(|tip| Some(**tip) != blocks.best());
            Some(rivals.map(|tip| placed(blocks, *tip)).collect())
        })?;
        if rivals.iter().any(|rival| rival.id == best) {
            Err(Problem::Behind(1))
        } else {
            Ok(rivals)
        }
    }

    fn check_health(&self) -> Result<Option<UnixTime>, Problem> {
        self.ask(|_| Some(None))
    }

    fn block(&self, id: BlockId, detail: Detail) -> Result<Option<BlockContents>, Problem> {
        self.0.lock().block_reads += 1;
        self.ask(|blocks| {
            let (_, height, txids) = blocks.known.get(&id)?;
            let whole = |txid: &Txid| blocks.transactions.get(txid);
            let coinbase = txids.first().and_then(whole).filter(|first| first.is_coinbase());
            let read = txids.iter().filter(|_| detail == Detail::Whole).filter_map(whole);
            let contents = BlockContents {
                txids: txids.clone(),
                coinbase: coinbase.map(bitcoin::consensus::serialize),
                transactions: read.cloned().map(Into::into).collect(),
            };
            Some((*height >= blocks.pruned_below).then_some(contents))
        })
    }

    fn has_cheap_tips(&self) -> bool {
        self.0.lock().has_cheap_tips
    }

    fn find(&self, txid: Txid, inputs: &[OutPoint]) -> Result<(TxAnswer, BlockId), Problem> {
        self.ask(|blocks| {
            let answer = match blocks.spenders(inputs).pop() {
                _ if blocks.mempool.contains(&txid) => {
                    TxAnswer::Mempool(TxSummary::from(blocks.transactions[&txid].clone()).inputs)
                }
                Some(by) => TxAnswer::Replaced(Some(by)),
                None => TxAnswer::Absent,
            };
            Some((answer, blocks.best()?))
        })
    }

    fn list_mempool(&self) -> Result<Option<Vec<Txid>>, Problem> {
        self.ask(|blocks| {
            Some((!blocks.hides_mempool).then(|| blocks.mempool.iter().copied().collect()))
        })
    }

    fn read_mempool(&self, txids: &[Txid]) -> Result<Vec<TxSummary>, Problem> {
        self.ask(|blocks| {
            txids
                .iter()
                .map(|txid| blocks.transactions.get(txid).cloned().map(Into::into))
                .collect()
        })
    }
}
