//! What the subscriber says of the demo's two orders, block by block.

use hashbeat_subscriber::Verdict;
use hashbeat_subscriber::live::{Payment, PaymentState, ReleasedBy, Subscriber};
use serde::Serialize;

use super::plan::{ORDERS, payments};

pub(super) const HEADING: &str =
    "  depth      risk  missing power  secret blocks  small order      large order";

/// One order, as of the last answer.
#[derive(Debug, Serialize)]
pub(super) struct Followed {
    name: &'static str,
    value_sat: u64,
    pub(super) state: PaymentState,
    pub(super) reason: String,
    pub(super) released_at_depth: Option<u64>,
    released_by: Option<ReleasedBy>,
}

impl Followed {
    pub(super) fn both() -> [Self; 2] {
        ORDERS.map(|(name, value)| Self {
            name,
            value_sat: value.to_sat(),
            state: PaymentState::Unseen,
            reason: String::new(),
            released_at_depth: None,
            released_by: None,
        })
    }

    fn take(&mut self, answer: &Payment) {
        (self.state, self.reason) = (answer.state, answer.reason.clone());
        if answer.is_released() && self.released_by.is_none() {
            (self.released_at_depth, self.released_by) = (Some(answer.depth), answer.released_by);
        }
    }

    fn word(&self) -> String {
        self.released_by.map_or("wait".into(), |test| format!("release by {test}"))
    }

    /// Returns how it has gone, and why.
    pub(super) fn outcome(&self) -> String {
        let value = bitcoin::Amount::from_sat(self.value_sat);
        let word = if self.released_by.is_some() { "Release" } else { "Held" };
        format!("{word}: the {} order, of {value}. {}", self.name, self.reason)
    }
}

/// Asks for both orders. Returns the verdict on their block, if there is one.
pub(super) fn ask(orders: &mut [Followed; 2], subscriber: &Subscriber) -> Option<Verdict> {
    let answers = payments().map(|txid| subscriber.check(txid));
    orders.iter_mut().zip(&answers).for_each(|(order, answer)| order.take(answer));
    answers.into_iter().next_back()?.verdict
}

/// Returns a line of the table under [`HEADING`].
pub(super) fn line(orders: &[Followed; 2], verdict: &Verdict, secret_blocks: u64) -> String {
    let (Verdict { depth, risk, missing, .. }, [small, large]) = (verdict, orders);
    format!(
        "  {depth:>5}  {:>8}  {missing:>13}  {secret_blocks:>13}  {:<15}  {}",
        risk.standard,
        small.word(),
        large.word(),
    )
}
