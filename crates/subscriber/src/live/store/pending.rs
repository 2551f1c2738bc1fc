//! Changes that wait for the store's next transaction, with limits for a disk that is slow or full.

use super::change::Change;

/// Reports are saved at once when this many bytes of them wait, and otherwise ten times a second.
const BATCH_BYTES: usize = 2 << 20;
/// Past this, further reports still count but are not saved. Peers have them. The few
/// that prove an equivocation are saved all the same.
const MAX_REPORT_BYTES: usize = 32 << 20;
/// Past this, even headers and totals are given up. The chain source has the headers.
const MAX_OTHER_CHANGES: usize = 50_000;

#[derive(Debug, Default)]
pub(crate) struct Pending {
    changes: Vec<Change>,
    reports: usize,
    report_bytes: usize,
}

impl Pending {
    pub(crate) fn push(&mut self, change: Change) {
        if let Change::Report(report) = &change {
            if self.report_bytes >= MAX_REPORT_BYTES && report.equivocation.is_none() {
                return;
            }
            self.reports += 1;
            self.report_bytes += report.bytes.len();
        }
        self.changes.push(change);
    }

    pub(crate) fn changes(&self) -> &[Change] {
        &self.changes
    }

    pub(crate) fn has_full_batch(&self) -> bool {
        self.report_bytes >= BATCH_BYTES
    }

    /// Puts changes that could not be saved before those that came meanwhile.
    pub(crate) fn put_back(&mut self, failed: Self) {
        if failed.changes.len() - failed.reports <= MAX_OTHER_CHANGES {
            let later = std::mem::replace(self, failed);
            self.extend(later.changes);
        }
    }
}

impl Extend<Change> for Pending {
    fn extend<I: IntoIterator<Item = Change>>(&mut self, changes: I) {
        for change in changes {
            self.push(change);
        }
    }
}

#[cfg(test)]
mod tests {
    use hashbeat_verifier::MessageId;

    use super::*;
    use crate::live::reports::Kept;

    fn report(height: u64, bytes: usize) -> Change {
        let id = MessageId::from_bytes([0; 20]);
        Change::Report(Kept { id, height, bytes: vec![0; bytes], equivocation: None })
    }

    #[test]
    fn what_failed_goes_first_and_only_reports_are_given_up_for_room() {
        let mut failed = Pending::default();
        failed.push(report(1, MAX_REPORT_BYTES));
        let mut pending = Pending::default();
        pending.extend([report(2, 1), Change::Delivered(7)]);
        pending.put_back(failed);
        assert!(matches!(
            pending.changes(),
            [Change::Report(Kept { height: 1, .. }), Change::Delivered(7)]
        ));
    }
}
