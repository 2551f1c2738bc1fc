//! What a shop or another server asks for, and the order that it makes.

use std::time::Duration;

use hashbeat_verifier::text::printable;
use hashbeat_verifier::{Txid, UnixTime};

use super::condition::{AmountDue, Condition, Outside, Payee, Standing, TransactionSet, Waiter};
use super::destination::Destination;
use super::order::Order;
use super::part::Output;
use crate::live::chain::{BlockRef, ChainState, SEARCH_DEPTH};
use crate::live::error::OrderError;
use crate::live::event::OrderId;
use crate::live::invoice::InvoiceState;
use crate::{Policy, Probability};

pub(crate) const MAX_LABEL_CHARS: usize = 200;

/// A transaction that a merchant asks to have watched.
#[derive(Debug, Clone)]
pub struct WatchRequest {
    /// The payment's transaction.
    pub txid: Txid,
    /// The highest risk at which to release it, if not the policy's. Of several orders for one
    /// payment, the strictest limit stands.
    pub risk_limit: Option<Probability>,
    /// The merchant's own note, such as an order number. Its first 200 characters are kept.
    pub label: Option<String>,
    /// What the goods are worth, in the unit of the total acceptable loss.
    pub worth: Option<f64>,
    /// What it pays for the order. Without this, or with a limit of its own, it gets only the risk
    /// test. Of several values for one order, the highest stands.
    pub value_sat: Option<u64>,
}

impl WatchRequest {
    /// Returns a request with the policy's risk limit, and no label.
    pub fn new(txid: Txid) -> Self {
        Self { txid, risk_limit: None, label: None, worth: None, value_sat: None }
    }

    pub(crate) fn clean_label(&self) -> Option<String> {
        self.label.as_deref().map(|label| printable(label, MAX_LABEL_CHARS))
    }

    /// Returns its order, given the `earlier` one that has its transaction and label.
    pub(crate) fn order(&self, earlier: Option<&Order>, now: UnixTime) -> Order {
        let mut order = earlier.filter(|order| !order.is_deleted).cloned().unwrap_or_else(|| {
            let label = self.clean_label();
            let id = OrderId::of_watch(self.txid, label.as_deref());
            let set = TransactionSet { needed: [self.txid].into(), outside: None };
            Order::new(id, label, Condition::Transactions(set), now)
        });
        order.part_mut(self.txid);
        (order.created, order.finished) = (now, None);
        order.limit = order.limit.and(self.risk_limit);
        order.was_released = earlier.is_some_and(|earlier| earlier.was_released);
        let earlier = earlier.filter(|earlier| !earlier.is_deleted || earlier.was_released);
        let worths = earlier.and_then(|earlier| earlier.worth).into_iter().chain(self.worth);
        order.worth = worths.reduce(f64::max);
        order.shipped_sat = earlier.and_then(|earlier| earlier.shipped_sat);
        order.value_sat = earlier.and_then(|earlier| earlier.value_sat).max(self.value_sat);
        order
    }
}

#[derive(Debug, Clone)]
pub(crate) struct InvoiceRequest {
    pub(crate) destination: Destination,
    pub(crate) label: Option<String>,
    pub(crate) expires_in: Option<Duration>,
    /// Whether outputs in the last 144 blocks count too.
    pub(crate) count_earlier: bool,
    pub(crate) risk_limit: Option<Probability>,
    /// What the goods are worth, if that is not the amount in satoshis.
    pub(crate) worth: Option<f64>,
    /// The token of the `hashbeat wait` that asks, if it has no label.
    pub(crate) waiter: Option<String>,
}

impl InvoiceRequest {
    /// Makes its invoice, while the chain source has `tip` and knows of `behind` more blocks.
    pub(crate) fn order(&self, tip: BlockRef, behind: u64, now: UnixTime) -> Order {
        let payee = |address: &bitcoin::Address| Payee {
            text: address.to_string(),
            script: address.script_pubkey(),
        };
        let earlier = if self.count_earlier { SEARCH_DEPTH as u64 } else { 0 };
        let due = AmountDue {
            addresses: self.destination.addresses.iter().map(payee).collect(),
            sat: self.destination.amount.to_sat(),
            expires: self.expires_in.map(|lifetime| now + lifetime),
            is_closed: false,
            first_height: (tip.height + behind + 1).saturating_sub(earlier),
            made_on: Some(tip),
            counts_earlier: self.count_earlier,
            backfill_from: None,
            waiter: self.waiter.clone().map(|token| Waiter { token, has_release: false }),
        };
        let id = OrderId(format!("inv-{}", hex::encode(rand::random::<[u8; 12]>())));
        let order = Order::new(id, self.label.clone(), Condition::Amount(due), now);
        Order { worth: self.worth, limit: order.limit.and(self.risk_limit), ..order }
    }
}

impl Order {
    /// Has the blocks that count for a new invoice searched again, if the search has passed them.
    pub(crate) fn catch_up(&mut self, chain: &ChainState) {
        let Some(due) = self.amount_due_mut() else { return };
        let mut ancestry = due.made_on.into_iter().flat_map(|tip| chain.tree.ancestry(tip.id));
        let fork = ancestry.find(|entry| chain.tree.is_best(entry.header.id()));
        let first = fork.map_or(due.first_height, |fork| due.first_height.min(fork.height + 1));
        due.backfill_from = (chain.scanned >= Some(first)).then_some(first);
    }

    /// Gives an invoice what a repeated request has `asked`: a stricter limit, the earlier blocks,
    /// or another waiter. Any other difference is an error.
    pub(crate) fn repeated(&self, asked: &Self, policy: &Policy) -> Result<Self, OrderError> {
        let mut order = self.clone();
        let (Some(due), Some(new)) = (order.amount_due_mut(), asked.amount_due()) else {
            return Ok(order);
        };
        let lifetime = |due: &AmountDue, of: &Self| due.expires.map(|at| at.since(of.created));
        let worth = |of: &Self| of.worth.unwrap_or(due.sat as f64);
        let differences = [
            ("list of addresses", due.addresses != new.addresses),
            ("expires_in", lifetime(due, self) != lifetime(new, asked)),
            ("count_earlier", due.counts_earlier && !new.counts_earlier),
            ("amount", worth(self) != worth(asked)),
            ("risk limit", self.limit.under(policy) < asked.limit.under(policy)),
        ];
        if let Some((term, _)) = differences.into_iter().find(|(_, differs)| *differs) {
            return Err(OrderError::OtherTerms { id: self.id.0.clone(), term });
        }
        due.counts_earlier = new.counts_earlier;
        due.waiter.clone_from(&new.waiter);
        if new.counts_earlier && new.first_height < due.first_height {
            (due.first_height, due.backfill_from) = (new.first_height, Some(new.first_height));
        }
        order.limit = asked.limit;
        Ok(order)
    }
}

/// One output that another server counts towards its invoice.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct OutsidePayment {
    pub(crate) txid: Txid,
    pub(crate) output: Output,
}

/// What another server says of one of its invoices.
#[derive(Debug, Clone)]
pub(crate) struct OutsideReport {
    pub(crate) id: String,
    /// See [`Outside::reference`].
    pub(crate) reference: String,
    pub(crate) payments: Vec<OutsidePayment>,
    /// By how much they pay more than is due.
    pub(crate) excess_sat: u64,
    /// The standing and its reason, if `payments` are all that the invoice has.
    pub(crate) standing: Option<(Standing, String)>,
}

impl OutsideReport {
    /// Returns the payments that the excess does not cover. It covers those that are taken or not
    /// safe first, so that neither a stranger's dust nor a stuck payment holds the rest up.
    fn needed(
        &self,
        is_safe: impl Fn(&OutsidePayment) -> bool,
        is_taken: impl Fn(&OutsidePayment) -> bool,
    ) -> Vec<OutsidePayment> {
        let (mut payments, mut excess) = (self.payments.clone(), self.excess_sat);
        payments.reverse();
        payments.sort_by_key(|it| (!is_taken(it), is_safe(it), it.output.sat));
        payments.retain(|OutsidePayment { output, .. }| {
            let is_covered = (1..=excess).contains(&output.sat);
            excess -= if is_covered { output.sat } else { 0 };
            !is_covered
        });
        payments
    }

    /// Returns its order, given the `earlier` one. An output that `is_taken` by another order does
    /// not count.
    pub(crate) fn order(
        &self,
        earlier: Option<&Order>,
        is_taken: impl Fn(&OutsidePayment) -> bool,
        now: UnixTime,
    ) -> Order {
        let unchecked = (Standing::Open, "Its invoice is not known to be paid in full.".to_owned());
        let (mut standing, mut reason) = self.standing.clone().unwrap_or(unchecked);
        let is_safe = |txid: &Txid| {
            earlier.and_then(|it| it.part(*txid)).is_some_and(|it| it.release.is_released)
        };
        let needed = self.needed(|payment| is_safe(&payment.txid), &is_taken);
        let needed = needed.iter();
        if let Some(OutsidePayment { txid, output, .. }) = needed.clone().find(|it| is_taken(it)) {
            reason = format!("Its payment {txid}:{} counts for another order.", output.vout);
            standing = if standing == Standing::Void { standing } else { Standing::Open };
        }
        let mut set = TransactionSet { needed: needed.map(|it| it.txid).collect(), outside: None };
        let mut order = earlier.cloned().unwrap_or_else(|| {
            let id = OrderId::of_outside_invoice(&self.id);
            let order =
                Order::new(id, Some(self.id.clone()), Condition::Transactions(set.clone()), now);
            Order { limit: order.limit.and(None), ..order }
        });
        for payment in &self.payments {
            let outputs = &mut order.part_mut(payment.txid).outputs;
            if !is_taken(payment) {
                outputs
                    .retain(|known| known.vout != payment.output.vout && *known != Output::UNKNOWN);
                outputs.push(payment.output);
                outputs.sort_by_key(|output| output.vout);
            }
        }
        let is_checked = set.needed.iter().all(is_safe);
        // What is paid on top takes nothing from a release, nor does a lone payment from a set.
        let is_paid = matches!(standing, Standing::Paid | Standing::PaidLate);
        let is_kept = match order.state {
            InvoiceState::Release if standing == Standing::Void => order.is_delivered,
            InvoiceState::Release => !(is_paid && is_checked),
            _ => self.standing.is_none() && earlier.is_some(),
        };
        if !is_kept {
            let reference = self.reference.clone();
            set.outside = Some(Outside { reference, standing, reason, is_checked });
            order.condition = Condition::Transactions(set);
        }
        order
    }
}
