//! What a chain source says of a block's transactions, and of a single one.

use bitcoin::{OutPoint, Transaction, TxOut};
use hashbeat_verifier::{BlockId, Txid};

use super::tx_index::BlockRef;

/// What the orders need of a transaction.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct TxSummary {
    pub(crate) txid: Txid,
    /// A coinbase spends nothing.
    pub(crate) inputs: Vec<OutPoint>,
    pub(crate) outputs: Vec<TxOut>,
}

impl From<Transaction> for TxSummary {
    fn from(transaction: Transaction) -> Self {
        let spent = transaction.input.iter().map(|input| input.previous_output);
        Self {
            txid: transaction.compute_txid().into(),
            inputs: spent.filter(|spent| !spent.is_null()).collect(),
            outputs: transaction.output,
        }
    }
}

/// How much of a block is needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Detail {
    Txids,
    Whole,
}

/// What is needed of a block beside its header.
#[derive(Debug, Default)]
pub(crate) struct BlockContents {
    pub(crate) txids: Vec<Txid>,
    /// Its serialised coinbase transaction.
    pub(crate) coinbase: Option<Vec<u8>>,
    /// None unless the block was read whole.
    pub(crate) transactions: Vec<TxSummary>,
}

impl BlockContents {
    pub(crate) fn whole(transactions: Vec<Transaction>) -> Self {
        let coinbase = transactions.first().filter(|first| first.is_coinbase());
        let coinbase = coinbase.map(bitcoin::consensus::serialize);
        let transactions: Vec<TxSummary> = transactions.into_iter().map(Into::into).collect();
        Self { txids: transactions.iter().map(|it| it.txid).collect(), coinbase, transactions }
    }
}

/// What a chain source says of a transaction.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum TxAnswer {
    /// In a block of its best chain.
    Confirmed { block: BlockId, confirmations: u64 },
    /// In its mempool, spending these outputs.
    Mempool(Vec<OutPoint>),
    /// Another transaction in its mempool, whose id it may know, spends one of its inputs.
    Replaced(Option<Txid>),
    /// Nowhere that it can look.
    Absent,
}

/// What has been seen of a transaction, on a chain that the node knows.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Sighting {
    Block(BlockRef),
    /// With the outputs that it spends.
    Mempool(Vec<OutPoint>),
    /// Another transaction spends one of its inputs, in a block or else in the mempool.
    Conflict {
        txid: Option<Txid>,
        block: Option<BlockRef>,
    },
    Absent,
}
