//! The changes that can be made to the store, and the SQL of each.

use std::collections::{BTreeMap, BTreeSet};

use hashbeat_verifier::{BlockId, MessageId, PoolKey, Txid, UnixTime};
use rusqlite::{Transaction, params};

use super::columns::{millis, to_json};
use super::merged::MergedChange;
use crate::evidence::BlockTotals;
use crate::live::chain::{BlockRef, HeaderEntry};
use crate::live::event::QueueId;
use crate::live::invoices::InvoiceRecord;
use crate::live::payments::Watch;
use crate::live::payments::btcpay::Listed;

/// The tables that are pruned by time. BTCPay's releases are not: it may list an old invoice again.
const EXPIRING: [&str; 3] = ["verdicts", "deliveries", "equivocations"];
/// The most rows in each of the tables that are not pruned by height.
const MAX_ROWS: [(&str, i64); 4] = [
    ("verdicts", 500_000),
    ("deliveries", 500_000),
    ("btcpay_releases", 500_000),
    ("equivocations", 1000),
];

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
    Watch(Box<Watch>),
    Unwatch(Txid),
    Invoice(Box<InvoiceRecord>),
    DeleteInvoice(String),
    BtcPayStores(BTreeMap<String, Listed>),
    /// Whether an invoice is now announced as released.
    BtcPayRelease(String, bool),
    Verdict {
        subject: String,
        event: String,
    },
    Delivery {
        queue: QueueId,
        subject: String,
        body: String,
    },
    Redirect {
        from: QueueId,
        to: QueueId,
    },
    Webhooks(BTreeSet<QueueId>),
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

impl Change {
    /// Tells whether it may add to the deliveries that wait, or take from them.
    pub(crate) fn moves_queues(&self) -> bool {
        matches!(
            self,
            Self::Delivery { .. }
                | Self::Redirect { .. }
                | Self::Delivered(_)
                | Self::Prune { .. }
                | Self::Expire { .. }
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
            Self::Digests { block, digests, coinbase } => {
                let digests: Vec<u8> =
                    digests.iter().flat_map(|digest| digest.to_le_bytes()).collect();
                let values = params![block.id.as_bytes(), block.height as i64, digests, coinbase];
                run("INSERT OR REPLACE INTO block_digests VALUES (?, ?, ?, ?)", values)
            }
            Self::Scanned(height) => set_meta("scanned", height.to_string()),
            Self::Invoice(record) => run(
                "INSERT OR REPLACE INTO invoices VALUES (?, ?)",
                params![record.id, to_json(record)?],
            ),
            Self::DeleteInvoice(id) => run("DELETE FROM invoices WHERE id = ?", params![id]),
            Self::BtcPayStores(stores) => set_meta("btcpay_stores", to_json(stores)?),
            Self::BtcPayRelease(id, true) => {
                run("INSERT OR REPLACE INTO btcpay_releases VALUES (?, ?)", params![id, now])
            }
            Self::BtcPayRelease(id, false) => {
                run("DELETE FROM btcpay_releases WHERE id = ?", params![id])
            }
            Self::Verdict { subject, event } => {
                run("INSERT INTO verdicts VALUES (NULL, ?, ?, ?)", params![subject, now, event])
            }
            Self::Delivery { queue, subject, body } => run(
                "INSERT INTO deliveries VALUES (NULL, ?, ?, ?, ?)",
                params![queue.0, now, body, subject],
            ),
            Self::Redirect { from, to } => {
                run("UPDATE deliveries SET target = ? WHERE target = ?", params![to.0, from.0])
            }
            Self::Webhooks(queues) => set_meta("webhooks", to_json(queues)?),
            Self::Delivered(id) => run("DELETE FROM deliveries WHERE id = ?", params![id]),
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
                for (table, most) in MAX_ROWS {
                    let excess = format!("rowid <= (SELECT max(rowid) FROM {table}) - ?");
                    run(&format!("DELETE FROM {table} WHERE {excess}"), params![most])?;
                }
                Ok(())
            }
            Self::Expire { before, now } => EXPIRING.iter().try_for_each(|table| {
                let sql = format!("UPDATE {table} SET time_ms = ?1 WHERE time_ms > ?1");
                run(&sql, params![millis(*now)])?;
                run(&format!("DELETE FROM {table} WHERE time_ms < ?"), params![millis(*before)])
            }),
        }
    }
}
