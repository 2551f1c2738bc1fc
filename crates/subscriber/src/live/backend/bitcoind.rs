//! Bitcoin Core as a chain source.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{OutPoint, Transaction};
use hashbeat_verifier::{BlockId, Header, Network, Txid, UnixTime};
use serde::Deserialize;
use serde_json::{Value, json};

use super::rpc::Rpc;
use super::source::{ChainSource, SourceTip};
use crate::live::chain::{BlockContents, BlockRef, Problem, TxAnswer, health};
use crate::live::config::RpcConfig;
use crate::live::error::RpcError;

const INPUTS_KEPT: usize = 8;

#[derive(Debug)]
pub(crate) struct Bitcoind {
    rpc: Rpc,
    network: Network,
}

impl Bitcoind {
    /// Fails if the node is unsuitable. One that may only need time is waited for.
    pub(crate) fn connect(config: &RpcConfig, network: Network) -> Result<Self, RpcError> {
        let rpc = Rpc::new(config)?;
        match rpc.chain_info(network) {
            Err(error) if error.may_pass() => tracing::warn!("waiting: {error}"),
            answer => _ = answer?,
        }
        Ok(Self { rpc, network })
    }

    fn is_any_spent(&self, inputs: &[OutPoint]) -> Result<bool, RpcError> {
        for input in inputs {
            if self.rpc.call::<Value>("gettxout", json!([input.txid, input.vout, true]))?.is_null()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl ChainSource for Bitcoind {
    fn tip(&self) -> Result<SourceTip, Problem> {
        let info = self.rpc.chain_info(self.network)?;
        if info.initialblockdownload {
            return Err(Problem::Syncing { blocks: info.blocks, headers: info.headers });
        }
        let block = BlockRef { id: info.bestblockhash, height: info.blocks };
        Ok(SourceTip { block, behind: info.headers.saturating_sub(info.blocks), first_height: 0 })
    }

    fn header(&self, id: BlockId) -> Result<Header, Problem> {
        Ok(self.rpc.header(id)?)
    }

    fn rival_tips(&self) -> Result<Vec<BlockRef>, Problem> {
        #[derive(Deserialize)]
        struct Tip {
            hash: BlockId,
            height: u64,
            status: String,
        }
        let tips: Vec<Tip> = self.rpc.call("getchaintips", json!([]))?;
        let rivals = tips.into_iter().filter(|tip| !["active", "invalid"].contains(&&*tip.status));
        Ok(rivals.map(|tip| BlockRef { id: tip.hash, height: tip.height }).collect())
    }

    fn check_health(&self) -> Result<Option<UnixTime>, Problem> {
        #[derive(Deserialize)]
        struct Peers {
            connections: u64,
            timeoffset: i64,
        }
        let (peers, date): (Peers, _) = self.rpc.dated_call("getnetworkinfo", json!([]))?;
        // A private test chain has no peers by design.
        if peers.connections == 0 && self.network.name() == Network::BITCOIN.name() {
            return Err(Problem::Isolated);
        }
        health::check_offset(peers.timeoffset).map(|()| date)
    }

    fn block(&self, id: BlockId) -> Result<Option<BlockContents>, Problem> {
        #[derive(Deserialize)]
        struct Block {
            tx: Vec<Txid>,
        }
        let Some(Block { tx: txids }) = self.rpc.find("getblock", json!([id, 1]))? else {
            return Ok(None);
        };
        let coinbase: Option<String> = match txids.first() {
            Some(txid) => self.rpc.find("getrawtransaction", json!([txid, false, id]))?,
            None => None,
        };
        Ok(Some(BlockContents {
            txids,
            coinbase: coinbase.and_then(|text| hex::decode(text).ok()),
        }))
    }

    fn transaction(&self, txid: Txid, inputs: &[OutPoint]) -> Result<(TxAnswer, BlockId), Problem> {
        #[derive(Deserialize)]
        struct Found {
            hex: String,
            blockhash: Option<BlockId>,
            #[serde(default)]
            confirmations: u64,
        }
        let answer = match self.rpc.find("getrawtransaction", json!([txid, true]))? {
            Some(Found { blockhash: Some(block), confirmations: confirmations @ 1.., .. }) => {
                TxAnswer::Confirmed { block, confirmations }
            }
            Some(Found { blockhash: None, hex, .. }) => {
                let transaction: Transaction =
                    deserialize_hex(&hex).or(Err(RpcError::Garbled("getrawtransaction")))?;
                let spent = transaction.input.iter().map(|input| input.previous_output);
                TxAnswer::Mempool(spent.take(INPUTS_KEPT).collect())
            }
            _ => TxAnswer::Absent { is_spent: self.is_any_spent(inputs)? },
        };
        Ok((answer, self.rpc.call("getbestblockhash", json!([]))?))
    }

    fn blind_spot(&self) -> Option<&'static str> {
        None
    }
}
