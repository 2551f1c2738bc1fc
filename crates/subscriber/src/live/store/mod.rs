//! The SQLite store. Each batch of changes is one durable transaction.

mod change;
mod columns;
mod merged;
mod pending;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use hashbeat_verifier::{AuxHeader, BlockId, Chain, MessageId, Network, PoolKey, UnixTime};
use rusqlite::types::FromSql;
use rusqlite::{Connection, OptionalExtension, Params, Row, params};

pub(crate) use self::change::Change;
use self::columns::{damaged, from_json};
pub(crate) use self::merged::MergedChange;
use self::merged::RootstockTips;
pub(crate) use self::pending::Pending;
use super::chain::{BlockRef, HeaderEntry};
use super::error::{STORE_VERSION, StoreError};
use super::event::QueueId;
use super::invoices::InvoiceRecord;
use super::merged::Record;
use super::payments::Watch;
use super::payments::btcpay::Listed;
use crate::evidence::BlockTotals;
use crate::evidence::block_shares::MergedTotals;

/// In order. The store's version is how many have been applied.
const MIGRATIONS: [&str; STORE_VERSION] = [
    include_str!("migrations/001_initial.sql"),
    include_str!("migrations/002_invoices.sql"),
    include_str!("migrations/003_merged.sql"),
];

/// A block, the digests of its transactions, and its coinbase.
type IndexedBlock = (BlockRef, Vec<u64>, Option<Vec<u8>>);
pub(crate) type ReportPair = [Vec<u8>; 2];

/// SQLite's own error type stays out of the public API.
fn failed(error: rusqlite::Error) -> StoreError {
    StoreError::Database(error.to_string())
}

/// What waits in a queue.
#[derive(Debug)]
pub(crate) struct Delivery {
    pub(crate) id: i64,
    pub(crate) body: String,
    /// Whether it is a release, and a later one of the same order waits too.
    pub(crate) is_overtaken: bool,
}

#[derive(Debug)]
pub(crate) struct Store(Connection);

impl Store {
    pub(crate) fn open(path: &Path, network: Network) -> Result<Self, StoreError> {
        let mut connection = Connection::open(path).map_err(failed)?;
        // One process has the folder. Saying so lets SQLite keep its index in memory, and open on a
        // full disk.
        let pragmas = "PRAGMA locking_mode = EXCLUSIVE;
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = FULL;";
        connection.execute_batch(pragmas).map_err(failed)?;
        connection.set_prepared_statement_cache_capacity(64);
        let version: i64 = connection
            .pragma_query_value(None, "user_version", |row| row.get(0))
            .map_err(failed)?;
        let pending = MIGRATIONS.get(version as usize..).ok_or(StoreError::TooNew(version))?;
        if !pending.is_empty() {
            migrate(&mut connection, pending, network).map_err(failed)?;
        }
        let store = Self(connection);
        match store.meta("network")? {
            Some(other) if other != network.to_string() => Err(StoreError::OtherNetwork(other)),
            _ => Ok(store),
        }
    }

    /// Makes all of the changes, or none.
    pub(crate) fn apply<'a>(
        &mut self,
        changes: impl IntoIterator<Item = &'a Change>,
        now: UnixTime,
    ) -> Result<(), StoreError> {
        let transaction = self.0.transaction().map_err(failed)?;
        changes
            .into_iter()
            .try_for_each(|change| change.write(&transaction, now))
            .map_err(failed)?;
        transaction.commit().map_err(failed)
    }

    pub(crate) fn tip(&self) -> Result<Option<BlockId>, StoreError> {
        Ok(self.meta("tip")?.and_then(|text| text.parse().ok()))
    }

    pub(crate) fn last_heard(&self) -> Result<UnixTime, StoreError> {
        Ok(UnixTime::from_millis(
            self.meta("last_heard_ms")?.and_then(|text| text.parse().ok()).unwrap_or(0),
        ))
    }

    /// Returns the tip's height when a history of reports was left read in part, if one was.
    pub(crate) fn read_in_part_at(&self) -> Result<Option<u64>, StoreError> {
        Ok(self.meta("read_in_part_at")?.and_then(|text| text.parse().ok()))
    }

    pub(crate) fn headers(&self) -> Result<Vec<HeaderEntry>, StoreError> {
        self.rows("SELECT header, height, arrival_ms, coinbase FROM headers", [], |row| {
            Ok(HeaderEntry {
                header: Chain::Bitcoin.read(&row.get::<_, Vec<u8>>(0)?).map_err(damaged)?,
                height: row.get::<_, i64>(1)? as u64,
                arrival: row
                    .get::<_, Option<i64>>(2)?
                    .map(|time| UnixTime::from_millis(time as u64)),
                coinbase: from_json(row, 3)?,
            })
        })
    }

    pub(crate) fn totals(&self) -> Result<Vec<(BlockId, BlockTotals)>, StoreError> {
        self.rows("SELECT parent, sums FROM sums", [], |row| {
            Ok((BlockId::from_bytes(row.get(0)?), from_json(row, 1)?))
        })
    }

    /// Returns the Rootstock headers, verified again.
    pub(crate) fn merged_headers(&self) -> Result<Vec<Record>, StoreError> {
        self.rows("SELECT header, uncles FROM merged_headers ORDER BY rowid", [], |row| {
            let header = AuxHeader::from_rlp(&row.get::<_, Vec<u8>>(0)?).map_err(damaged)?;
            Ok(Record { share: header.verify().map_err(damaged)?, uncles: from_json(row, 1)? })
        })
    }

    pub(crate) fn merged_totals(&self) -> Result<Vec<(BlockId, MergedTotals)>, StoreError> {
        self.rows("SELECT parent, sums FROM merged_sums", [], |row| {
            Ok((BlockId::from_bytes(row.get(0)?), from_json(row, 1)?))
        })
    }

    pub(crate) fn rootstock_tips(&self) -> Result<RootstockTips, StoreError> {
        let sql = "SELECT value FROM meta WHERE name = 'rootstock_tips'";
        Ok(self.rows(sql, [], |row| from_json(row, 0))?.pop().unwrap_or_default())
    }

    pub(crate) fn watches(&self) -> Result<Vec<Watch>, StoreError> {
        self.rows("SELECT watch FROM watches", [], |row| from_json(row, 0))
    }

    pub(crate) fn invoices(&self) -> Result<Vec<InvoiceRecord>, StoreError> {
        self.rows("SELECT invoice FROM invoices", [], |row| from_json(row, 0))
    }

    pub(crate) fn index_key(&self) -> Result<u128, StoreError> {
        let key = self.meta("index_key")?.and_then(|text| u128::from_str_radix(&text, 16).ok());
        key.ok_or(StoreError::Database("it has lost its index key".into()))
    }

    pub(crate) fn scanned(&self) -> Result<Option<u64>, StoreError> {
        Ok(self.meta("scanned")?.and_then(|text| text.parse().ok()))
    }

    pub(crate) fn digests(&self) -> Result<Vec<IndexedBlock>, StoreError> {
        self.rows("SELECT id, height, digests, coinbase FROM block_digests", [], |row| {
            let block = BlockRef {
                id: BlockId::from_bytes(row.get(0)?),
                height: row.get::<_, i64>(1)? as u64,
            };
            let bytes: Vec<u8> = row.get(2)?;
            Ok((
                block,
                bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect(),
                row.get(3)?,
            ))
        })
    }

    pub(crate) fn btcpay_stores(&self) -> Result<BTreeMap<String, Listed>, StoreError> {
        let sql = "SELECT value FROM meta WHERE name = 'btcpay_stores'";
        Ok(self.rows(sql, [], |row| from_json(row, 0))?.pop().unwrap_or_default())
    }

    pub(crate) fn is_btcpay_released(&self, invoice: &str) -> Result<bool, StoreError> {
        Ok(self.value::<i64>("SELECT 1 FROM btcpay_releases WHERE id = ?", [invoice])?.is_some())
    }

    /// Returns the last events about a payment or an invoice, oldest first.
    pub(crate) fn verdicts(&self, subject: &str) -> Result<Vec<serde_json::Value>, StoreError> {
        let sql = "SELECT event FROM (SELECT * FROM verdicts WHERE txid = ? ORDER BY id DESC \
                   LIMIT 100) ORDER BY id";
        self.rows(sql, [subject], |row| from_json(row, 0))
    }

    /// Returns each key that signed two reports for one slot, with the two.
    pub(crate) fn equivocations(&self) -> Result<Vec<(PoolKey, ReportPair)>, StoreError> {
        let sql = "SELECT key, first, second FROM equivocations ORDER BY time_ms DESC LIMIT 100";
        self.rows(sql, [], |row| Ok((PoolKey::from_bytes(row.get(0)?), [row.get(1)?, row.get(2)?])))
    }

    pub(crate) fn report_ids(
        &self,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, MessageId)>, StoreError> {
        let sql = "SELECT position, id FROM reports WHERE position > ? ORDER BY position LIMIT ?";
        let bounds = [i64::try_from(after).unwrap_or(i64::MAX), limit as i64];
        self.rows(sql, bounds, |row| {
            Ok((row.get::<_, i64>(0)? as u64, MessageId::from_bytes(row.get(1)?)))
        })
    }

    pub(crate) fn last_position(&self) -> Result<u64, StoreError> {
        Ok(self.value::<i64>("SELECT coalesce(max(position), 0) FROM reports", [])?.unwrap_or(0)
            as u64)
    }

    pub(crate) fn report(&self, id: MessageId) -> Result<Option<Vec<u8>>, StoreError> {
        self.value("SELECT report FROM reports WHERE id = ?", [id.as_bytes()])
    }

    /// Returns the first delivery about `subject` in `queue` that comes after `after`.
    pub(crate) fn next_delivery(
        &self,
        queue: &QueueId,
        subject: &str,
        after: i64,
    ) -> Result<Option<Delivery>, StoreError> {
        let sql = "
            SELECT id, body, CASE
                WHEN NOT json_valid(body) THEN 0
                WHEN body ->> '$.type' LIKE '%.release' THEN EXISTS (
                    SELECT 1 FROM deliveries AS later
                    WHERE later.target = ?1 AND later.subject = ?2 AND later.id > own.id
                        AND later.body ->> '$.type' = own.body ->> '$.type'
                        AND later.body ->> '$.payment.label' IS own.body ->> '$.payment.label'
                )
                ELSE 0
            END
            FROM deliveries AS own WHERE target = ?1 AND subject = ?2 AND id > ?3 ORDER BY id LIMIT 1";
        let read = |row: &Row<'_>| {
            Ok(Delivery { id: row.get(0)?, body: row.get(1)?, is_overtaken: row.get(2)? })
        };
        Ok(self.rows(sql, params![queue.0, subject, after], read)?.pop())
    }

    /// Makes every write fail, as on a full disk, or work again.
    #[cfg(test)]
    pub(crate) fn set_full(&self, is_full: bool) {
        self.0.pragma_update(None, "query_only", is_full).unwrap();
    }

    /// Returns the id and subject of each delivery in `queue` that comes after `after`, in order.
    pub(crate) fn subjects(
        &self,
        queue: &QueueId,
        after: i64,
    ) -> Result<Vec<(i64, String)>, StoreError> {
        let sql = "SELECT id, subject FROM deliveries WHERE target = ? AND id > ? ORDER BY id";
        self.rows(sql, params![queue.0, after], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// Returns the queues in which something waits.
    pub(crate) fn queues(&self) -> Result<Vec<QueueId>, StoreError> {
        self.rows("SELECT DISTINCT target FROM deliveries", [], |row| row.get(0).map(QueueId))
    }

    /// Returns the queues of the webhooks that were last configured.
    pub(crate) fn webhooks(&self) -> Result<BTreeSet<QueueId>, StoreError> {
        let sql = "SELECT value FROM meta WHERE name = 'webhooks'";
        Ok(self.rows(sql, [], |row| from_json(row, 0))?.pop().unwrap_or_default())
    }

    pub(crate) fn pending_deliveries(&self) -> Result<u64, StoreError> {
        Ok(self.value::<i64>("SELECT count(*) FROM deliveries", [])?.unwrap_or(0) as u64)
    }

    fn meta(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.value("SELECT value FROM meta WHERE name = ?", [name])
    }

    fn value<T: FromSql>(&self, sql: &str, params: impl Params) -> Result<Option<T>, StoreError> {
        let mut statement = self.0.prepare_cached(sql).map_err(failed)?;
        statement.query_row(params, |row| row.get(0)).optional().map_err(failed)
    }

    fn rows<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, StoreError> {
        let mut statement = self.0.prepare_cached(sql).map_err(failed)?;
        statement.query_map(params, read).and_then(Iterator::collect).map_err(failed)
    }
}

fn migrate(
    connection: &mut Connection,
    pending: &[&str],
    network: Network,
) -> rusqlite::Result<()> {
    let transaction = connection.transaction()?;
    pending.iter().try_for_each(|migration| transaction.execute_batch(migration))?;
    transaction
        .execute("INSERT OR IGNORE INTO meta VALUES ('network', ?)", [network.to_string()])?;
    transaction.pragma_update(None, "user_version", MIGRATIONS.len() as i64)?;
    transaction.commit()
}
