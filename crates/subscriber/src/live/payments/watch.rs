//! A watched payment and its states. These rules do no I/O.

use std::fmt;

use bitcoin::OutPoint;
use hashbeat_verifier::Txid;
use serde::{Deserialize, Serialize};

use super::order::Orders;
use crate::live::chain::{BlockRef, SEARCH_DEPTH, TxStatus};
use crate::live::payment::{Payment, PaymentState};
use crate::{Policy, Probability, Verdict};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Withdrawal {
    Reorganisation,
    Conflict,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Watch {
    pub(crate) txid: Txid,
    pub(crate) orders: Orders,
    /// When it was last asked for, which is when its retention begins.
    pub(crate) created_ms: u64,
    /// The state that was last announced.
    pub(crate) state: PaymentState,
    pub(crate) block: Option<BlockRef>,
    inputs: Vec<OutPoint>,
    /// The height at which it was last seen, in the mempool or in a block that was then lost.
    seen_at: u64,
    in_mempool: bool,
    withdrawal: Option<Withdrawal>,
    /// The depth at which a release was taken back. It is not given again until the next block,
    /// so that a risk near the limit does not flap with every report.
    retracted_at: Option<u64>,
}

impl Watch {
    pub(crate) fn new(txid: Txid, created_ms: u64) -> Self {
        Self {
            txid,
            orders: Orders::default(),
            created_ms,
            state: PaymentState::Unseen,
            block: None,
            inputs: Vec::new(),
            seen_at: 0,
            in_mempool: false,
            withdrawal: None,
            retracted_at: None,
        }
    }

    /// Takes the node's word on a payment that has no block yet.
    pub(crate) fn sight(&mut self, status: TxStatus) {
        if self.block.is_some() {
            return;
        }
        self.in_mempool = matches!(status, TxStatus::Mempool(..));
        match status {
            TxStatus::Block(block) => (self.block, self.withdrawal) = (Some(block), None),
            TxStatus::Mempool(inputs, height) => {
                self.inputs = inputs;
                self.seen_at = height;
                self.withdrawal = self.withdrawal.filter(|cause| *cause != Withdrawal::Conflict);
            }
            TxStatus::Conflicted => self.withdrawal = Some(Withdrawal::Conflict),
            TxStatus::Missing => {}
        }
    }

    /// Notes that its block has left the best chain.
    pub(crate) fn lose_block(&mut self) {
        self.seen_at = self.block.map_or(self.seen_at, |block| block.height);
        self.block = None;
        self.retracted_at = None;
        self.withdrawal = Some(Withdrawal::Reorganisation);
    }

    /// Returns the outputs whose spending would show a conflict. After a long absence there are
    /// none: the payment itself may have spent them, in a block too old to have been searched.
    pub(crate) fn inputs_to_check(&self, height: u64) -> Vec<OutPoint> {
        if height < self.seen_at + SEARCH_DEPTH as u64 { self.inputs.clone() } else { Vec::new() }
    }

    /// Tells whether a label was added since the state was last announced.
    pub(crate) fn has_untold_label(&self) -> bool {
        self.state != PaymentState::Unseen && self.orders.untold_labels().next().is_some()
    }

    /// Returns what is to be announced of `payment`, and notes it as done: a new state under each
    /// label, or the same state under each new label.
    pub(crate) fn announce(&mut self, payment: &Payment) -> Vec<Payment> {
        let is_news = payment.state != self.state;
        if payment.state == PaymentState::Unknown || !(is_news || self.has_untold_label()) {
            return Vec::new();
        }
        if (self.state, payment.state) == (PaymentState::Release, PaymentState::Waiting) {
            self.retracted_at = Some(payment.depth);
        }
        if is_news {
            self.orders.set_told(false);
        }
        let labelled = |label: &String| Payment { label: Some(label.clone()), ..payment.clone() };
        let mut news: Vec<Payment> = self.orders.untold_labels().map(labelled).collect();
        if news.is_empty() {
            news.push(payment.clone());
        }
        self.state = payment.state;
        self.orders.set_told(true);
        news
    }

    /// Returns the answer while nothing can be said.
    pub(crate) fn unknown(&self, policy: &Policy, cause: &impl fmt::Display) -> Payment {
        self.plain(policy, PaymentState::Unknown, format!("No verdict can be given: {cause}."))
    }

    /// Returns the answer for a payment that no block holds.
    pub(crate) fn unconfirmed(&self, policy: &Policy) -> Payment {
        let (state, reason) = match (self.withdrawal, self.in_mempool) {
            (Some(Withdrawal::Reorganisation), true) => (
                PaymentState::Withdrawn,
                "Its block has left the best chain. It is back in the mempool, and may confirm \
                 again.",
            ),
            (Some(Withdrawal::Reorganisation), false) => (
                PaymentState::Withdrawn,
                "Its block has left the best chain, and no other block holds it.",
            ),
            (Some(Withdrawal::Conflict), _) => (
                PaymentState::Withdrawn,
                "It has been replaced: what it spends is spent by another transaction, or gone.",
            ),
            (None, true) => (
                PaymentState::Unconfirmed,
                "It is in the mempool, where its sender can still replace it.",
            ),
            (None, false) => (
                PaymentState::Unseen,
                "The Bitcoin node has it neither in its mempool nor in the last 144 blocks; an \
                 older one needs txindex.",
            ),
        };
        self.plain(policy, state, reason.into())
    }

    /// Returns the answer for a payment that is `depth` deep, given the verdict on its block.
    pub(crate) fn confirmed(&self, policy: &Policy, depth: u64, mut verdict: Verdict) -> Payment {
        if verdict.release && self.retracted_at.is_some_and(|retracted| depth <= retracted) {
            verdict.release = false;
            verdict.expected_wait_seconds = None;
            verdict.reason = "The risk has been above the limit since the last block, so it waits \
                              for the next."
                .into();
        }
        Payment {
            depth,
            risk: verdict.risk.on(verdict.basis),
            expected_wait_seconds: verdict.expected_wait_seconds,
            reporting: Some(verdict.reporting),
            verdict: Some(verdict.clone()),
            ..self.plain(
                policy,
                if verdict.release { PaymentState::Release } else { PaymentState::Waiting },
                verdict.reason,
            )
        }
    }

    fn plain(&self, policy: &Policy, state: PaymentState, reason: String) -> Payment {
        Payment {
            txid: self.txid,
            label: self.orders.labels().next().cloned(),
            labels: self.orders.labels().cloned().collect(),
            state,
            reason,
            block: self.block.map(|block| block.id),
            depth: 0,
            risk: Probability::saturating(1.0),
            risk_limit: self.orders.limit(policy),
            expected_wait_seconds: None,
            reporting: None,
            verdict: None,
            events: None,
        }
    }
}
