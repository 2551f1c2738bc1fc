//! What the delivery queues ask of the engine.

use std::time::Duration;

use super::answers::Doubts;
use super::core::Engine;
use super::writer::{Receipt, Writer};
use crate::live::error::StoreError;
use crate::live::event::Content;
use crate::live::invoice::InvoiceState;
use crate::live::orders::{Changes, Status, delivered};
use crate::live::store::{Change, QueuedRelease};

/// How long one reading of the tips serves a queue of webhooks.
const READING_LASTS: Duration = Duration::from_secs(1);

/// What has become of a release that waits to be delivered.
#[derive(Debug)]
pub(crate) enum ReleaseCheck {
    Holds,
    /// It must be asked again.
    Undecided,
    /// With the present answer, unless its order is gone or has been released anew.
    Lapsed(Option<Content>),
}

impl Engine {
    /// Tells whether a release about `subject` may still go out. It blocks.
    pub(crate) fn check_release(&self, release: &QueuedRelease, subject: &str) -> ReleaseCheck {
        let check = |status: &Status<'_>| match status.state {
            InvoiceState::Unknown => ReleaseCheck::Undecided,
            InvoiceState::Release if status.order.announces(&release.id) => ReleaseCheck::Holds,
            // A review is about to announce its end.
            _ if status.order.announces(&release.id) => ReleaseCheck::Undecided,
            InvoiceState::Release => ReleaseCheck::Lapsed(None),
            _ => ReleaseCheck::Lapsed(status.about(subject)),
        };
        let draw = || {
            self.writer().statuses(std::slice::from_ref(&release.order), |statuses| {
                let status = statuses.first().filter(|status| !status.order.is_deleted);
                let check = status.map_or(ReleaseCheck::Lapsed(None), check);
                let needs_tips = matches!(check, ReleaseCheck::Holds);
                (Doubts { needs_tips, unstored: Vec::new() }, check)
            })
        };
        let now = self.now();
        let since = now.steady.checked_sub(now.wall.since(release.announced).min(READING_LASTS));
        self.confirmed(since, draw).unwrap_or(ReleaseCheck::Undecided)
    }

    /// Forgets a delivery that is done. If it took a release, that stands from now on.
    pub(crate) fn finish_delivery(&self, receipt: Receipt) {
        let mut writer = self.writer();
        writer.disk.receipts.push(receipt);
        _ = writer.store_receipts();
    }
}

impl Writer<'_> {
    /// Stores what has been delivered. No order is reviewed while that fails.
    pub(super) fn store_receipts(&mut self) -> Result<(), StoreError> {
        while let Some(Receipt { id, queue, release }) = self.disk.receipts.last().cloned() {
            let order = match release {
                Some(release) => self.statuses(&[release.order], |statuses| {
                    delivered(statuses.first()?, &release.id, &queue)
                })?,
                None => None,
            };
            self.save(Changes::of(order), vec![Change::Delivered(id)])?;
            self.disk.receipts.pop();
        }
        Ok(())
    }
}
