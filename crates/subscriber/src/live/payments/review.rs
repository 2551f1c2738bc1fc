//! Working out where each order of a watch stands, and what is to be announced of it.

use std::fmt::Display;

use super::judge::{Judge, Limits};
use super::order::Entry;
use super::watch::Watch;
use crate::Probability;
use crate::live::chain::Problem;
use crate::live::payment::{Payment, PaymentState};

/// A change to one watch. It takes effect once it is stored.
#[derive(Debug)]
pub(crate) struct Transition {
    pub(crate) watch: Watch,
    /// What is to be announced, in order.
    pub(crate) news: Vec<Payment>,
    /// The BTCPay invoices that may now be safe.
    pub(crate) settlements: Vec<String>,
}

impl From<Watch> for Transition {
    fn from(watch: Watch) -> Self {
        Self { watch, news: Vec::new(), settlements: Vec::new() }
    }
}

/// What the merchant's settings mean for a review.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Setup {
    /// Whether a release is delivered by a webhook. If not, it counts as delivered at once.
    pub(crate) has_receiver: bool,
    /// Whether BTCPay is asked if an invoice is paid in full.
    pub(crate) asks_btcpay: bool,
    /// Whether a webhook delivers the release of such an invoice.
    pub(crate) posts_btcpay: bool,
}

/// Brings a watch up to date, and returns each of its orders' answers.
pub(super) fn answers(judge: &Judge<'_>, setup: Setup, watch: &mut Watch) -> Vec<Payment> {
    let is_placed = judge.health.is_ok() && watch.follow(judge.view.chain, judge.is_searching);
    let fresh = watch.limit(judge.policy);
    let plain = Payment {
        txid: watch.txid,
        label: None,
        labels: watch.labels().cloned().collect(),
        state: PaymentState::Unknown,
        reason: String::new(),
        stands: false,
        replaced_by: watch.replaced_by,
        block: watch.block.map(|block| block.id),
        depth: 0,
        risk: Probability::saturating(1.0),
        risk_limit: fresh,
        expected_wait_seconds: None,
        reporting: None,
        verdict: None,
        events: None,
    };
    let (block, outside) = (
        watch.block,
        watch.block.is_none().then(|| watch.outside_blocks(judge.view.chain.follows_peers)),
    );
    let answer = |entry: &mut Entry| {
        let plain = Payment { label: entry.label.clone(), ..plain.clone() };
        let block = match (&judge.health, block, &outside) {
            (Err(problem), ..) => return unknown(plain, problem),
            (_, Some(block), _) if is_placed => block,
            (_, _, Some((state, reason))) if is_placed => {
                return Payment { state: *state, reason: reason.clone(), ..plain };
            }
            _ => return unknown(plain, &Problem::Searching),
        };
        let plain = Payment { depth: judge.view.chain.depth(block), ..plain };
        let limits = Limits { own: entry.limit.under(judge.policy), fresh };
        let decision = match judge.decide(block, entry.release, limits) {
            Ok(decision) => decision,
            Err(error) => return unknown(plain, &error),
        };
        entry.release = decision.record;
        let is_cleared = entry.is_cleared || !(setup.asks_btcpay && entry.invoice.is_some());
        let is_released = entry.release.is_released && is_cleared;
        Payment {
            state: if is_released { PaymentState::Release } else { PaymentState::Waiting },
            stands: decision.stands(),
            reason: match entry.release.is_released && !is_cleared {
                true => {
                    "It is safe, but BTCPay has not shown its invoice to be paid in full and safe."
                        .into()
                }
                false => decision.reason,
            },
            risk: decision.verdict.risk.on(decision.verdict.basis),
            risk_limit: entry
                .release
                .grant
                .map_or(decision.verdict.risk_limit, |grant| grant.limit),
            expected_wait_seconds: if is_released {
                Some(0.0)
            } else {
                decision.verdict.expected_wait_seconds.filter(|_| !decision.verdict.release)
            },
            reporting: Some(decision.verdict.reporting),
            verdict: Some(decision.verdict),
            ..plain
        }
    };
    watch.orders.iter_mut().map(answer).collect()
}

/// Returns the answer for a whole watch, which is a release only if each order's is.
pub(super) fn overall(answers: Vec<Payment>) -> Option<Payment> {
    let weakest = answers.into_iter().min_by_key(|answer| (answer.is_released(), answer.stands))?;
    Some(Payment { label: weakest.labels.first().cloned(), ..weakest })
}

pub(crate) fn unknown(payment: Payment, cause: &impl Display) -> Payment {
    Payment {
        state: PaymentState::Unknown,
        reason: format!("No verdict can be given: {cause}."),
        stands: false,
        risk: Probability::saturating(1.0),
        expected_wait_seconds: None,
        verdict: None,
        ..payment
    }
}

/// Returns what it takes to bring a watch up to date: a new state is announced under each label.
pub(super) fn review(judge: &Judge<'_>, setup: Setup, mut watch: Watch) -> Transition {
    let were_safe: Vec<bool> = watch.orders.iter().map(|entry| entry.release.is_released).collect();
    let answers = answers(judge, setup, &mut watch);
    let (mut news, mut settlements) = (Vec::new(), Vec::new());
    if answers.iter().any(|answer| answer.state == PaymentState::Unknown) {
        return watch.into();
    }
    let is_newly_named = watch.replaced_by.is_some() && watch.replaced_by != watch.told_replacement;
    watch.told_replacement = watch.replaced_by;
    for ((entry, answer), was_safe) in watch.orders.iter_mut().zip(&answers).zip(were_safe) {
        let is_news = entry.told.unwrap_or(PaymentState::Unseen) != answer.state || is_newly_named;
        // An order without a label has events of its own only if there is no other.
        if is_news && (entry.label.is_some() || answer.labels.is_empty()) {
            news.push(answer.clone());
        }
        entry.told = Some(answer.state);
        entry.is_cleared &= entry.release.is_released;
        if entry.release.is_released && !was_safe {
            settlements.extend(entry.invoice.clone());
        }
        let is_posted = setup.has_receiver || (setup.posts_btcpay && entry.invoice.is_some());
        if let Some(block) = watch.block.filter(|_| answer.is_released() && !is_posted) {
            judge.grant(block, answer.risk_limit, &mut entry.release);
        }
    }
    watch.state = overall(answers).map_or(watch.state, |answer| answer.state);
    Transition { watch, news, settlements }
}

#[cfg(test)]
mod tests;
