//! Adding, deleting and answering for watches.

use std::time::{Duration, Instant};

use bitcoin::OutPoint;
use hashbeat_verifier::Txid;
use hashbeat_verifier::text::printable;

use super::core::Engine;
use super::state::State;
use super::writer::Batch;
use crate::live::chain::{Problem, TxStatus};
use crate::live::clock::Moment;
use crate::live::error::{StoreError, WatchError};
use crate::live::payment::Payment;
use crate::live::payments::{MAX_LABEL_CHARS, Order, Transition, unknown};

impl Engine {
    /// Returns `answer` of the state. If that `releases` anything, it is drawn again once the
    /// chain source's tips have been read afresh: a rival may have come since the last poll.
    pub(crate) fn with_fresh_tips<T>(
        &self,
        answer: impl Fn(&State, Moment) -> T,
        releases: impl Fn(&T) -> bool,
    ) -> T {
        self.with_tips_since(None, answer, releases)
    }

    /// Like [`Engine::with_fresh_tips`], but a reading that began after `since` will do.
    pub(super) fn with_tips_since<T>(
        &self,
        since: Option<Instant>,
        answer: impl Fn(&State, Moment) -> T,
        releases: impl Fn(&T) -> bool,
    ) -> T {
        let first = self.read(&answer);
        if self.source.is_none() || !releases(&first) {
            return first;
        }
        let refreshed = self.tips.await_one(since, || self.signals.want_poll());
        let mut state = self.state.lock();
        if let Err(problem) = refreshed {
            state.chain.backend.result = Err(problem);
        }
        answer(&state, self.now())
    }

    /// Stores a watch, and returns its first answer. It blocks on the chain source and the disk.
    pub(crate) fn watch(&self, order: Order) -> Result<Payment, WatchError> {
        let status = self.look_up_if_healthy(order.txid).unwrap_or(None);
        let label = order.label.as_deref().map(|label| printable(label, MAX_LABEL_CHARS));
        let add = |state: &State, now: Moment| {
            let watch =
                state.watches.with_order(order.clone(), status.clone(), &state.chain, now)?;
            state.watches.add(&state.judge(now, Some(&watch)), watch)
        };
        // This is only for the fresh look, since nothing may wait for that under the writer's lock.
        let releases = |added: &Result<Transition, _>| {
            added.as_ref().is_ok_and(|added| added.news.iter().any(Payment::is_released))
        };
        let looked_after = self.now().steady.checked_sub(Duration::from_millis(1));
        self.with_fresh_tips(add, releases)?;
        let mut writer = self.writer();
        let transition = writer.read(add)?;
        let watch = transition.watch.clone();
        writer.enact(Batch { watches: vec![transition], ..Batch::default() })?;
        drop(writer);
        let answer = |state: &State, now| {
            state.watches.answer(&state.judge(now, None), watch.clone(), label.as_deref())
        };
        let payment = self.with_tips_since(looked_after, answer, |payment| {
            payment.as_ref().is_some_and(Payment::is_new_release)
        });
        Ok(payment.expect("the watch has the order that was just added"))
    }

    /// Deletes a watch or one label of it, and tells whether there was one. It blocks on the disk.
    pub(crate) fn unwatch(&self, txid: Txid, label: Option<&str>) -> Result<bool, StoreError> {
        let mut writer = self.writer();
        let Some(mut watch) = writer.read(|state, _| state.watches.all.get(&txid).cloned()) else {
            return writer.commit(&[]).map(|()| false);
        };
        match label.map_or(Some(0), |label| watch.remove(label)) {
            None => return Ok(false),
            Some(0) => writer.enact(Batch { deleted_watches: vec![txid], ..Batch::default() })?,
            Some(_) => writer.enact(Batch::quiet([watch], []))?,
        }
        Ok(true)
    }

    /// Returns the answer for a watched payment, or for its order with `label`.
    pub(crate) fn watched(&self, txid: Txid, label: Option<&str>) -> Option<Payment> {
        let answer = |state: &State, now| {
            state.watches.answer(
                &state.judge(now, None),
                state.watches.all.get(&txid)?.clone(),
                label,
            )
        };
        self.with_fresh_tips(answer, |payment| {
            payment.as_ref().is_some_and(Payment::is_new_release)
        })
    }

    /// Returns the answer that an order would get, without storing it. It blocks on the source.
    pub(crate) fn check(&self, order: &Order) -> Payment {
        let status = self.look_up_if_healthy(order.txid);
        let answer = |state: &State, now: Moment| {
            let (order, seen) =
                (Order { label: None, ..order.clone() }, status.clone().unwrap_or(None));
            let limit = order.risk_limit;
            let watch = state.watches.with_order(order, seen, &state.chain, now).ok()?;
            let payment = state.watches.check(&state.judge(now, Some(&watch)), watch, limit)?;
            Some(match &status {
                Err(problem) => unknown(payment, problem),
                Ok(_) => payment,
            })
        };
        let payment = self.with_fresh_tips(answer, |payment| {
            payment.as_ref().is_some_and(Payment::is_new_release)
        });
        payment.expect("an order without a label is always taken")
    }

    /// Asks the chain source where a watched payment is. It blocks on the disk only for a change.
    pub(crate) fn find_payment(&self, txid: Txid, inputs: &[OutPoint]) -> Result<(), Problem> {
        let Some(status) = self.look_up(txid, inputs)? else { return Ok(()) };
        let sight = |state: &State, _| state.watches.sight(txid, status.clone(), &state.chain);
        if self.read(sight).is_some() {
            let mut writer = self.writer();
            let changed = writer.read(sight);
            _ = writer.enact(Batch::quiet(changed, []));
            self.state.lock().is_review_due = true;
        }
        Ok(())
    }

    /// A payment in a block that has been read needs no call.
    fn look_up_if_healthy(&self, txid: Txid) -> Result<Option<TxStatus>, Problem> {
        let block =
            self.read(|state, now| state.view(now).health().map(|()| state.chain.block_of(txid)))?;
        if block.is_some() { Ok(block.map(TxStatus::Block)) } else { self.look_up(txid, &[]) }
    }

    fn look_up(&self, txid: Txid, inputs: &[OutPoint]) -> Result<Option<TxStatus>, Problem> {
        let Some(source) = &self.source else { return Ok(None) };
        let (answer, source_tip) = source.transaction(txid, inputs)?;
        Ok(self.read(|state, _| state.chain.status_of(txid, answer, source_tip)))
    }
}
