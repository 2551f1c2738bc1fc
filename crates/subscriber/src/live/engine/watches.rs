//! Adding, deleting and answering for watches.

use std::time::Duration;

use bitcoin::OutPoint;
use hashbeat_verifier::{Txid, UnixTime};

use super::core::Engine;
use super::state::State;
use crate::live::chain::{Problem, TxStatus};
use crate::live::clock::Moment;
use crate::live::error::{StoreError, WatchError};
use crate::live::payment::Payment;
use crate::live::payments::{Order, Release, ReleaseCheck, Transition};

/// How long one reading of the tips serves a queue of webhooks.
const READING_LASTS: Duration = Duration::from_secs(1);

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
    fn with_tips_since<T>(
        &self,
        since: Option<UnixTime>,
        answer: impl Fn(&State, Moment) -> T,
        releases: impl Fn(&T) -> bool,
    ) -> T {
        let first = self.read(&answer);
        if self.source.is_none() || !releases(&first) {
            return first;
        }
        let refreshed = self.tips.await_one(since);
        let mut state = self.state.lock();
        if let Err(problem) = refreshed {
            state.chain.backend.result = Err(problem);
        }
        answer(&state, self.now())
    }

    /// Tells whether a release may still go out, given when it was `announced`.
    pub(crate) fn check_release(&self, release: Release<'_>, announced: UnixTime) -> ReleaseCheck {
        self.with_tips_since(
            Some(announced.max(self.now().wall - READING_LASTS)),
            |state, now| state.payments.check_release(state.view(now), release),
            |check| *check == ReleaseCheck::Holds,
        )
    }

    /// Stores a watch, and returns its first answer. It blocks on the chain source and the disk.
    pub(crate) fn watch(&self, order: Order) -> Result<Payment, WatchError> {
        let status = self.look_up_if_healthy(order.txid).unwrap_or(None);
        let label = order.label.clone();
        let mut writer = self.writer();
        let transition =
            writer.read(|state, now| state.payments.add(state.view(now), order, status))?;
        let watch = transition.watch.clone();
        writer.enact(vec![transition])?;
        drop(writer);
        let answer = |state: &State, now| state.payments.answer(state.view(now), &watch);
        let payment = self.with_fresh_tips(answer, Payment::is_released);
        Ok(Payment { label: label.or(payment.label.clone()), ..payment })
    }

    /// Deletes a watch or one label of it, and tells whether there was one. It blocks on the disk.
    pub(crate) fn unwatch(&self, txid: Txid, label: Option<&str>) -> Result<bool, StoreError> {
        let mut writer = self.writer();
        if let Some(label) = label {
            let mut watch = writer.read(|state, now| state.payments.watch_of(txid, now.wall));
            if !watch.orders.remove(label) {
                return Ok(false);
            }
            if !watch.orders.is_empty() {
                writer.enact(vec![Transition {
                    watch,
                    news: Vec::new(),
                    settlements: Vec::new(),
                }])?;
                return Ok(true);
            }
        }
        Ok(writer.remove(&[txid])? > 0)
    }

    /// Returns the answer that an order would get, without storing it. It blocks on the source.
    pub(crate) fn check(&self, order: &Order) -> Payment {
        let status = self.look_up_if_healthy(order.txid);
        let answer = |state: &State, now: Moment| {
            let mut watch = state.payments.watch_of(order.txid, now.wall);
            watch.orders.add_limit(order.risk_limit);
            match &status {
                Err(problem) => return watch.unknown(&state.payments.policy, problem),
                Ok(Some(status)) => watch.sight(status.clone()),
                Ok(None) => {}
            }
            state.payments.answer(state.view(now), &watch)
        };
        self.with_fresh_tips(answer, Payment::is_released)
    }

    /// Asks the chain source where a watched payment is. It blocks on the disk only for a change.
    pub(crate) fn find_payment(&self, txid: Txid, inputs: &[OutPoint]) -> Result<(), Problem> {
        let Some(status) = self.look_up(txid, inputs)? else { return Ok(()) };
        let sight =
            |state: &State, now| state.payments.sight(state.view(now), txid, status.clone());
        if self.read(sight).is_some() {
            let mut writer = self.writer();
            let transition = writer.read(sight);
            _ = writer.enact(transition.into_iter().collect());
        }
        Ok(())
    }

    fn look_up_if_healthy(&self, txid: Txid) -> Result<Option<TxStatus>, Problem> {
        self.read(|state, now| state.view(now).health())?;
        self.look_up(txid, &[])
    }

    fn look_up(&self, txid: Txid, inputs: &[OutPoint]) -> Result<Option<TxStatus>, Problem> {
        let Some(source) = &self.source else { return Ok(None) };
        let (answer, source_tip) = source.transaction(txid, inputs)?;
        Ok(self.read(|state, _| state.chain.status_of(txid, answer, source_tip)))
    }
}
