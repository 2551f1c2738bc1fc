//! All that the subscriber knows, and what keeps its parts in step.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hashbeat_verifier::node::Status;
use hashbeat_verifier::{BlockId, UnixTime};
use serde_json::json;

use super::alerts::{self, Alert, Board, Kind};
use super::book::Book;
use super::events::Event;
use super::payments::Payments;
use super::tree::Entry;

const REVIEW_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct State {
    pub(super) book: Book,
    pub(super) payments: Payments,
    pub(super) alerts: Board,
    /// For each queue whose last delivery failed, where it goes and why it failed.
    pub(super) failing_deliveries: BTreeMap<String, (String, String)>,
    pub(super) is_review_due: bool,
    reviewed: Instant,
}

impl State {
    pub(super) fn new(book: Book, payments: Payments) -> Self {
        Self {
            book,
            payments,
            alerts: Board::default(),
            failing_deliveries: BTreeMap::new(),
            is_review_due: true,
            reviewed: Instant::now(),
        }
    }

    /// Adds headers and moves to a new tip. If it `has_lagged`, reports were refused meanwhile.
    pub(super) fn advance(
        &mut self,
        entries: Vec<Entry>,
        tip: BlockId,
        side_tips: Vec<BlockId>,
        has_lagged: bool,
        now: UnixTime,
    ) {
        let is_new = self.book.tree.best().last() != Some(&tip);
        let unsettled = self.payments.unsettled(&self.book);
        self.book.advance(entries, tip, side_tips, now);
        self.payments.forget_blocks_out_of_sight(&mut self.book, &unsettled, now);
        if has_lagged {
            self.book.sources.start_over(Instant::now());
        }
        self.is_review_due = true;
        if is_new && let Some(entry) = self.book.tree.tip() {
            let block = json!({ "hash": tip, "height": entry.height });
            self.payments.outlets.broadcast(Event::block(block, now));
        }
    }

    /// Saves what is waiting, and brings watches and alerts up to date when that is due.
    pub(super) fn tick(&mut self, gossip: Status, now: UnixTime) {
        let book = &mut self.book;
        book.sources.update(gossip, book.is_current(), Instant::now());
        if book.sources.are_reachable() && !book.sources.is_catching_up() {
            book.last_heard = now;
        }
        _ = book.commit(&[], now);
        if std::mem::take(&mut self.is_review_due) || self.reviewed.elapsed() >= REVIEW_EVERY {
            self.reviewed = Instant::now();
            self.payments.review_all(book, now);
            self.review_alerts(now);
        }
    }

    fn review_alerts(&mut self, now: UnixTime) {
        let failing = self.failing_deliveries.values().map(|(origin, cause)| {
            Alert::new(Kind::Delivery, origin, format!("Events cannot reach {origin}: {cause}."))
        });
        let current = failing.chain(alerts::conditions(&self.book, &self.payments.policy, now));
        for alert in self.alerts.update(current, Instant::now()) {
            let event = Event::alert(&alert, now);
            // News of a failing webhook would only lengthen its queue.
            if alert.kind != Kind::Delivery {
                _ = self.book.commit(&self.payments.outlets.deliveries(&event), now);
            }
            self.payments.outlets.broadcast(event);
        }
    }
}
