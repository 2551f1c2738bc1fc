//! What an order needs: which of its parts count, and whether they suffice.

use std::collections::BTreeSet;
use std::time::Duration;

use bitcoin::ScriptBuf;
use hashbeat_verifier::{Txid, UnixTime};
use serde::{Deserialize, Serialize};

use super::part::Part;
use crate::live::chain::{BlockRef, ChainState};

/// Where no mempool showed when a payment was sent, it is in time until this long after the expiry.
/// An invoice also waits this long for a payment that has left the mempool.
pub(super) const GRACE: Duration = Duration::from_secs(3600);
/// Bitcoin Core keeps a transaction for two weeks, so for that long another node may still have it.
pub(super) const MEMPOOL_LIFE: Duration = Duration::from_secs(14 * 86_400);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Condition {
    Amount(AmountDue),
    Transactions(TransactionSet),
}

impl Condition {
    /// Returns what a part counts for. The parts suffice once that adds up to [`Condition::needed`].
    pub(super) fn weight(&self, part: &Part, is_live: bool) -> u64 {
        match self {
            Self::Amount(_) if is_live => part.timely_sat,
            Self::Amount(_) => part.timely_sat.saturating_sub(part.passed_on_sat),
            Self::Transactions(set) => set.needed.contains(&part.txid).into(),
        }
    }

    pub(super) fn needed(&self) -> u64 {
        match self {
            Self::Amount(due) => due.sat,
            Self::Transactions(set) => set.needed.len() as u64,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Payee {
    pub(crate) text: String,
    pub(crate) script: ScriptBuf,
}

/// The `hashbeat wait` that an invoice without a label belongs to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Waiter {
    pub(crate) token: String,
    /// Whether it has been answered `release`. Until then, a later `wait` may take its place.
    pub(crate) has_release: bool,
}

/// An amount that is to be paid to an address, or to any of a few.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct AmountDue {
    pub(crate) addresses: Vec<Payee>,
    pub(crate) sat: u64,
    pub(crate) expires: Option<UnixTime>,
    /// Whether the mempool was seen from its making until after its expiry, so that no grace applies.
    pub(crate) is_closed: bool,
    /// The lowest height of a block that could pay it when it was made.
    pub(crate) first_height: u64,
    /// The tip at that time.
    pub(crate) made_on: Option<BlockRef>,
    pub(crate) counts_earlier: bool,
    /// The height from which blocks that have been searched already must be searched for it.
    pub(crate) backfill_from: Option<u64>,
    pub(crate) waiter: Option<Waiter>,
}

impl AmountDue {
    /// Tells whether a payment that is first seen at `time` is late.
    pub(super) fn is_late(&self, time: UnixTime) -> bool {
        let grace = if self.is_closed { Duration::ZERO } else { GRACE };
        self.expires.is_some_and(|expiry| time > expiry + grace)
    }

    /// Tells whether what a block holds was confirmed before the invoice, and so does not count.
    /// A block that came later as a rival is not earlier, whatever its height.
    pub(super) fn is_earlier(&self, block: BlockRef, chain: &ChainState) -> bool {
        let at_its_height = |tip: BlockRef| {
            let mut ancestry = chain.tree.ancestry(tip.id);
            ancestry.find(|entry| entry.height == block.height).map(|entry| entry.header.id())
        };
        block.height < self.first_height
            && self.made_on.and_then(at_its_height).is_none_or(|id| id == block.id)
    }
}

/// Transactions that must each be safe. A watch is a set of one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct TransactionSet {
    pub(crate) needed: BTreeSet<Txid>,
    /// Without this, the set is complete.
    pub(crate) outside: Option<Outside>,
}

/// The invoice of another server, which alone can say whether a set pays it in full.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outside {
    /// What that server is asked by.
    pub(crate) reference: String,
    pub(crate) standing: Standing,
    /// The standing, as a sentence.
    pub(crate) reason: String,
    /// Whether the server has been asked since every transaction of the set became safe.
    pub(crate) is_checked: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Standing {
    /// Something is still due.
    Open,
    Paid,
    /// Its watches are released, and whether to honour the invoice is left to the merchant.
    PaidLate,
    /// It has ended unpaid.
    Void,
}
