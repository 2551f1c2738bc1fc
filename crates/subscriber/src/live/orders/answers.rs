//! An order's status as callers and events get it: as an invoice, or as the watch of a transaction.

use std::cmp::Reverse;

use hashbeat_verifier::Txid;

use super::condition::{Condition, Standing};
use super::status::{PartStatus, Status};
use crate::Probability;
use crate::live::event::Content;
use crate::live::invoice::{Invoice, InvoiceOutput, InvoiceState, OutsideInvoice};
use crate::live::payment::{Payment, PaymentState, ReleasedBy};
use crate::live::transactions::Position;
use crate::verdict::Wait;

const MAX_SHOWN_OUTPUTS: usize = 256;
const PRUNED: &str = " The Bitcoin node pruned blocks that could hold its payment before they were \
    searched; ask your wallet.";

impl PartStatus<'_> {
    fn risk(&self) -> Probability {
        let verdict = self.decision.as_ref().map(|decision| &decision.verdict);
        verdict.map_or(Probability::saturating(1.0), |verdict| verdict.risk.on(verdict.basis))
    }

    fn wait(&self) -> Option<Wait> {
        if self.state == PaymentState::Release {
            Some(Wait::default())
        } else {
            self.decision.as_ref()?.wait
        }
    }

    fn released_by(&self) -> Option<ReleasedBy> {
        let record = self.decision.as_ref().filter(|_| self.state == PaymentState::Release)?.record;
        Some(if record.by_cost.is_some() { ReleasedBy::Cost } else { ReleasedBy::Risk })
    }

    pub(super) fn replaced_by(&self) -> Option<Txid> {
        if let Position::Replaced(by) = self.position { by } else { None }
    }
}

impl Status<'_> {
    /// Returns the status to give a caller. Nobody hears of a release before it is stored.
    pub(crate) fn into_stored(mut self) -> Self {
        if self.is_newly_released() {
            self.state = InvoiceState::Waiting;
            self.reason = "It has become safe, and is released once that is stored.".into();
        }
        self
    }

    /// Returns what is in blocks or the mempool, and how much of that came late.
    pub(super) fn paid_and_late(&self) -> (u64, u64) {
        let live = self.parts.iter().filter(|part| part.is_live);
        let paid = live.map(|part| part.part.sat()).fold(0, u64::saturating_add);
        (paid, paid.saturating_sub(self.weight(|part| part.is_live)))
    }

    fn depth(&self, part: &PartStatus<'_>) -> u64 {
        part.block().map_or(0, |block| self.judge.view.chain.depth(block))
    }

    /// Returns the test that its release rests on. That is the cost test if any part needed it.
    fn released_by(&self) -> Option<ReleasedBy> {
        let counted = self.parts.iter().filter(|part| part.weight > 0);
        counted
            .filter_map(PartStatus::released_by)
            .min()
            .filter(|_| self.state == InvoiceState::Release)
    }

    /// Returns the answer for an invoice of our own.
    pub(crate) fn invoice(&self) -> Option<Invoice> {
        use InvoiceState::{Expired, Release, Underpaid, Unseen, Waiting};
        let Self { order, state, .. } = *self;
        let due = order.amount_due()?;
        let (paid_sat, late_sat) = self.paid_and_late();
        let mut reason = self.reason.clone();
        if late_sat > 0 {
            reason += &format!(" {late_sat} satoshis came late, which is for you to decide on.");
        }
        if order.missed_a_block && matches!(state, Unseen | Underpaid | Expired) {
            reason += PRUNED;
        }
        let mut outputs = Vec::new();
        for part in self.parts.iter().filter(|part| !self.is_bumped(part)) {
            let mut timely = part.part.timely_sat;
            for output in &part.part.outputs {
                outputs.push(InvoiceOutput {
                    txid: part.part.txid,
                    vout: output.vout,
                    amount_sat: output.sat,
                    state: part.state,
                    block: part.block().map(|block| block.id),
                    depth: self.depth(part),
                    risk: part.risk(),
                    released_by: part.released_by(),
                    late: timely < output.sat,
                    replaced_by: part.replaced_by(),
                });
                timely = timely.saturating_sub(output.sat);
            }
        }
        if outputs.len() > MAX_SHOWN_OUTPUTS {
            outputs.sort_by_key(|output| Reverse((output.depth > 0, output.amount_sat)));
            outputs.truncate(MAX_SHOWN_OUTPUTS);
        }
        // Of the parts that would suffice first, the one that takes longest decides.
        let timed = self.parts.iter().filter(|_| matches!(state, Release | Waiting));
        let mut timed = Vec::from_iter(timed.filter_map(|part| Some((part, part.wait()?))));
        timed.sort_by(|one, other| one.1.seconds.total_cmp(&other.1.seconds));
        let mut left = due.sat;
        let deciding = timed.into_iter().find(|(part, _)| {
            left = left.saturating_sub(part.weight);
            left == 0
        });
        let mut addresses = due.addresses.iter().map(|payee| payee.text.clone());
        Some(Invoice {
            id: order.id.0.clone(),
            label: order.label.clone(),
            address: addresses.next()?,
            other_addresses: addresses.collect(),
            amount_sat: due.sat,
            state,
            reason,
            stands: self.stands(),
            paid_sat,
            late_sat,
            released_sat: self.released_weight(),
            released_by: self.released_by(),
            created_ms: order.created.to_millis(),
            expires_ms: due.expires.map(|expiry| expiry.to_millis()),
            risk_limit: order.limit.under(self.judge.policy),
            expected_wait_seconds: deciding.map(|(_, wait)| wait.seconds),
            expected_depth: deciding.map(|(part, wait)| self.depth(part) + u64::from(wait.blocks)),
            outputs,
            events: None,
        })
    }

    /// Returns the answer for another server's invoice. One that was paid late is not released.
    pub(super) fn outside_invoice(&self) -> Option<OutsideInvoice> {
        let Condition::Transactions(set) = &self.order.condition else { return None };
        let is_late = set.outside.as_ref()?.standing == Standing::PaidLate;
        let id = self.order.label.clone()?;
        Some(OutsideInvoice {
            label: id.clone(),
            id,
            state: if is_late { InvoiceState::Expired } else { self.state },
            reason: self.reason.clone(),
            released_by: self.released_by().filter(|_| !is_late),
            txids: set.needed.iter().copied().collect(),
        })
    }

    /// Returns the answer for an event's subject, which is a txid or the id of an invoice.
    pub(crate) fn about(&self, subject: &str) -> Option<Content> {
        let payment = subject.parse().ok().and_then(|txid| self.payment(txid));
        (payment.map(|payment| Content::Payment(payment.into())))
            .or_else(|| Some(Content::Invoice(self.invoice()?.into())))
            .or_else(|| self.outside_invoice().map(Content::OutsideInvoice))
    }

    /// Returns the state of one transaction's watch, which is a release only if the order's is.
    pub(super) fn watch_state(&self, part: &PartStatus<'_>) -> PaymentState {
        match (part.state, self.state) {
            (PaymentState::Release, InvoiceState::Release) => PaymentState::Release,
            (PaymentState::Release, InvoiceState::Unknown) => PaymentState::Unknown,
            (PaymentState::Release, _) => PaymentState::Waiting,
            (state, _) => state,
        }
    }

    /// Returns the answer for one of its transactions, as a watch.
    pub(super) fn payment(&self, txid: Txid) -> Option<Payment> {
        let part = self.parts.iter().find(|part| part.part.txid == txid)?;
        let (state, decision) = (self.watch_state(part), part.decision.as_ref());
        let mut reason = if state == part.state { &part.reason } else { &self.reason }.clone();
        if self.order.missed_a_block && state == PaymentState::Unseen {
            reason += PRUNED;
        }
        let is_released = state == PaymentState::Release;
        let wait = part.wait().filter(|_| state == part.state);
        Some(Payment {
            txid,
            value_sat: self.order.value_of(part.part),
            released_by: part.released_by().filter(|_| is_released),
            label: self.order.label.clone(),
            labels: self.book.watching(txid).filter_map(|order| order.label.clone()).collect(),
            state,
            reason,
            stands: is_released && part.stands(),
            replaced_by: part.replaced_by(),
            block: part.block().map(|block| block.id),
            depth: self.depth(part),
            risk: part.risk(),
            risk_limit: decision.map_or(part.limit, |decision| {
                decision.record.granted_limit().unwrap_or(decision.verdict.risk_limit)
            }),
            expected_wait_seconds: wait.map(|wait| wait.seconds),
            expected_depth: wait.map(|wait| self.depth(part) + u64::from(wait.blocks)),
            reporting: decision.map(|decision| decision.verdict.reporting),
            verdict: decision.map(|decision| (*decision.verdict).clone()),
            events: None,
        })
    }
}

/// Returns the answer for the order with `label` among a transaction's. Without one, it is the
/// answer for them all, which is a release only if each order's is.
pub(crate) fn overall(statuses: &[Status<'_>], txid: Txid, label: Option<&str>) -> Option<Payment> {
    let answers: Vec<Payment> = statuses.iter().filter_map(|it| it.payment(txid)).collect();
    let labels: Vec<String> = answers.iter().filter_map(|answer| answer.label.clone()).collect();
    let is_chosen = |it: &Payment| label.is_none() || it.label.as_deref() == label;
    let chosen = Vec::from_iter(answers.into_iter().filter(is_chosen));
    let weakest = chosen.iter().min_by_key(|answer| {
        let wait = Reverse(answer.expected_depth.unwrap_or(u64::MAX));
        (answer.is_released(), answer.released_by, answer.stands, wait)
    })?;
    let stands = chosen.iter().all(|answer| answer.stands);
    let label = label.map(Into::into).or_else(|| labels.first().cloned());
    Some(Payment { label, labels, stands, ..weakest.clone() })
}
