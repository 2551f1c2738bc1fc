//! A watched transaction: its orders, and where it has been seen.

use bitcoin::OutPoint;
use hashbeat_verifier::Txid;
use hashbeat_verifier::text::printable;
use serde::{Deserialize, Serialize};

use super::grant::ReleaseRecord;
use super::order::{Entry, MAX_LABEL_CHARS, Order, stricter};
use crate::live::chain::{BlockRef, ChainState, TxStatus};
use crate::live::error::{MAX_LABELS, WatchError};
use crate::live::payment::PaymentState;
use crate::{Policy, Probability};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Withdrawal {
    Reorganisation,
    Conflict,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Watch {
    pub(crate) txid: Txid,
    pub(super) orders: Vec<Entry>,
    /// When it was last asked for, which is when its retention begins. It is `UNDATED` until the
    /// clock can be trusted.
    pub(crate) created_ms: u64,
    /// The state that was last announced. It is `Release` only if that holds for every order.
    pub(crate) state: PaymentState,
    pub(crate) block: Option<BlockRef>,
    pub(crate) inputs: Vec<OutPoint>,
    in_mempool: bool,
    withdrawal: Option<Withdrawal>,
    #[serde(default)]
    pub(super) replaced_by: Option<Txid>,
    /// The replacement that the shop has been told of.
    #[serde(default)]
    pub(super) told_replacement: Option<Txid>,
    /// Whether the chain source has yet to be asked about it.
    #[serde(default)]
    pub(crate) awaits_look_up: bool,
    /// Whether a block that could hold it was pruned before it could be searched.
    #[serde(default)]
    pub(super) missed_a_block: bool,
}

impl Watch {
    pub(crate) fn new(txid: Txid, awaits_look_up: bool) -> Self {
        Self {
            txid,
            orders: Vec::new(),
            created_ms: 0,
            state: PaymentState::Unseen,
            block: None,
            inputs: Vec::new(),
            in_mempool: false,
            withdrawal: None,
            replaced_by: None,
            told_replacement: None,
            awaits_look_up,
            missed_a_block: false,
        }
    }

    /// Gives each order of a version 1 watch the state that was announced for it.
    pub(super) fn upgrade(&mut self) {
        for entry in self.orders.iter_mut().filter(|entry| entry.is_told) {
            (entry.is_told, entry.told) = (false, Some(self.state));
            entry.is_cleared = self.state == PaymentState::Release;
            entry.release.is_released = entry.is_cleared;
        }
    }

    /// Takes an order, or adds it to the one with its label.
    pub(super) fn add(&mut self, order: Order) -> Result<(), WatchError> {
        let label = order.label.map(|label| printable(&label, MAX_LABEL_CHARS));
        let known = self.orders.iter().position(|entry| entry.label == label);
        if known.is_none() && label.is_some() && self.labels().count() >= MAX_LABELS {
            return Err(WatchError::TooManyLabels);
        }
        let index = known.unwrap_or_else(|| {
            self.orders.push(Entry { label, ..Entry::default() });
            self.orders.len() - 1
        });
        let entry = &mut self.orders[index];
        entry.limit.add(order.risk_limit);
        entry.worth = entry.worth.into_iter().chain(order.worth).reduce(f64::max);
        entry.invoice = order.invoice.or(entry.invoice.take());
        Ok(())
    }

    /// Drops the order with `label`. Returns how many are left, if there was one.
    pub(crate) fn remove(&mut self, label: &str) -> Option<usize> {
        let index = self.orders.iter().position(|entry| entry.label.as_deref() == Some(label))?;
        self.orders.remove(index);
        Some(self.orders.len())
    }

    pub(crate) fn labels(&self) -> impl Iterator<Item = &String> {
        self.orders.iter().filter_map(|entry| entry.label.as_ref())
    }

    /// Returns the strictest of its orders' limits.
    pub(super) fn limit(&self, policy: &Policy) -> Probability {
        let limits = self.orders.iter().map(|entry| entry.limit.under(policy));
        limits.reduce(stricter).unwrap_or(policy.risk_limit)
    }

    /// Tells whether the order with `label` pays a BTCPay invoice, and is no longer safe.
    pub(crate) fn has_lost_clearance(&self, label: &str) -> bool {
        let own = self.orders.iter().find(|entry| entry.label.as_deref() == Some(label));
        own.is_some_and(|entry| entry.invoice.is_some() && !entry.release.is_released)
    }

    pub(super) fn worth(&self) -> f64 {
        self.orders.iter().filter_map(|entry| entry.worth).sum()
    }

    pub(super) fn is_confirmed(&self, chain: &ChainState) -> bool {
        self.block.is_some_and(|block| chain.is_on_best_chain(block))
    }

    /// Takes word of a payment that is not in the best chain as far as it knows.
    pub(super) fn sight(&mut self, status: TxStatus, chain: &ChainState) {
        self.awaits_look_up = false;
        if self.is_confirmed(chain) {
            return;
        }
        self.in_mempool = matches!(status, TxStatus::Mempool(_));
        match status {
            TxStatus::Block(block) => {
                (self.block, self.withdrawal, self.replaced_by) = (Some(block), None, None);
            }
            TxStatus::Mempool(inputs) => {
                (self.inputs, self.replaced_by, self.missed_a_block) = (inputs, None, false);
                self.withdrawal.take_if(|cause| *cause == Withdrawal::Conflict);
            }
            TxStatus::Replaced(by) => {
                (self.withdrawal, self.replaced_by) =
                    (Some(Withdrawal::Conflict), by.or(self.replaced_by));
            }
            TxStatus::Missing => {}
        }
    }

    /// Moves it to where the searched blocks have it. Returns false if that cannot be told yet.
    ///
    /// A reorganisation that puts it in another block does not withdraw it.
    pub(super) fn follow(&mut self, chain: &ChainState, is_searching: bool) -> bool {
        if self.is_confirmed(chain) {
            return true;
        }
        if let Some(block) = chain.block_of(self.txid) {
            self.sight(TxStatus::Block(block), chain);
            return true;
        }
        if self.block.is_some() && !is_searching {
            self.block = None;
            self.withdrawal.get_or_insert(Withdrawal::Reorganisation);
            for entry in &mut self.orders {
                entry.release = ReleaseRecord::default();
            }
        }
        let is_unseen = !self.in_mempool && self.withdrawal.is_none();
        self.block.is_none() && !(is_unseen && (is_searching || self.awaits_look_up))
    }

    /// Returns the state of a payment that no block holds, and why.
    pub(super) fn outside_blocks(&self, follows_peers: bool) -> (PaymentState, String) {
        use PaymentState::{Unconfirmed, Unseen, Withdrawn};
        if let Some(by) = self.replaced_by {
            return (
                Withdrawn,
                format!("It has been replaced by {by}, which spends what it spends."),
            );
        }
        let (state, reason) = match (self.withdrawal, self.in_mempool) {
            (Some(Withdrawal::Reorganisation), true) => (
                Withdrawn,
                "Its block has left the best chain. It is back in the mempool, and may confirm again.",
            ),
            (Some(Withdrawal::Reorganisation), false) => {
                (Withdrawn, "Its block has left the best chain, and no other block holds it.")
            }
            (Some(Withdrawal::Conflict), _) => {
                (Withdrawn, "It has been replaced: another transaction spends what it spends.")
            }
            (None, true) => {
                (Unconfirmed, "It is in the mempool, where its sender can still replace it.")
            }
            (None, false) if self.missed_a_block => (
                Unseen,
                "It may be in a block that the Bitcoin node pruned while Hashbeat was not running; \
                 ask your wallet.",
            ),
            (None, false) if !self.inputs.is_empty() => {
                (Unseen, "It has left the mempool with no sign of a conflict, and may come back.")
            }
            (None, false) if follows_peers => (
                Unseen,
                "No recent block holds it. With no Bitcoin node, neither the mempool nor blocks \
                 from before the last 144 are searched.",
            ),
            (None, false) => (
                Unseen,
                "The Bitcoin node has it neither in its mempool nor in the last 144 blocks; an \
                 older one needs txindex.",
            ),
        };
        (state, reason.into())
    }
}
