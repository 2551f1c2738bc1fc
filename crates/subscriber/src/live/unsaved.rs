//! Changes that wait for the store's next transaction, with a limit for when the store fails.

use std::collections::HashMap;

use hashbeat_verifier::MessageId;

use super::store::Change;

/// Reports are saved at once when this many wait, and otherwise several times a second.
const BATCH: usize = 512;
/// While the store fails, further reports still count but are not saved. Peers have them.
const MAX_REPORTS: usize = 4 * BATCH;
/// Past this, even headers and sums are given up. The Bitcoin node has the headers.
const MAX_CHANGES: usize = 50_000;

#[derive(Debug, Default)]
pub(super) struct Unsaved {
    changes: Vec<Change>,
    /// Where each report is in `changes`.
    reports: HashMap<MessageId, usize>,
}

impl Unsaved {
    pub(super) fn push(&mut self, change: Change) {
        if let Change::Report { id, .. } = &change {
            if self.reports.len() >= MAX_REPORTS {
                return;
            }
            self.reports.insert(*id, self.changes.len());
        }
        self.changes.push(change);
    }

    pub(super) fn changes(&self) -> &[Change] {
        &self.changes
    }

    pub(super) fn report(&self, id: MessageId) -> Option<&[u8]> {
        match &self.changes[*self.reports.get(&id)?] {
            Change::Report { bytes, .. } => Some(bytes),
            _ => None,
        }
    }

    pub(super) fn has_full_batch(&self) -> bool {
        self.reports.len() >= BATCH
    }

    pub(super) fn is_past_saving(&self) -> bool {
        self.changes.len() > MAX_CHANGES
    }
}
