//! The changes that can be made to the store, and the SQL of each.

use std::collections::BTreeMap;

use hashbeat_verifier::{AuxHeader, BlockId, Txid, UnixTime};
use rusqlite::{Transaction, params};

use super::columns::{millis, run, to_json};
use super::database::{Store, failed};
use super::events::{enqueue, prune, write_event};
use super::orders::write_orders;
use crate::evidence::BlockTotals;
use crate::evidence::block_shares::MergedTotals;
use crate::live::chain::{BlockRef, HeaderEntry};
use crate::live::error::StoreError;
use crate::live::event::{Event, QueueId};
use crate::live::merged::{RootstockTips, Uncles};
use crate::live::orders::Order;
use crate::live::reports::Kept;
use crate::live::transactions::Facts;

const MAX_EQUIVOCATIONS: i64 = 1000;

/// One change to the store.
#[derive(Debug, Clone)]
pub(crate) enum Change {
    Header(Box<HeaderEntry>),
    Tip(BlockId),
    LastHeard(UnixTime),
    ReadInPartAt(Option<u64>),
    Report(Kept),
    Totals(BlockRef, BlockTotals),
    Digests {
        block: BlockRef,
        digests: Vec<u64>,
        coinbase: Option<Vec<u8>>,
    },
    Scanned(u64),
    MergedHeader(BlockId, AuxHeader, Option<Uncles>),
    MergedUncles(BlockId, Uncles),
    ForgetMerged(BlockId),
    MergedTotals(BlockRef, MergedTotals),
    RootstockTips(RootstockTips),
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
        let set_totals = |table: &str, block: &BlockRef, totals: String| {
            let sql = format!("INSERT OR REPLACE INTO {table} VALUES (?, ?, ?)");
            run(&sql, params![block.id.as_bytes(), block.height as i64, totals])
        };
        match self {
            Self::Header(entry) => {
                let HeaderEntry { header, height, arrival, coinbase } = &**entry;
                let (id, arrival, coinbase) =
                    (header.id(), arrival.map(millis), to_json(coinbase)?);
                let values =
                    params![id.as_bytes(), *height as i64, header.as_bytes(), arrival, coinbase];
                run("INSERT OR REPLACE INTO headers VALUES (?, ?, ?, ?, ?)", values)
            }
            Self::Tip(id) => set_meta("tip", id.to_string()),
            Self::LastHeard(time) => set_meta("last_heard_ms", millis(*time).to_string()),
            Self::ReadInPartAt(height) => set_meta("read_in_part_at", to_json(height)?),
            Self::Report(Kept { id, height, bytes, equivocation }) => {
                if let Some((key, first)) = equivocation {
                    let sql = "INSERT OR IGNORE INTO equivocations
                        SELECT ?, ?, report, ? FROM reports WHERE id = ?";
                    run(sql, params![key.as_bytes(), millis(now), bytes, first.as_bytes()])?;
                }
                let values = params![id.as_bytes(), *height as i64, bytes];
                run("INSERT OR IGNORE INTO reports VALUES (NULL, ?, ?, ?)", values)
            }
            Self::Totals(parent, totals) => set_totals("sums", parent, to_json(totals)?),
            Self::MergedHeader(id, header, uncles) => run(
                "INSERT OR REPLACE INTO merged_headers VALUES (?, ?, ?)",
                params![id.as_bytes(), header.as_bytes(), to_json(uncles)?],
            ),
            Self::MergedUncles(id, uncles) => run(
                "UPDATE merged_headers SET uncles = ? WHERE id = ?",
                params![to_json(uncles)?, id.as_bytes()],
            ),
            Self::ForgetMerged(id) => {
                run("DELETE FROM merged_headers WHERE id = ?", params![id.as_bytes()])
            }
            Self::MergedTotals(parent, totals) => {
                set_totals("merged_sums", parent, to_json(totals)?)
            }
            Self::RootstockTips(tips) => set_meta("rootstock_tips", to_json(tips)?),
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
                let sql = "DELETE FROM equivocations
                    WHERE rowid <= (SELECT max(rowid) FROM equivocations) - ?";
                run(sql, params![MAX_EQUIVOCATIONS])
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
