//! What the link to BTCPay Server asks of the engine.

use hashbeat_verifier::{Txid, UnixTime};

use super::core::Engine;
use super::state::State;
use super::writer::Batch;
use crate::live::error::StoreError;
use crate::live::event::News;
use crate::live::invoice::BtcPayInvoice;
use crate::live::payment::PaymentState;
use crate::live::payments::btcpay::{InvoiceRef, Listed};
use crate::live::store::Change;

/// The most stores whose invoices are listed.
const MAX_STORES: usize = 100;

impl Engine {
    /// Notes whether a webhook that claimed to be BTCPay's had the right signature.
    pub(crate) fn note_btcpay_signature(&self, is_right: bool) {
        self.state.lock().btcpay_refused_at = (!is_right).then(|| self.now().steady);
    }

    /// Remembers a store, and when its invoices were last `listed`. It blocks on the disk.
    pub(crate) fn note_btcpay_store(
        &self,
        store: &str,
        listed: Option<UnixTime>,
    ) -> Result<(), StoreError> {
        let mut writer = self.writer();
        let mut stores = writer.read(|state, _| state.btcpay_stores.clone());
        let is_known = stores.contains_key(store);
        if (is_known && listed.is_none()) || (!is_known && stores.len() >= MAX_STORES) {
            return Ok(());
        }
        let now = writer.read(|state, now| state.chain.date(now.wall)).to_millis();
        let times = stores.entry(store.into()).or_insert(Listed { first_ms: now, last_ms: now });
        times.last_ms = listed.map_or(times.last_ms, UnixTime::to_millis);
        writer.commit(&[Change::BtcPayStores(stores.clone())])?;
        self.state.lock().btcpay_stores = stores;
        Ok(())
    }

    /// Has BTCPay asked about an invoice, if it can be asked. It blocks on the disk.
    pub(crate) fn queue_btcpay(&self, invoice: &InvoiceRef) -> Result<(), StoreError> {
        self.writer().commit(self.sinks.settlement(&invoice.to_string()).as_slice())
    }

    /// Takes BTCPay's word that `txids`, and any final payments by other methods, pay an invoice
    /// in full. If they are all safe their watches are released, and so is an invoice that
    /// `is_in_time`. Otherwise this returns the state of one that is not safe.
    pub(crate) fn release_btcpay(
        &self,
        id: &str,
        txids: &[Txid],
        is_in_time: bool,
    ) -> Result<Result<(), PaymentState>, StoreError> {
        let clear = |state: &State, now| state.watches.clear(&state.judge(now, None), id, txids);
        if let Err(state) =
            self.with_fresh_tips(clear, |cleared| cleared.is_ok() && !txids.is_empty())
        {
            return Ok(Err(state));
        }
        let mut writer = self.writer();
        let mut batch = match writer.read(clear) {
            Ok(watches) => Batch { watches, ..Batch::default() },
            Err(state) => return Ok(Err(state)),
        };
        if is_in_time && !writer.disk.store.is_btcpay_released(id)? {
            batch.changes.push(Change::BtcPayRelease(id.into(), true));
            batch.news.push(News::BtcPay(BtcPayInvoice {
                id: id.into(),
                label: id.into(),
                state: PaymentState::Release,
                reason: "BTCPay shows it paid in full, and each of its payments is safe.".into(),
                txids: txids.to_vec(),
            }));
        }
        writer.enact(batch).map(Ok)
    }
}
