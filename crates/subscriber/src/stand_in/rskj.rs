//! A node that answers as rskj's `Web3Impl` and `BlockResultDTO` do. It holds all in memory.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;

use alloy_rlp::PayloadView;
use axum::extract::State;
use axum::http::StatusCode;
use axum::{Json, Router};
use hashbeat_verifier::http::Server;
use hashbeat_verifier::{AuxHeader, BindError, BlockId};
use parking_lot::Mutex;
use serde_json::{Value, json};
use sha3::{Digest, Keccak256};

use super::chain::RootstockBlock;

/// The name of each field of the RLP in the JSON, and whether it is a quantity.
const FIELDS: [(&str, bool); 15] = [
    ("parentHash", false),
    ("sha3Uncles", false),
    ("miner", false),
    ("stateRoot", false),
    ("transactionsRoot", false),
    ("receiptsRoot", false),
    ("logsBloom", false),
    ("difficulty", true),
    ("number", true),
    ("gasLimit", true),
    ("gasUsed", true),
    ("timestamp", true),
    ("extraData", false),
    ("paidFees", true),
    ("minimumGasPrice", true),
];
const PROOF: [&str; 3] = [
    "bitcoinMergedMiningHeader",
    "bitcoinMergedMiningMerkleProof",
    "bitcoinMergedMiningCoinbaseTransaction",
];

/// How an endpoint falls short of a whole node.
#[derive(Debug, Clone, Default)]
pub struct Quirks {
    /// It refuses the two uncle calls, and never stored an uncle as a block.
    pub lacks_uncle_calls: bool,
    /// It gives each block itself for each of its uncles.
    pub lists_false_uncles: bool,
    /// It answers every call with HTTP status 429.
    pub is_limiting: bool,
    /// It answers null for the blocks and uncles with these numbers.
    pub null_at: BTreeSet<u64>,
    /// It overstates the difficulty of those with these numbers.
    pub lies_at: BTreeSet<u64>,
}

#[derive(Debug, Default)]
struct Node {
    main: BTreeMap<u64, BlockId>,
    blocks: HashMap<BlockId, RootstockBlock>,
    quirks: Quirks,
    calls: u64,
}

/// A handle to the node.
#[derive(Debug, Clone, Default)]
pub struct Rskj(Arc<Mutex<Node>>);

impl Rskj {
    /// Makes a block the tip, in place of any with its number or a higher one.
    pub fn connect(&self, block: RootstockBlock) {
        let (id, number) = (id_of(&block.header), block.header.number());
        let mut node = self.0.lock();
        node.main.split_off(&number);
        node.main.insert(number, id);
        node.blocks.insert(id, block);
    }

    /// Changes how it behaves.
    pub fn set_quirks(&self, quirks: Quirks) {
        self.0.lock().quirks = quirks;
    }

    /// Returns how many calls it has had.
    pub fn calls(&self) -> u64 {
        self.0.lock().calls
    }

    /// Returns each block of the main chain, followed by its uncles, in JSON.
    pub fn export(&self) -> Vec<Value> {
        let node = self.0.lock();
        let with_uncles = |block: &RootstockBlock| {
            let uncles = block.uncles.iter().map(|uncle| describe(uncle, &[]));
            [describe(&block.header, &listed(block))].into_iter().chain(uncles).collect::<Vec<_>>()
        };
        node.main.values().flat_map(|id| with_uncles(&node.blocks[id])).collect()
    }

    /// Answers a JSON-RPC request with an HTTP status and a body.
    pub fn answer(&self, request: &Value) -> (u16, Value) {
        let mut node = self.0.lock();
        node.calls += 1;
        if node.quirks.is_limiting {
            return (429, Value::Null);
        }
        let mut answer = json!({ "jsonrpc": "2.0", "id": request["id"] });
        match node.call(request["method"].as_str().unwrap_or_default(), &request["params"]) {
            Some(result) => answer["result"] = result,
            None => answer["error"] = json!({ "code": -32601, "message": "method not found" }),
        }
        (200, answer)
    }

    /// Serves it on a free port of loopback, under any path.
    ///
    /// # Errors
    /// If no port can be opened.
    pub async fn serve(&self) -> Result<Server, BindError> {
        let answer = async |State(node): State<Self>, Json(request): Json<Value>| {
            let (status, body) = node.answer(&request);
            (StatusCode::from_u16(status).unwrap_or_default(), Json(body))
        };
        let routes = Router::new().fallback(answer).with_state(self.clone());
        Server::start(SocketAddr::from(([127, 0, 0, 1], 0)), routes, Router::new(), None).await
    }
}

impl Node {
    fn call(&self, method: &str, params: &Value) -> Option<Value> {
        let text = |index: usize| params[index].as_str().unwrap_or_default();
        let number = |index| u64::from_str_radix(text(index).strip_prefix("0x")?, 16).ok();
        let by_hash = || self.blocks.get(&text(0).parse().ok()?);
        let by_number = || match text(0) {
            "latest" => self.blocks.get(self.main.values().next_back()?),
            _ => self.blocks.get(self.main.get(&number(0)?)?),
        };
        let whole = |block: &RootstockBlock| match self.quirks.lists_false_uncles {
            true => self.show(&block.header, &vec![id_of(&block.header); block.uncles.len()]),
            false => self.show(&block.header, &listed(block)),
        };
        let found = match method {
            "eth_getBlockByNumber" => by_number().and_then(whole),
            "eth_getBlockByHash" => by_hash().and_then(whole),
            "eth_getUncleByBlockHashAndIndex" if self.quirks.lists_false_uncles => {
                by_hash().and_then(whole)
            }
            "eth_getUncleByBlockHashAndIndex" if !self.quirks.lacks_uncle_calls => {
                by_hash().and_then(|block| self.show(block.uncles.get(number(1)? as usize)?, &[]))
            }
            _ => return None,
        };
        Some(found.unwrap_or_default())
    }

    fn show(&self, header: &AuxHeader, uncles: &[BlockId]) -> Option<Value> {
        let mut block = describe(header, uncles);
        if self.quirks.lies_at.contains(&header.number()) {
            block["difficulty"] = format!("{}0", block["difficulty"].as_str()?).into();
        }
        (!self.quirks.null_at.contains(&header.number())).then_some(block)
    }
}

/// Returns the hashes of a block's uncles. Those whose headers are not at hand are made up.
fn listed(block: &RootstockBlock) -> Vec<BlockId> {
    let count = payloads(&block.header)[15].first().copied().unwrap_or_default();
    let made_up = |index: u8| {
        let seed = Keccak256::new().chain_update(block.header.as_bytes()).chain_update([index]);
        BlockId::from_bytes(seed.finalize().into())
    };
    (0..count)
        .map(|index| block.uncles.get(usize::from(index)).map_or_else(|| made_up(index), id_of))
        .collect()
}

fn payloads(header: &AuxHeader) -> Vec<&[u8]> {
    let Ok(PayloadView::List(items)) = alloy_rlp::Header::decode_raw(&mut header.as_bytes()) else {
        unreachable!("an AuxHeader is a list");
    };
    let payload = |mut item| alloy_rlp::Header::decode_bytes(&mut item, false).unwrap_or_default();
    items.into_iter().map(payload).collect()
}

/// A block's hash covers the Bitcoin header, and not the proof that follows it.
fn id_of(header: &AuxHeader) -> BlockId {
    let (fields, mut bytes) = (payloads(header), Vec::new());
    alloy_rlp::encode_list::<_, [u8]>(&fields[..fields.len() - 2], &mut bytes);
    BlockId::from_bytes(Keccak256::digest(bytes).into())
}

fn describe(header: &AuxHeader, uncles: &[BlockId]) -> Value {
    let fields = payloads(header);
    let mut block = json!({
        "hash": format!("0x{}", id_of(header)),
        "uncles": Vec::from_iter(uncles.iter().map(|uncle| format!("0x{uncle}"))),
        "transactions": [],
    });
    let proof = PROOF.map(|name| (name, false)).into_iter().zip(&fields[fields.len() - 3..]);
    for ((name, is_quantity), bytes) in FIELDS.into_iter().zip(&fields).chain(proof) {
        let digits = hex::encode(bytes);
        block[name] = match digits.trim_start_matches('0') {
            _ if !is_quantity => format!("0x{digits}"),
            "" => "0x0".into(),
            digits => format!("0x{digits}"),
        }
        .into();
    }
    block
}
