//! The log of events, and the queues in which they wait.

use hashbeat_verifier::UnixTime;
use rusqlite::{Connection, Row};

use super::columns::{from_json, millis, run, unsigned};
use super::database::Store;
use crate::live::error::StoreError;
use crate::live::event::{Event, EventId, OrderId, QueueId};

/// The most events in the log, but for those that are owed.
const MAX_EVENTS: i64 = 500_000;
/// The most orders that are pruned at one block, so that a backlog stalls nothing.
const PRUNED_AT_ONCE: i64 = 5000;

/// What waits in a queue.
#[derive(Debug)]
pub(crate) struct Delivery {
    pub(crate) id: i64,
    pub(crate) subject: String,
    /// The event as it was announced. A check has none.
    pub(crate) body: String,
    pub(crate) release: Option<QueuedRelease>,
}

#[derive(Debug, Clone)]
pub(crate) struct QueuedRelease {
    pub(crate) id: EventId,
    pub(crate) order: OrderId,
    pub(crate) announced: UnixTime,
}

pub(super) fn write_event(
    store: &Connection,
    event: &Event,
    queues: &[QueueId],
    now: UnixTime,
) -> rusqlite::Result<()> {
    let (subject, is_release) = (event.subject(), event.kind().is_release());
    let (order, is_owed) =
        (event.order.as_ref().map(|id| &id.0), is_release || event.ends.is_some());
    let values = (&event.id.0, &subject, order, is_release, is_owed, millis(now), event.to_json());
    run(store, "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", values)?;
    let position = store.last_insert_rowid();
    queues.iter().try_for_each(|queue| enqueue(store, queue, &subject, Some(position)))
}

pub(super) fn enqueue(
    store: &Connection,
    queue: &QueueId,
    subject: &str,
    event: Option<i64>,
) -> rusqlite::Result<()> {
    run(store, "INSERT INTO queued VALUES (NULL, ?, ?, ?)", (&queue.0, subject, event))
}

/// Drops the orders that finished `before` a time, and then the events from before it that have no
/// order. What is owed stays, with its order.
pub(super) fn prune(store: &Connection, before: UnixTime) -> rusqlite::Result<()> {
    let orders = "DELETE FROM orders WHERE number IN (
        SELECT number FROM orders INDEXED BY orders_by_finish
        WHERE archived_at IS NOT NULL AND finished_ms < ? AND id NOT IN (
            SELECT order_id FROM queued CROSS JOIN events ON position = event
            WHERE is_owed AND order_id IS NOT NULL
        ) LIMIT ?)";
    run(store, orders, (millis(before), PRUNED_AT_ONCE))?;
    let events = "DELETE FROM events
        WHERE NOT (is_owed AND EXISTS (SELECT 1 FROM queued WHERE event = position)) AND";
    let is_old = "time_ms < ? AND NOT EXISTS (SELECT 1 FROM orders WHERE orders.id = order_id)";
    run(store, &format!("{events} {is_old}"), [millis(before)])?;
    let is_excess = "position <= (SELECT max(position) FROM events) - ?";
    run(store, &format!("{events} {is_excess}"), [MAX_EVENTS])
}

impl Store {
    /// Returns the last events about a payment or an invoice, oldest first.
    pub(crate) fn events(&self, subject: &str) -> Result<Vec<serde_json::Value>, StoreError> {
        let sql = "SELECT body FROM (
            SELECT * FROM events WHERE subject = ? ORDER BY position DESC LIMIT 100
        ) ORDER BY position";
        self.rows(sql, [subject], |row| from_json(row, 0))
    }

    /// Returns the first delivery about `subject` in `queue` that comes after `after`.
    pub(crate) fn next_delivery(
        &self,
        queue: &QueueId,
        subject: &str,
        after: i64,
    ) -> Result<Option<Delivery>, StoreError> {
        let sql = "SELECT queued.id, coalesce(body, ''), is_release, events.id, order_id, time_ms
            FROM queued LEFT JOIN events ON position = event
            WHERE queue = ? AND queued.subject = ? AND queued.id > ? ORDER BY queued.id LIMIT 1";
        let read = |row: &Row<'_>| {
            let release = match row.get(2)? {
                Some(true) => Some(QueuedRelease {
                    id: EventId(row.get(3)?),
                    order: OrderId(row.get(4)?),
                    announced: UnixTime::from_millis(unsigned(row, 5)?),
                }),
                _ => None,
            };
            Ok(Delivery { id: row.get(0)?, subject: subject.into(), body: row.get(1)?, release })
        };
        Ok(self.rows(sql, (&queue.0, subject, after), read)?.pop())
    }

    /// Returns the id and subject of each delivery in `queue` that comes after `after`, in order.
    pub(crate) fn subjects(
        &self,
        queue: &QueueId,
        after: i64,
    ) -> Result<Vec<(i64, String)>, StoreError> {
        let sql = "SELECT id, subject FROM queued WHERE queue = ? AND id > ? ORDER BY id";
        self.rows(sql, (&queue.0, after), |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// Returns the queues in which something waits.
    pub(crate) fn queues(&self) -> Result<Vec<QueueId>, StoreError> {
        self.rows("SELECT DISTINCT queue FROM queued", [], |row| row.get(0).map(QueueId))
    }

    pub(crate) fn pending_deliveries(&self) -> Result<u64, StoreError> {
        self.number("SELECT count(*) FROM queued", [])
    }
}
