//! What the delivery queues ask of the engine.

use std::time::Duration;

use hashbeat_verifier::UnixTime;
use serde_json::{Value, json};

use super::core::Engine;
use super::released::Released;
use super::state::State;
use super::writer::{Batch, Writer};
use crate::live::clock::Moment;
use crate::live::error::StoreError;
use crate::live::payments::ReleaseCheck;
use crate::live::store::Change;

/// How long one reading of the tips serves a queue of webhooks.
const READING_LASTS: Duration = Duration::from_secs(1);

impl Engine {
    /// Tells whether a release may still go out, given when it was `announced`.
    pub(crate) fn check_release(
        &self,
        released: &Released,
        announced: UnixTime,
    ) -> ReleaseCheck<Value> {
        let check = |state: &State, now: Moment| {
            let judge = state.judge(now, None);
            if let Released::Invoice(id) = released {
                return state.invoices.check_release(&judge, id).map(|invoice| json!(invoice));
            }
            let mut checks = released
                .watches()
                .into_iter()
                .map(|release| state.watches.check_release(&judge, release));
            checks
                .find(|check| *check != ReleaseCheck::Holds)
                .unwrap_or(ReleaseCheck::Holds)
                .map(|payment| json!(payment))
        };
        let now = self.now();
        let since = now.steady.checked_sub(now.wall.since(announced).min(READING_LASTS));
        self.with_tips_since(since, check, |check| *check == ReleaseCheck::Holds)
    }

    /// Forgets a delivery that is done. If it `released` anything, that stands from now on.
    pub(crate) fn finish_delivery(&self, id: i64, released: Option<Released>) {
        let mut writer = self.writer();
        if writer.finish_delivery(id, released.as_ref()).is_err() {
            writer.disk.unfinished.push((id, released));
        }
    }
}

impl Writer<'_> {
    fn finish_delivery(&mut self, id: i64, released: Option<&Released>) -> Result<(), StoreError> {
        let grant = |state: &State, now| {
            let (judge, released) = (state.judge(now, None), released?);
            let watches = released
                .watches()
                .into_iter()
                .filter_map(|release| state.watches.delivered(&judge, release));
            let invoice = match released {
                Released::Invoice(id) => state.invoices.delivered(&judge, id),
                Released::Watches { .. } => None,
            };
            Some(Batch::quiet(watches, invoice))
        };
        let batch = released.and_then(|_| self.read(grant)).unwrap_or_default();
        self.enact(Batch { changes: vec![Change::Delivered(id)], ..batch })
    }

    /// Stores what was delivered while the disk failed. No payment is reviewed before that.
    pub(super) fn catch_up_on_deliveries(&mut self) -> Result<(), StoreError> {
        while let Some((id, released)) = self.disk.unfinished.last().cloned() {
            self.finish_delivery(id, released.as_ref())?;
            self.disk.unfinished.pop();
        }
        Ok(())
    }
}
