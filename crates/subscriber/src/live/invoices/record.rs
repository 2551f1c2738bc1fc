//! An invoice as it is stored, with the outputs that pay it.

use std::time::Duration;

use bitcoin::{Amount, OutPoint, ScriptBuf};
use hashbeat_verifier::{Txid, UnixTime};
use serde::{Deserialize, Serialize};

use super::request::InvoiceRequest;
use crate::live::chain::{BlockRef, ChainState, SEARCH_DEPTH};
use crate::live::invoice::InvoiceState;
use crate::live::payments::{AskedLimit, ReleaseRecord};

/// Where no mempool showed when a payment was sent, it is in time until this long after the expiry.
pub(super) const GRACE: Duration = Duration::from_secs(3600);
/// Anybody can send dust to an address. Past this many outputs, the smallest make room.
const MAX_OUTPUTS: usize = 256;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Output {
    pub(super) txid: Txid,
    pub(super) vout: u32,
    pub(super) amount: Amount,
    /// Some of what its transaction spends. A coinbase has none.
    pub(super) inputs: Vec<OutPoint>,
    pub(super) is_late: bool,
    /// It stays when the block leaves the best chain, until another block holds it.
    pub(super) block: Option<BlockRef>,
    /// Whether that block was seen to leave. The chain cannot tell once its header is dropped.
    pub(super) has_left: bool,
    pub(super) in_mempool: bool,
    pub(super) replaced_by: Option<Txid>,
    pub(super) release: ReleaseRecord,
}

impl Output {
    pub(super) fn best_block(&self, chain: &ChainState) -> Option<BlockRef> {
        let is_best =
            |block: &BlockRef| chain.is_on_best_chain(*block) && !chain.is_unproven(*block);
        self.block.filter(|block| !self.has_left && is_best(block))
    }

    /// Tells whether it is in the best chain or the mempool.
    pub(super) fn is_live(&self, chain: &ChainState) -> bool {
        self.in_mempool || self.best_block(chain).is_some()
    }
}

/// What was last announced of an invoice.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Told {
    pub(crate) state: InvoiceState,
    pub(super) paid_sat: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct InvoiceRecord {
    pub(crate) id: String,
    pub(super) label: Option<String>,
    pub(super) address: String,
    pub(super) script: ScriptBuf,
    pub(super) amount: Amount,
    pub(super) limit: AskedLimit,
    pub(super) worth: f64,
    pub(super) created_ms: u64,
    pub(super) expires_ms: Option<u64>,
    /// Outputs in blocks below this were paid before it was made.
    pub(super) first_height: u64,
    /// Whether blocks from there on were scanned before it existed, and must be again.
    pub(crate) needs_backfill: bool,
    /// Whether the whole mempool has been seen since its expiry, so that all else is late.
    pub(super) is_closed: bool,
    /// Whether a block that could pay it was pruned before it could be searched.
    pub(super) missed_a_block: bool,
    pub(super) was_released: bool,
    /// A cancelled invoice that was released is kept, so that its outputs pay no other.
    pub(super) is_cancelled: bool,
    pub(crate) told: Told,
    pub(super) outputs: Vec<Output>,
}

impl InvoiceRecord {
    /// Makes an invoice while the network's best block is at `height`.
    pub(crate) fn new(id: String, request: InvoiceRequest, height: u64, now: UnixTime) -> Self {
        let mut limit = AskedLimit::default();
        limit.add(request.risk_limit);
        let earlier = if request.count_earlier { SEARCH_DEPTH as u64 } else { 0 };
        Self {
            id,
            label: request.label,
            address: request.address.to_string(),
            script: request.address.script_pubkey(),
            amount: request.amount,
            limit,
            worth: request.worth.unwrap_or(request.amount.to_sat() as f64),
            created_ms: now.to_millis(),
            expires_ms: request.expires_in.map(|lifetime| (now + lifetime).to_millis()),
            first_height: (height + 1).saturating_sub(earlier),
            needs_backfill: request.count_earlier,
            is_closed: false,
            missed_a_block: false,
            was_released: false,
            is_cancelled: false,
            told: Told { state: InvoiceState::Unseen, paid_sat: 0 },
            outputs: Vec::new(),
        }
    }

    /// Tells whether a payment that is first seen at `time`, or in a block of that time, is late.
    pub(super) fn is_late(&self, time: UnixTime) -> bool {
        self.is_closed
            || self.expires_ms.is_some_and(|expiry| time > UnixTime::from_millis(expiry) + GRACE)
    }

    /// Returns what is still to be sent.
    pub(super) fn due(&self, chain: &ChainState) -> Amount {
        let counted = self.outputs.iter().filter(|output| !output.is_late && output.is_live(chain));
        Amount::from_sat(self.amount.to_sat().saturating_sub(total(counted)))
    }

    /// Takes a new output, unless it is the least of too many.
    pub(super) fn push(&mut self, output: Output, chain: &ChainState) {
        self.outputs.push(output);
        if self.outputs.len() > MAX_OUTPUTS {
            let was_released = self.was_released;
            let worth = |output: &Output| {
                (was_released && output.release.is_released, output.is_live(chain), output.amount)
            };
            let least =
                (0..self.outputs.len()).rev().min_by_key(|index| worth(&self.outputs[*index]));
            self.outputs.remove(least.unwrap_or(MAX_OUTPUTS));
        }
    }
}

/// Returns what outputs add up to, in satoshis.
pub(super) fn total<'a>(outputs: impl Iterator<Item = &'a Output>) -> u64 {
    outputs.fold(0, |sum, output| sum.saturating_add(output.amount.to_sat()))
}
