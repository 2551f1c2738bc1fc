//! The changes that can be made to the store, and the SQL of each.

use std::collections::BTreeMap;

use hashbeat_verifier::{BlockId, MessageId, PoolKey, Txid, UnixTime};
use rusqlite::{Transaction, params};

use super::columns::{millis, run, to_json};
use super::database::{Store, failed};
use super::events::{enqueue, prune, write_event};
use super::merged::MergedChange;
use super::orders::write_orders;
use crate::evidence::BlockTotals;
use crate::live::chain::{BlockRef, HeaderEntry};
use crate::live::error::StoreError;
use crate::live::event::{Event, QueueId};
use crate::live::orders::Order;
use crate::live::transactions::Facts;

const MAX_EQUIVOCATIONS: i64 = 1000;

/// One change to the store.
#[derive(Debug, Clone)]
pub(crate) enum Change {
    Header(Box<HeaderEntry>),
    Tip(BlockId),
    LastHeard(UnixTime),
    ReadInPartAt(Option<u64>),
    Report {
        id: MessageId,
        height: u64,
        bytes: Vec<u8>,
    },
    Totals {
        parent: BlockId,
        height: u64,
        totals: BlockTotals,
    },
    Equivocation {
        key: PoolKey,
        first: MessageId,
        second: Vec<u8>,
    },
    Digests {
        block: BlockRef,
        digests: Vec<u64>,
        coinbase: Option<Vec<u8>>,
    },
    Scanned(u64),
    Merged(MergedChange),
    Orders(Vec<Order>, BTreeMap<Txid, Facts>),
    /// An event for the log, and the queues that it goes into.
    Event(Box<Event>, Vec<QueueId>),
    /// The reference of an outside invoice that its server is to be asked about.
    Check(String),
    /// A value under a name.
    Setting(&'static str, serde_json::Value),
    Redirect {
        from: QueueId,
        to: QueueId,
    },
    Delivered(i64),
    Prune {
        reports_below: u64,
        digests_below: u64,
        history_below: u64,
    },
    /// Drops the rows from `before` a time. Those from after `now` are dated now.
    Expire {
        before: UnixTime,
        now: UnixTime,
    },
}

impl Store {
    /// Makes all of the changes, or none.
    pub(crate) fn apply<'a>(
        &mut self,
        changes: impl IntoIterator<Item = &'a Change>,
        now: UnixTime,
    ) -> Result<(), StoreError> {
        let transaction = self.0.transaction().map_err(failed)?;
        let written = changes.into_iter().try_for_each(|change| change.write(&transaction, now));
        written.and_then(|()| transaction.commit()).map_err(failed)
    }
}

impl Change {
    /// Tells whether it may change the orders, or the deliveries that wait.
    pub(crate) fn moves_orders(&self) -> bool {
        use Change::{Check, Delivered, Event, Expire, Orders, Redirect};
        matches!(
            self,
            Orders(..) | Event(..) | Check(_) | Redirect { .. } | Delivered(_) | Expire { .. }
        )
    }

    fn write(&self, transaction: &Transaction<'_>, now: UnixTime) -> rusqlite::Result<()> {
        let run = |sql: &str, values: &[&dyn rusqlite::ToSql]| run(transaction, sql, values);
        let set_meta = |name: &str, value: String| {
            run("INSERT OR REPLACE INTO meta VALUES (?, ?)", params![name, value])
        };
        match self {
            Self::Header(entry) => {
                let HeaderEntry { header, height, arrival, coinbase } = &**entry;
                let id = header.id();
                let values = params![
                    id.as_bytes(),
                    *height as i64,
                    header.as_bytes(),
                    arrival.map(millis),
                    to_json(coinbase)?
                ];
                run("INSERT OR REPLACE INTO headers VALUES (?, ?, ?, ?, ?)", values)
            }
            Self::Tip(id) => set_meta("tip", id.to_string()),
            Self::LastHeard(time) => set_meta("last_heard_ms", millis(*time).to_string()),
            Self::ReadInPartAt(height) => set_meta("read_in_part_at", to_json(height)?),
            Self::Report { id, height, bytes } => run(
                "INSERT OR IGNORE INTO reports VALUES (NULL, ?, ?, ?)",
                params![id.as_bytes(), *height as i64, bytes],
            ),
            Self::Totals { parent, height, totals } => run(
                "INSERT OR REPLACE INTO sums VALUES (?, ?, ?)",
                params![parent.as_bytes(), *height as i64, to_json(totals)?],
            ),
            Self::Merged(change) => change.write(transaction),
            Self::Equivocation { key, first, second } => run(
                "INSERT OR IGNORE INTO equivocations SELECT ?, ?, report, ? FROM reports WHERE id = ?",
                params![key.as_bytes(), millis(now), second, first.as_bytes()],
            ),
            Self::Digests { block, digests, coinbase } => {
                let digests: Vec<u8> =
                    digests.iter().flat_map(|digest| digest.to_le_bytes()).collect();
                let values = params![block.id.as_bytes(), block.height as i64, digests, coinbase];
                run("INSERT OR REPLACE INTO block_digests VALUES (?, ?, ?, ?)", values)
            }
            Self::Scanned(height) => set_meta("scanned", height.to_string()),
            Self::Orders(orders, facts) => write_orders(transaction, orders, facts),
            Self::Event(event, queues) => write_event(transaction, event, queues, now),
            Self::Check(reference) => enqueue(transaction, &QueueId::checks(), reference, None),
            Self::Setting(name, value) => set_meta(name, value.to_string()),
            Self::Redirect { from, to } => {
                run("UPDATE queued SET queue = ? WHERE queue = ?", params![to.0, from.0])
            }
            Self::Delivered(id) => run("DELETE FROM queued WHERE id = ?", params![id]),
            Self::Prune { reports_below, digests_below, history_below } => {
                for (table, below) in [
                    ("reports", reports_below),
                    ("block_digests", digests_below),
                    ("headers", history_below),
                    ("sums", history_below),
                    ("merged_sums", history_below),
                ] {
                    run(&format!("DELETE FROM {table} WHERE height < ?"), params![*below as i64])?;
                }
                let excess = "rowid <= (SELECT max(rowid) FROM equivocations) - ?";
                run(
                    &format!("DELETE FROM equivocations WHERE {excess}"),
                    params![MAX_EQUIVOCATIONS],
                )
            }
            Self::Expire { before, now } => {
                for table in ["events", "equivocations"] {
                    let sql = format!("UPDATE {table} SET time_ms = ?1 WHERE time_ms > ?1");
                    run(&sql, params![millis(*now)])?;
                }
                run("DELETE FROM equivocations WHERE time_ms < ?", params![millis(*before)])?;
                prune(transaction, *before)
            }
        }
    }
}
