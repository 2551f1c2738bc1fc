//! One transaction's part in an order, and what has been announced.

use hashbeat_verifier::Txid;
use serde::{Deserialize, Serialize};

use crate::live::event::ReleaseEvent;
use crate::live::invoice::InvoiceState;
use crate::live::release::ReleaseRecord;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Output {
    pub(crate) vout: u32,
    pub(crate) sat: u64,
}

impl Output {
    /// Stands for the output that released an outside invoice in a store of version 3, which did not
    /// keep its index. No output of that transaction then pays an invoice.
    pub(crate) const UNKNOWN: Self = Self { vout: u32::MAX, sat: 0 };
}

/// What was last announced of an invoice, or of one watched transaction.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Announcement {
    pub(crate) state: InvoiceState,
    /// The sum that was announced with it, in the states where a new sum is an event.
    pub(crate) sat: u64,
    pub(crate) replaced_by: Option<Txid>,
    /// The event of its release, while that is its state.
    pub(crate) release: Option<ReleaseEvent>,
}

/// What one transaction pays towards an order.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Part {
    pub(crate) txid: Txid,
    /// A watch names none.
    pub(crate) outputs: Vec<Output>,
    /// How much of that was sent in time.
    pub(crate) timely_sat: u64,
    /// How much of the timely sum its replacements have taken over.
    pub(crate) passed_on_sat: u64,
    pub(crate) release: ReleaseRecord,
    /// Only the parts of a set of transactions are announced, as watches.
    pub(crate) announced: Announcement,
}

impl Part {
    pub(crate) fn new(txid: Txid) -> Self {
        Self {
            txid,
            outputs: Vec::new(),
            timely_sat: 0,
            passed_on_sat: 0,
            release: ReleaseRecord::default(),
            announced: Announcement::default(),
        }
    }

    /// Passes on what is left of its timely sum, up to the `most`, and returns that.
    pub(super) fn pass_on(&mut self, most: u64) -> u64 {
        let passed = (self.timely_sat - self.passed_on_sat).min(most);
        self.passed_on_sat += passed;
        passed
    }

    pub(super) fn sat(&self) -> u64 {
        self.outputs.iter().map(|output| output.sat).fold(0, u64::saturating_add)
    }
}
