//! The changes that can be made to the store, and the SQL of each.

use std::collections::BTreeSet;

use hashbeat_verifier::{BlockId, MessageId, PoolKey, Txid, UnixTime};
use rusqlite::{Transaction, params};

use super::columns::{millis, to_json};
use super::merged::MergedChange;
use crate::evidence::BlockTotals;
use crate::live::chain::HeaderEntry;
use crate::live::event::QueueId;
use crate::live::payments::Watch;

/// The most rows in each of the tables of verdicts, deliveries and equivocations.
const MAX_ROWS: [(&str, i64); 3] =
    [("verdicts", 500_000), ("deliveries", 500_000), ("equivocations", 1000)];

/// One change to the store.
#[derive(Debug, Clone)]
pub(crate) enum Change {
    Header(Box<HeaderEntry>),
    Tip(BlockId),
    LastHeard(UnixTime),
    ReadInPartAt(Option<u64>),
    Report { id: MessageId, height: u64, bytes: Vec<u8> },
    Totals { parent: BlockId, height: u64, totals: BlockTotals },
    Merged(MergedChange),
    Equivocation { key: PoolKey, first: MessageId, second: Vec<u8> },
    Watch(Box<Watch>),
    Unwatch(Txid),
    Verdict { txid: Txid, event: String },
    Delivery { queue: QueueId, body: String },
    Redirect { from: QueueId, to: QueueId },
    Webhooks(BTreeSet<QueueId>),
    Delivered(i64),
    Prune { reports_below: u64, history_below: u64, before: UnixTime },
}

impl Change {
    /// Tells whether it may add to the deliveries that wait, or take from them.
    pub(crate) fn moves_queues(&self) -> bool {
        matches!(
            self,
            Self::Delivery { .. } | Self::Redirect { .. } | Self::Delivered(_) | Self::Prune { .. }
        )
    }

    pub(super) fn write(
        &self,
        transaction: &Transaction<'_>,
        now: UnixTime,
    ) -> rusqlite::Result<()> {
        let now = millis(now);
        let run = |sql: &str, values: &[&dyn rusqlite::ToSql]| {
            transaction.prepare_cached(sql)?.execute(values).map(drop)
        };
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
                params![key.as_bytes(), now, second, first.as_bytes()],
            ),
            Self::Watch(watch) => run(
                "INSERT OR REPLACE INTO watches VALUES (?, ?)",
                params![watch.txid.to_string(), to_json(watch)?],
            ),
            Self::Unwatch(txid) => {
                run("DELETE FROM watches WHERE txid = ?", params![txid.to_string()])
            }
            Self::Verdict { txid, event } => run(
                "INSERT INTO verdicts VALUES (NULL, ?, ?, ?)",
                params![txid.to_string(), now, event],
            ),
            Self::Delivery { queue, body } => {
                run("INSERT INTO deliveries VALUES (NULL, ?, ?, ?)", params![queue.0, now, body])
            }
            Self::Redirect { from, to } => {
                run("UPDATE deliveries SET target = ? WHERE target = ?", params![to.0, from.0])
            }
            Self::Webhooks(queues) => set_meta("webhooks", to_json(queues)?),
            Self::Delivered(id) => run("DELETE FROM deliveries WHERE id = ?", params![id]),
            Self::Prune { reports_below, history_below, before } => {
                for (table, below) in [
                    ("reports", reports_below),
                    ("headers", history_below),
                    ("sums", history_below),
                    ("merged_sums", history_below),
                ] {
                    run(&format!("DELETE FROM {table} WHERE height < ?"), params![*below as i64])?;
                }
                for (table, most) in MAX_ROWS {
                    let excess = format!("rowid <= (SELECT max(rowid) FROM {table}) - ?");
                    let sql = format!("DELETE FROM {table} WHERE time_ms < ? OR {excess}");
                    run(&sql, params![millis(*before), most])?;
                }
                Ok(())
            }
        }
    }
}
