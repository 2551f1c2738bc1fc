//! Making, cancelling and answering for invoices.

use super::core::Engine;
use super::state::State;
use super::writer::Batch;
use crate::live::chain::Problem;
use crate::live::clock::Moment;
use crate::live::error::{MAX_INVOICES, StoreError};
use crate::live::invoice::{Invoice, InvoiceState};
use crate::live::invoices::{InvoiceRecord, InvoiceRequest, Invoices};

/// Why an invoice was not made. Nothing was acknowledged, so it is safe to try again.
#[derive(Debug, thiserror::Error)]
pub(crate) enum InvoiceError {
    #[error("there are {MAX_INVOICES} invoices already; cancel some, or shorten the retention")]
    TooMany,
    #[error("earlier payments cannot be told from its own just now: {0}")]
    NoHeight(Problem),
    #[error("count_earlier needs a chain source")]
    NoSource,
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Engine {
    /// Stores an invoice, or finds the one that the request repeats. It blocks on the chain source
    /// and the disk.
    pub(crate) fn add_invoice(&self, request: InvoiceRequest) -> Result<Invoice, InvoiceError> {
        if request.count_earlier && self.source.is_none() {
            return Err(InvoiceError::NoSource);
        }
        let height = self.network_height();
        let mut writer = self.writer();
        let mut record = writer.read(|state, now| {
            if let Some(record) = state.invoices.repeated_by(&request) {
                return Ok(record);
            }
            if state.invoices.len() >= MAX_INVOICES {
                return Err(InvoiceError::TooMany);
            }
            let height =
                height.and_then(|height| state.chain.check_clock(now.wall).map(|()| height));
            let id = format!("inv-{}", hex::encode(rand::random::<[u8; 12]>()));
            let mut record =
                InvoiceRecord::new(id, request, height.map_err(InvoiceError::NoHeight)?, now.wall);
            record.needs_backfill |= Invoices::has_missed_blocks(&record, &state.chain);
            Ok(record)
        })?;
        let was_scanned = writer.read(|state, _| state.chain.scanned);
        writer.enact(Batch::quiet([], [record.clone()]))?;
        // A block may have been passed over while it was being stored.
        if writer.read(|state, _| {
            state.chain.scanned != was_scanned && Invoices::has_missed_blocks(&record, &state.chain)
        }) {
            record.needs_backfill = true;
            writer.enact(Batch::quiet([], [record.clone()]))?;
        }
        drop(writer);
        let answer = |state: &State, now| Invoices::answer(&state.judge(now, None), &record);
        Ok(self.with_fresh_tips(answer, is_new_release))
    }

    /// Returns the height of the best block that exists, asking the chain source if there is one.
    fn network_height(&self) -> Result<u64, Problem> {
        let known = self.read(|state, now| match state.chain.health(now) {
            Err(Problem::Behind(_)) | Ok(()) => Ok(state.chain.height()),
            Err(problem) => Err(problem),
        })?;
        let Some(source) = &self.source else { return Ok(known) };
        source.tip().map(|tip| tip.block.height + tip.behind)
    }

    pub(crate) fn invoice(&self, id: &str) -> Option<Invoice> {
        let answer = |state: &State, now: Moment| {
            Some(Invoices::answer(&state.judge(now, None), state.invoices.get(id)?))
        };
        self.with_fresh_tips(answer, |invoice| invoice.as_ref().is_some_and(is_new_release))
    }

    /// Returns how many were last announced in a `wanted` state, and a page of them, newest first.
    pub(crate) fn invoices(
        &self,
        wanted: Option<InvoiceState>,
        offset: usize,
        count: usize,
    ) -> (usize, Vec<Invoice>) {
        let list = |state: &State, now: Moment| {
            let chosen = || {
                state
                    .invoices
                    .newest_first()
                    .filter(|record| wanted.is_none_or(|wanted| record.told.state == wanted))
            };
            let judge = state.judge(now, None);
            let page =
                chosen().skip(offset).take(count).map(|record| Invoices::answer(&judge, record));
            // One that has just changed is listed under neither state.
            let page: Vec<Invoice> = page
                .filter(|invoice| wanted.is_none_or(|wanted| invoice.state == wanted))
                .collect();
            (chosen().count(), page)
        };
        self.with_fresh_tips(list, |(_, page)| page.iter().any(is_new_release))
    }

    /// Cancels an invoice, and tells whether there was one. It blocks on the disk.
    pub(crate) fn cancel_invoice(&self, id: &str) -> Result<bool, StoreError> {
        let mut writer = self.writer();
        match writer.read(|state, _| state.invoices.get(id).map(Invoices::cancelled)) {
            None => return Ok(false),
            Some(None) => {
                writer.enact(Batch { deleted_invoices: vec![id.into()], ..Batch::default() })?
            }
            Some(kept) => writer.enact(Batch::quiet([], kept))?,
        }
        Ok(true)
    }
}

fn is_new_release(invoice: &Invoice) -> bool {
    invoice.state == InvoiceState::Release && !invoice.stands
}
