//! Bitcoin Core as a chain source.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{OutPoint, Transaction};
use hashbeat_verifier::{BlockId, Header, Network, Txid, UnixTime};
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

use super::rpc::Rpc;
use super::source::{ChainSource, SourceTip};
use crate::live::chain::{BlockContents, BlockRef, Detail, Problem, TxAnswer, TxSummary, health};
use crate::live::config::RpcConfig;
use crate::live::error::RpcError;

#[derive(Debug)]
pub(crate) struct Bitcoind {
    rpc: Rpc,
    network: Network,
    /// The optional calls that it has turned down.
    refused: Mutex<Vec<&'static str>>,
    /// Whether it has been found to relay transactions and to have loaded its mempool. A failed call
    /// may mean a restart, so it clears this.
    has_mempool: AtomicBool,
}

impl Bitcoind {
    /// Fails if the node is unsuitable. One that may only need time is waited for.
    pub(crate) fn connect(config: &RpcConfig, network: Network) -> Result<Self, RpcError> {
        let rpc = Rpc::new(config)?;
        match rpc.chain_info(network) {
            Err(error) if error.may_pass() => tracing::warn!("waiting: {error}"),
            answer => _ = answer?,
        }
        Ok(Self { rpc, network, refused: Mutex::default(), has_mempool: AtomicBool::new(false) })
    }

    /// Makes a call that the node need not allow. After one refusal it is not made again.
    fn optional<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<Option<T>, RpcError> {
        if self.refused.lock().contains(&method) {
            return Ok(None);
        }
        match self.rpc.call(method, params) {
            Err(RpcError::Forbidden(_) | RpcError::Refused { .. } | RpcError::Garbled(_)) => {
                // A proxy or rpcallowip may be turning every call down just now.
                self.rpc.call::<BlockId>("getbestblockhash", json!([]))?;
                tracing::info!(
                    "the Bitcoin node does not answer `{method}`, so Hashbeat does without it"
                );
                self.refused.lock().push(method);
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }

    /// Tells whether a transaction in the mempool spends one of `inputs`.
    ///
    /// An output may also be gone because its own transaction was evicted, or is not loaded yet
    /// after a restart. So it must be shown to exist first.
    fn is_spent_in_mempool(&self, inputs: &[OutPoint]) -> Result<bool, RpcError> {
        for input in inputs {
            let is_unspent = |with_mempool: bool| {
                self.rpc
                    .call::<Value>("gettxout", json!([input.txid, input.vout, with_mempool]))
                    .map(|output| !output.is_null())
            };
            if !is_unspent(true)?
                && (is_unspent(false)? || self.knows(input.txid.into())?)
                && !is_unspent(true)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn knows(&self, txid: Txid) -> Result<bool, RpcError> {
        Ok(self.rpc.find::<IgnoredAny>("getrawtransaction", json!([txid, false]))?.is_some())
    }

    /// Tells why a transaction is not in the mempool.
    fn absence(&self, txid: Txid, inputs: &[OutPoint]) -> Result<TxAnswer, RpcError> {
        #[derive(Deserialize)]
        struct Spend {
            spendingtxid: Option<Txid>,
        }
        let asked: Vec<Value> =
            inputs.iter().map(|input| json!({ "txid": input.txid, "vout": input.vout })).collect();
        let spends: Option<Vec<Spend>> = match inputs {
            [] => None,
            _ => self.optional("gettxspendingprevout", json!([asked]))?,
        };
        let by = spends.iter().flatten().find_map(|spend| spend.spendingtxid);
        if by.is_none() && (spends.is_some() || !self.is_spent_in_mempool(inputs)?) {
            return Ok(TxAnswer::Absent);
        }
        // It may have come back meanwhile, and be the spender itself.
        let is_back = by.map_or_else(|| self.is_in_mempool(txid), |by| Ok(by == txid))?;
        Ok(if is_back { TxAnswer::Mempool(inputs.to_vec()) } else { TxAnswer::Replaced(by) })
    }

    fn is_in_mempool(&self, txid: Txid) -> Result<bool, RpcError> {
        let found = self.rpc.find::<Value>("getrawtransaction", json!([txid, true]))?;
        Ok(found.is_some_and(|found| found["blockhash"].is_null()))
    }
}

/// One entry of `getchaintips`.
#[derive(Deserialize)]
struct ChainTip {
    hash: BlockId,
    height: u64,
    status: String,
}

fn rivals_of(best: BlockId, tips: Vec<ChainTip>) -> Result<Vec<BlockRef>, Problem> {
    if tips.iter().any(|tip| tip.status == "active" && tip.hash != best) {
        return Err(Problem::Behind(1));
    }
    let rivals = tips.into_iter().filter(|tip| !["active", "invalid"].contains(&&*tip.status));
    Ok(rivals.map(|tip| BlockRef { id: tip.hash, height: tip.height }).collect())
}

impl ChainSource for Bitcoind {
    fn tip(&self) -> Result<SourceTip, Problem> {
        let info = self
            .rpc
            .chain_info(self.network)
            .inspect_err(|_| self.has_mempool.store(false, Relaxed))?;
        if info.initialblockdownload {
            return Err(Problem::Syncing { blocks: info.blocks, headers: info.headers });
        }
        let block = BlockRef { id: info.bestblockhash, height: info.blocks };
        Ok(SourceTip { block, behind: info.headers.saturating_sub(info.blocks), first_height: 0 })
    }

    fn best_block(&self) -> Result<BlockId, Problem> {
        Ok(self.rpc.call("getbestblockhash", json!([]))?)
    }

    fn await_tip(&self, longest: Duration) -> Result<Option<BlockId>, Problem> {
        #[derive(Deserialize)]
        struct Tip {
            hash: BlockId,
        }
        let tip: Option<Tip> =
            self.optional("waitfornewblock", json!([longest.as_millis() as u64]))?;
        Ok(tip.map(|tip| tip.hash))
    }

    fn header(&self, id: BlockId) -> Result<Header, Problem> {
        Ok(self.rpc.header(id)?)
    }

    fn rival_tips(&self, best: BlockId) -> Result<Vec<BlockRef>, Problem> {
        rivals_of(best, self.rpc.call("getchaintips", json!([]))?)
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

    fn block(&self, id: BlockId, detail: Detail) -> Result<Option<BlockContents>, Problem> {
        #[derive(Deserialize)]
        struct Block {
            tx: Vec<Txid>,
        }
        if detail == Detail::Whole {
            let Some(hex) = self.rpc.find::<String>("getblock", json!([id, 0]))? else {
                return Ok(None);
            };
            let block = deserialize_hex(&hex)
                .ok()
                .filter(|block: &bitcoin::Block| block.block_hash() == id.into());
            return Ok(Some(BlockContents::whole(
                block.ok_or(RpcError::Garbled("getblock"))?.txdata,
            )));
        }
        let Some(Block { tx: txids }) = self.rpc.find("getblock", json!([id, 1]))? else {
            return Ok(None);
        };
        let coinbase: Option<String> = match txids.first() {
            Some(txid) => self.rpc.find("getrawtransaction", json!([txid, false, id]))?,
            None => None,
        };
        let coinbase = coinbase.and_then(|text| hex::decode(text).ok());
        Ok(Some(BlockContents { txids, coinbase, transactions: Vec::new() }))
    }

    fn find(&self, txid: Txid, inputs: &[OutPoint]) -> Result<(TxAnswer, BlockId), Problem> {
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
                TxAnswer::Mempool(TxSummary::from(transaction).inputs)
            }
            _ => self.absence(txid, inputs)?,
        };
        Ok((answer, self.best_block()?))
    }

    fn list_mempool(&self) -> Result<Option<Vec<Txid>>, Problem> {
        if !self.has_mempool.swap(false, Relaxed) {
            let relays =
                self.rpc.call::<Value>("getnetworkinfo", json!([]))?["localrelay"] != false;
            let info: Option<Value> = self.optional("getmempoolinfo", json!([]))?;
            if !relays || info.is_some_and(|info| info["loaded"] == false) {
                return Ok(None);
            }
        }
        let listed = self.optional("getrawmempool", json!([]))?;
        self.has_mempool.store(true, Relaxed);
        Ok(listed)
    }

    fn read_mempool(&self, txids: &[Txid]) -> Result<Vec<TxSummary>, Problem> {
        let found: Vec<String> = self
            .rpc
            .find_each("getrawtransaction", txids.iter().map(|txid| json!([txid, false])))?;
        let decode = |hex: &String| {
            deserialize_hex::<Transaction>(hex)
                .map(Into::into)
                .or(Err(RpcError::Garbled("getrawtransaction").into()))
        };
        found.iter().map(decode).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rival_that_wins_between_two_calls_is_not_missed() {
        let hash = |byte: &str| json!(byte.repeat(32));
        let id = |byte| serde_json::from_value::<BlockId>(hash(byte)).unwrap();
        let tips = || {
            serde_json::from_value(json!([
                { "hash": hash("aa"), "height": 8, "branchlen": 0, "status": "active" },
                { "hash": hash("bb"), "height": 7, "branchlen": 2, "status": "valid-fork" },
                { "hash": hash("cc"), "height": 9, "branchlen": 3, "status": "invalid" },
            ]))
            .unwrap()
        };
        let rivals = rivals_of(id("aa"), tips()).unwrap();
        assert!(matches!(rivals[..], [BlockRef { id: rival, height: 7 }] if rival == id("bb")));
        assert!(matches!(rivals_of(id("bb"), tips()), Err(Problem::Behind(1))));
    }
}
