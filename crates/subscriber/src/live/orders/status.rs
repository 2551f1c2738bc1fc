//! Where an order stands at one moment.

use std::time::Duration;

use super::book::Book;
use super::condition::{Condition, GRACE, Standing};
use super::order::Order;
use super::part::Part;
use crate::Probability;
use crate::live::chain::{BlockRef, Problem};
use crate::live::invoice::InvoiceState;
use crate::live::payment::PaymentState::{
    self, Release, Unconfirmed, Unknown, Unseen, Waiting, Withdrawn,
};
use crate::live::release::{Decision, Judge, Limits, stricter};
use crate::live::transactions::{Facts, Position};

const GIVE_A_VALUE: &str = " A small payment waits less if its watch has a value, as value_sat.";

static NO_FACTS: std::sync::LazyLock<Facts> = std::sync::LazyLock::new(Facts::default);

/// Where one part stands, as a watch of its transaction alone would.
pub(super) struct PartStatus<'a> {
    pub(super) part: &'a Part,
    pub(super) facts: &'a Facts,
    pub(super) position: Position,
    pub(super) state: PaymentState,
    pub(super) reason: String,
    pub(super) is_live: bool,
    /// What it counts for.
    pub(super) weight: u64,
    /// The limit that it is judged afresh at.
    pub(super) limit: Probability,
    pub(super) decision: Option<Decision>,
}

impl PartStatus<'_> {
    pub(super) fn block(&self) -> Option<BlockRef> {
        if let Position::Confirmed(block) = self.position { Some(block) } else { None }
    }

    pub(super) fn stands(&self) -> bool {
        let granted = self.decision.as_ref().and_then(|it| it.record.granted_limit());
        self.state == Release && granted.is_some()
    }
}

pub(crate) struct Status<'a> {
    pub(crate) order: &'a Order,
    pub(crate) state: InvoiceState,
    pub(super) reason: String,
    pub(super) parts: Vec<PartStatus<'a>>,
    pub(super) book: &'a Book,
    pub(super) judge: &'a Judge<'a>,
}

impl<'a> Status<'a> {
    /// Judges an order, with the facts and the other orders of its `book`.
    pub(crate) fn of(order: &'a Order, book: &'a Book, judge: &'a Judge<'a>) -> Self {
        let parts = order.parts.iter().map(|part| judge_part(order, part, book, judge)).collect();
        let (state, reason) = (InvoiceState::Unknown, String::new());
        let mut status = Self { order, state, reason, parts, book, judge };
        status.apply_cost_test();
        (status.state, status.reason) = status.conclude();
        status
    }

    /// Tells whether its release has been delivered, so that only new evidence can end it.
    pub(crate) fn stands(&self) -> bool {
        self.state == InvoiceState::Release
            && self.order.is_delivered
            && self.suffices(PartStatus::stands)
    }

    /// Tells whether it has become safe since its last review.
    pub(crate) fn is_newly_released(&self) -> bool {
        self.state == InvoiceState::Release && self.order.state != InvoiceState::Release
    }

    pub(super) fn weight(&self, counts: impl Fn(&PartStatus<'a>) -> bool) -> u64 {
        let counted = self.parts.iter().filter(|part| counts(part));
        counted.map(|part| part.weight).fold(0, u64::saturating_add)
    }

    pub(super) fn suffices(&self, counts: impl Fn(&PartStatus<'a>) -> bool) -> bool {
        self.weight(counts) >= self.order.condition.needed()
    }

    /// Returns what the released parts count for. A release by cost covers no excess.
    pub(super) fn released_weight(&self) -> u64 {
        let released = self.parts.iter().filter(|part| part.state == Release);
        let weights = released.map(|part| {
            let decision = part.decision.as_ref().filter(|it| !it.verdict.release);
            part.weight.min(decision.and_then(|it| it.record.by_cost).map_or(u64::MAX, |it| it.sat))
        });
        weights.fold(0, u64::saturating_add)
    }

    /// Tells whether the parts that were live in the last `patience` would suffice.
    pub(super) fn was_paid_within(&self, patience: Duration) -> bool {
        self.suffices(|part| part.facts.was_live_within(patience, self.judge.view.now.wall))
    }

    fn conclude(&self) -> (InvoiceState, String) {
        let Self { order, judge, .. } = self;
        let (chain, due, outside) = (judge.view.chain, order.amount_due(), order.outside());
        let suffice = |states: &[PaymentState]| self.suffices(|part| states.contains(&part.state));
        // The newest part in a state is the one to explain it by.
        let because = |state: PaymentState| {
            let own = self.parts.iter().filter(|part| part.weight > 0 && part.state == state);
            let newest = own.max_by_key(|part| part.block().map(|block| block.height));
            (state.into(), newest.map(|part| part.reason.clone()).unwrap_or_default())
        };
        let sent = self.weight(|part| matches!(part.state, Release | Waiting | Unconfirmed));
        let paid = || format!("{sent} of {} satoshis", order.condition.needed());
        let is_past_expiry = due.is_some_and(|due| due.is_late(judge.view.now.wall));
        if let Err(problem) = &judge.health {
            (InvoiceState::Unknown, no_verdict(problem))
        } else if let Some(void) = outside.filter(|it| it.standing == Standing::Void) {
            (InvoiceState::Expired, void.reason.clone())
        } else if self.released_weight() >= order.condition.needed() {
            match outside {
                None => because(Release),
                Some(it) if it.standing == Standing::Open => (Waiting.into(), it.reason.clone()),
                Some(it) if it.is_checked => (Release.into(), it.reason.clone()),
                Some(_) => (Waiting.into(), "Its invoice is being checked once more.".into()),
            }
        } else if self.weight(|part| part.state == Unknown) > 0 {
            because(Unknown)
        } else if suffice(&[Release, Waiting]) {
            because(Waiting)
        } else if suffice(&[Release, Waiting, Unconfirmed]) {
            because(Unconfirmed)
        } else if due.is_some_and(|due| due.backfill_from.is_some() || !chain.is_scanned()) {
            (InvoiceState::Unknown, no_verdict(&Problem::Searching))
        } else if is_past_expiry && !order.was_released && !self.was_paid_within(GRACE) {
            (InvoiceState::Expired, format!("It has expired with {} paid in time.", paid()))
        } else if self.suffices(|part| part.state != Unseen && !self.is_bumped(part)) {
            because(Withdrawn)
        } else if due.is_none() {
            because(Unseen)
        } else if sent > 0 {
            (InvoiceState::Underpaid, format!("Only {} have been paid.", paid()))
        } else if self.weight(|part| part.state == Unseen) > 0 {
            because(Unseen)
        } else if chain.follows_peers {
            let reason = "No block pays it yet. With no Bitcoin node, the mempool is not seen.";
            (InvoiceState::Unseen, reason.into())
        } else {
            (InvoiceState::Unseen, "Nothing has been paid to its address yet.".into())
        }
    }

    /// Tells whether another payment of the same invoice has taken a part's place.
    pub(super) fn is_bumped(&self, part: &PartStatus<'_>) -> bool {
        let Position::Replaced(Some(by)) = part.position else { return false };
        self.order.amount_due().is_some() && self.order.part(by).is_some()
    }
}

fn no_verdict(cause: &impl std::fmt::Display) -> String {
    format!("No verdict can be given: {cause}.")
}

fn judge_part<'a>(
    order: &Order,
    part: &'a Part,
    book: &'a Book,
    judge: &Judge<'_>,
) -> PartStatus<'a> {
    let (chain, txid) = (judge.view.chain, part.txid);
    let facts = book.tracker.get(txid).unwrap_or(&NO_FACTS);
    let (position, is_live) = (facts.position(chain, judge.is_searching), facts.is_live(chain));
    let own = order.limit.under(judge.policy);
    let siblings = book.watching(txid).filter(|_| order.is_watch());
    let fresh = siblings.map(|other| other.limit.under(judge.policy)).fold(own, stricter);
    let could_test_cost = judge.policy.has_cost_test() && book.has_no_own_limit(order, txid);
    let limits =
        Limits { own, fresh, tests_cost: could_test_cost && order.value_of(part).is_some() };
    // A release by cost does not cover a limit or a value that was asked for afterwards.
    let asks_more = |covered| order.limit.is_own() || order.value_sat > Some(covered);
    let before = match part.release.by_cost.is_some_and(|it| asks_more(it.sat)) {
        true => part.release.unsettled(),
        false => part.release,
    };
    // An invoice's reason must say which of its payments it means.
    let name = match order.condition {
        Condition::Amount(_) => &format!("Its payment {txid}"),
        Condition::Transactions(_) => "It",
    };
    let mut decision = None;
    let (state, reason) = match (&judge.health, position) {
        (Err(problem), _) => (Unknown, no_verdict(problem)),
        (_, Position::Confirmed(block)) => {
            let maturity = chain.tree.params.maturity;
            let is_immature = match chain.depth(block) < maturity {
                true => chain.transactions.is_coinbase(block.id, txid),
                false => Some(false),
            };
            match (is_immature, judge.decide(block, before, limits)) {
                (None, _) => (Unknown, no_verdict(&Problem::Searching)),
                (_, Err(error)) => (Unknown, no_verdict(&error)),
                (Some(true), _) => (
                    Waiting,
                    format!(
                        "{name} is a coinbase, which cannot be spent until it has {maturity} confirmations."
                    ),
                ),
                (_, Ok(made)) => {
                    let made = decision.insert(made);
                    let state = if made.record.is_released { Release } else { Waiting };
                    if state == Waiting && could_test_cost && !limits.tests_cost {
                        made.reason += GIVE_A_VALUE;
                    }
                    (state, std::mem::take(&mut made.reason))
                }
            }
        }
        (_, Position::Searching) => (Unknown, no_verdict(&Problem::Searching)),
        (_, Position::Replaced(by)) => {
            let by = by.map_or("another transaction".into(), |by| by.to_string());
            (Withdrawn, format!("{name} has been replaced by {by}, which spends what it spends."))
        }
        (_, Position::Orphaned) if facts.in_mempool => (
            Withdrawn,
            format!(
                "{name} has left the best chain. It is back in the mempool, and may confirm again."
            ),
        ),
        (_, Position::Orphaned) => {
            (Withdrawn, format!("{name} has left the best chain, and no other block holds it."))
        }
        (_, Position::Mempool) => (
            Unconfirmed,
            format!("{name} is in the mempool, where its sender can still replace it."),
        ),
        (_, Position::Absent) if !facts.inputs.is_empty() => (
            Unseen,
            format!("{name} has left the mempool with no sign of a conflict, and may come back."),
        ),
        (_, Position::Absent) if chain.follows_peers => (
            Unseen,
            "No recent block holds it. With no Bitcoin node, neither the mempool nor blocks from \
             before the last 144 are searched."
                .into(),
        ),
        (_, Position::Absent) => (
            Unseen,
            "The Bitcoin node has it neither in its mempool nor in the last 144 blocks; an older \
             one needs txindex."
                .into(),
        ),
    };
    let weight = order.condition.weight(part, is_live);
    PartStatus { part, facts, position, state, reason, is_live, weight, limit: fresh, decision }
}
