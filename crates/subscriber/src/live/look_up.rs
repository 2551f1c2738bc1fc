//! Finding payments: in recent blocks, in the mempool, and by the node's index if it has one.

use std::time::{Duration, Instant};

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{OutPoint, Transaction};
use hashbeat_verifier::{BlockId, Txid, UnixTime};
use serde::Deserialize;
use serde_json::{Value, json};

use super::rpc::{Rpc, RpcError};
use super::shared::Shared;
use super::watch::{Placement, Sighting};

/// Searching blocks and looking payments up may each take this long between looks at the tip.
const TIME_SLICE: Duration = Duration::from_millis(250);
const LOOK_UP_EVERY: Duration = Duration::from_millis(500);
const INPUTS_KEPT: usize = 8;

/// The search for watched payments, which goes on a slice at a time.
pub(super) struct Search<'a> {
    shared: &'a Shared,
    rpc: &'a Rpc,
    looked_up: Option<Instant>,
    next_watch: usize,
}

impl<'a> Search<'a> {
    pub(super) fn new(shared: &'a Shared, rpc: &'a Rpc) -> Self {
        Self { shared, rpc, looked_up: None, next_watch: 0 }
    }

    pub(super) fn take_turn(&mut self) -> Result<(), RpcError> {
        let missing = {
            let book = &self.shared.lock().book;
            book.transactions.missing(book.tree.best())
        };
        let started = Instant::now();
        for id in missing.iter().take_while(|_| started.elapsed() < TIME_SLICE) {
            self.search_block(*id)?;
        }
        if missing.is_empty() && self.looked_up.is_none_or(|at| at.elapsed() >= LOOK_UP_EVERY) {
            self.look_up_watches()?;
            self.looked_up = Some(Instant::now());
        }
        Ok(())
    }

    /// A block that a pruned node has dropped counts as empty.
    fn search_block(&self, id: BlockId) -> Result<(), RpcError> {
        #[derive(Default, Deserialize)]
        struct Block {
            tx: Vec<Txid>,
        }
        let block: Block = self.rpc.find("getblock", json!([id, 1]))?.unwrap_or_default();
        let coinbase: Option<String> = match block.tx.first() {
            Some(txid) => self.rpc.find("getrawtransaction", json!([txid, false, id]))?,
            None => None,
        };
        let coinbase = coinbase.and_then(|text| hex::decode(text).ok());
        let mut state = self.shared.lock();
        state.book.search(id, &block.tx, coinbase.as_deref());
        state.is_review_due = true;
        Ok(())
    }

    /// Looks up as many of the unconfirmed payments as there is time for, taking turns.
    fn look_up_watches(&mut self) -> Result<(), RpcError> {
        let mut unconfirmed: Vec<(Txid, Vec<OutPoint>)> = {
            let state = self.shared.lock();
            let watches = state.payments.watches.values().filter(|watch| watch.block.is_none());
            let height = state.book.tree.tip().map_or(0, |tip| tip.height);
            watches.map(|watch| (watch.txid, watch.inputs_to_check(height))).collect()
        };
        self.next_watch %= unconfirmed.len().max(1);
        unconfirmed.rotate_left(self.next_watch);
        let started = Instant::now();
        for (txid, inputs) in unconfirmed.iter().take_while(|_| started.elapsed() < TIME_SLICE) {
            self.next_watch += 1;
            if let Some(sighting) = sighting(self.shared, self.rpc, *txid, inputs)? {
                let state = &mut *self.shared.lock();
                state.payments.sight(&mut state.book, *txid, sighting, UnixTime::now());
            }
        }
        Ok(())
    }
}

/// Asks the node where a transaction is. Gives `None` if the node has a block that we have not
/// searched, since the transaction may be in it.
pub(super) fn sighting(
    shared: &Shared,
    rpc: &Rpc,
    txid: Txid,
    inputs: &[OutPoint],
) -> Result<Option<Sighting>, RpcError> {
    #[derive(Deserialize)]
    struct Found {
        hex: String,
        blockhash: Option<BlockId>,
        #[serde(default)]
        confirmations: u64,
    }
    let found: Option<Found> = rpc.find("getrawtransaction", json!([txid, true]))?;
    let mut is_spent = false;
    if found.as_ref().is_none_or(|found| found.blockhash.is_some() && found.confirmations == 0) {
        for input in inputs {
            is_spent |=
                rpc.call::<Value>("gettxout", json!([input.txid, input.vout, true]))?.is_null();
        }
    }
    let node_tip: BlockId = rpc.call("getbestblockhash", json!([]))?;
    let state = shared.lock();
    let book = &state.book;
    let Some(tip) = book.tree.tip().filter(|tip| tip.header.id() == node_tip) else {
        return Ok(None);
    };
    Ok(match found {
        Some(Found { blockhash: Some(id), confirmations: confirmations @ 1.., .. }) => {
            let height = book
                .tree
                .get(id)
                .map_or((tip.height + 1).saturating_sub(confirmations), |entry| entry.height);
            Some(Sighting::Block(Placement { id, height }))
        }
        Some(Found { blockhash: None, hex, .. }) => {
            let transaction: Transaction =
                deserialize_hex(&hex).or(Err(RpcError::Garbled("getrawtransaction")))?;
            let spent = transaction.input.iter().map(|input| input.previous_output);
            Some(Sighting::Mempool(spent.take(INPUTS_KEPT).collect(), tip.height))
        }
        _ if book.transactions.find(txid).is_some()
            || !book.transactions.missing(book.tree.best()).is_empty() =>
        {
            None
        }
        _ => Some(if is_spent { Sighting::Conflicted } else { Sighting::Missing }),
    })
}
