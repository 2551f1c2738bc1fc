//! An order as it is stored: an invoice, one label of a watch, or another server's invoice.

use bitcoin::ScriptBuf;
use hashbeat_verifier::{Txid, UnixTime};
use serde::{Deserialize, Serialize};

use super::condition::{AmountDue, Condition, Outside};
use super::part::{Announcement, Part};
use crate::live::event::{EventId, OrderId};
use crate::live::invoice::InvoiceState;
use crate::live::release::AskedLimit;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) id: OrderId,
    pub(crate) label: Option<String>,
    /// What the goods are worth, in the unit of the total acceptable loss, if the shop has said.
    pub(crate) worth: Option<f64>,
    /// What a watch's payment is worth to the cost test, if the shop has said.
    pub(crate) value_sat: Option<u64>,
    /// That value as of when it was last released. A higher one counts only once it is released too.
    pub(crate) shipped_sat: Option<u64>,
    pub(crate) limit: AskedLimit,
    pub(crate) condition: Condition,
    /// When it was made. Asking for a watch again renews this.
    pub(crate) created: UnixTime,
    pub(crate) parts: Vec<Part>,
    /// Whether a block that could pay it was pruned before it could be searched.
    pub(crate) missed_a_block: bool,
    /// Its state at the last review.
    pub(crate) state: InvoiceState,
    /// What was announced of it as an invoice.
    pub(crate) announced: Announcement,
    /// Whether its present release has reached the shop.
    pub(crate) is_delivered: bool,
    /// Once this is set, its outputs pay no other order, for ever.
    pub(crate) was_released: bool,
    /// A deleted order that was released still counts in the total until it is buried.
    pub(crate) is_deleted: bool,
    /// When it expired or was deleted, or its delivered release was buried.
    pub(crate) finished: Option<UnixTime>,
    /// Set while it is only in the store. It comes back if the settled height falls below this.
    pub(crate) archived_at: Option<u64>,
}

impl Order {
    pub(crate) fn new(
        id: OrderId,
        label: Option<String>,
        condition: Condition,
        created: UnixTime,
    ) -> Self {
        Self {
            id,
            label,
            worth: None,
            value_sat: None,
            shipped_sat: None,
            limit: AskedLimit::default(),
            condition,
            created,
            parts: Vec::new(),
            missed_a_block: false,
            state: InvoiceState::Unseen,
            announced: Announcement::default(),
            is_delivered: false,
            was_released: false,
            is_deleted: false,
            finished: None,
            archived_at: None,
        }
    }

    pub(crate) fn amount_due(&self) -> Option<&AmountDue> {
        match &self.condition {
            Condition::Amount(due) => Some(due),
            Condition::Transactions(_) => None,
        }
    }

    pub(crate) fn amount_due_mut(&mut self) -> Option<&mut AmountDue> {
        match &mut self.condition {
            Condition::Amount(due) => Some(due),
            Condition::Transactions(_) => None,
        }
    }

    /// Returns the scripts that pay it, if it is an invoice.
    pub(crate) fn scripts(&self) -> impl Iterator<Item = &ScriptBuf> {
        self.amount_due().into_iter().flat_map(|due| &due.addresses).map(|payee| &payee.script)
    }

    pub(crate) fn outside(&self) -> Option<&Outside> {
        match &self.condition {
            Condition::Amount(_) => None,
            Condition::Transactions(set) => set.outside.as_ref(),
        }
    }

    /// Tells whether the API shows its transactions as watches.
    pub(crate) fn is_watch(&self) -> bool {
        self.amount_due().is_none() && !self.is_deleted
    }

    pub(crate) fn part(&self, txid: Txid) -> Option<&Part> {
        self.parts.iter().find(|part| part.txid == txid)
    }

    /// Returns the part of a transaction, which it adds if there is none.
    pub(crate) fn part_mut(&mut self, txid: Txid) -> &mut Part {
        let index = self.parts.iter().position(|part| part.txid == txid).unwrap_or_else(|| {
            self.parts.push(Part::new(txid));
            self.parts.len() - 1
        });
        &mut self.parts[index]
    }

    /// Tells whether an event is a release of it that has not been ended.
    pub(crate) fn announces(&self, release: &EventId) -> bool {
        let all = self.parts.iter().map(|part| &part.announced).chain([&self.announced]);
        all.flat_map(|announced| &announced.release).any(|event| event.id == *release)
    }

    /// Returns how much of the goods' worth rests on one part. Without a word from the shop, they
    /// are worth what was asked for them, in satoshis.
    pub(super) fn worth_of(&self, part: &Part) -> f64 {
        match (self.amount_due(), self.worth) {
            (Some(due), worth) => {
                let share = (part.timely_sat as f64 / due.sat as f64).min(1.0);
                share * worth.unwrap_or(due.sat as f64)
            }
            (None, worth) => worth.unwrap_or(self.value_of(part).unwrap_or(0) as f64),
        }
    }

    /// Returns the most satoshis that one part can be worth to the cost test, if that is known.
    pub(super) fn value_of(&self, part: &Part) -> Option<u64> {
        match self.condition {
            Condition::Amount(_) => Some(part.timely_sat),
            Condition::Transactions(_) => {
                self.value_sat.or(Some(part.sat()).filter(|sat| *sat > 0))
            }
        }
    }

    /// Returns what a request that repeats this invoice has in common with it.
    pub(crate) fn retry_key(&self) -> Option<String> {
        let due = self.amount_due().filter(|_| !self.is_deleted)?;
        let is_resumable = self.state != InvoiceState::Expired
            && due.waiter.as_ref().is_some_and(|waiter| !waiter.has_release);
        let key = format!("{} {}", due.addresses.first()?.text, due.sat);
        match &self.label {
            Some(label) => Some(format!("{key} {label}")),
            None => is_resumable.then_some(key),
        }
    }
}
