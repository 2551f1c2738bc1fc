//! The SQLite store. Each batch of changes is one durable transaction.

use std::collections::BTreeSet;
use std::path::Path;

use hashbeat_verifier::{BlockId, Chain, MessageId, Network, PoolKey, Txid, UnixTime};
use rusqlite::types::{FromSql, Type};
use rusqlite::{Connection, OptionalExtension, Params, Row, Transaction, params};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::tree::Entry;
use super::watch::Watch;
use crate::evidence::page::Sums;

/// In order. The store's version is how many have been applied.
const MIGRATIONS: [&str; 1] = [include_str!("migrations/001_initial.sql")];
/// The most rows in each of the tables of verdicts, deliveries and equivocations.
const MAX_ROWS: [(&str, i64); 3] =
    [("verdicts", 500_000), ("deliveries", 500_000), ("equivocations", 1000)];

type ReportPair = [Vec<u8>; 2];

/// Why the store cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// SQLite failed, as when the disk is full.
    #[error("the store failed: {0}")]
    Database(String),
    /// A later release has migrated it.
    #[error("the store has version {0}, and this release reads up to {known}; upgrade Hashbeat", known = MIGRATIONS.len())]
    TooNew(i64),
    /// It holds another network's data.
    #[error("the store belongs to network {0:?}; use another --data-dir")]
    OtherNetwork(String),
}

/// SQLite's own error type stays out of the public API.
fn failed(error: rusqlite::Error) -> StoreError {
    StoreError::Database(error.to_string())
}

/// One change to the store.
#[derive(Debug, Clone)]
pub(super) enum Change {
    Header(Box<Entry>),
    Tip(BlockId),
    LastHeard(UnixTime),
    Report { id: MessageId, height: u64, bytes: Vec<u8> },
    Sums { parent: BlockId, height: u64, sums: Sums },
    Equivocation { key: PoolKey, first: Vec<u8>, second: Vec<u8> },
    Watch(Box<Watch>),
    Unwatch(Txid),
    Verdict { txid: Txid, event: String },
    Delivery { queue: String, body: String },
    Redirect { from: String, to: String },
    Webhooks(BTreeSet<String>),
    Delivered(i64),
    Prune { reports_below: u64, history_below: u64, before: UnixTime },
}

#[derive(Debug)]
pub(super) struct Store(Connection);

impl Store {
    pub(super) fn open(path: &Path, network: Network) -> Result<Self, StoreError> {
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
    pub(super) fn apply<'a>(
        &mut self,
        changes: impl IntoIterator<Item = &'a Change>,
        now: UnixTime,
    ) -> Result<(), StoreError> {
        let transaction = self.0.transaction().map_err(failed)?;
        changes
            .into_iter()
            .try_for_each(|change| write(&transaction, change, millis(now)))
            .map_err(failed)?;
        transaction.commit().map_err(failed)
    }

    pub(super) fn tip(&self) -> Result<Option<BlockId>, StoreError> {
        Ok(self.meta("tip")?.and_then(|text| text.parse().ok()))
    }

    pub(super) fn last_heard(&self) -> Result<UnixTime, StoreError> {
        Ok(UnixTime::from_millis(
            self.meta("last_heard_ms")?.and_then(|text| text.parse().ok()).unwrap_or(0),
        ))
    }

    pub(super) fn headers(&self) -> Result<Vec<Entry>, StoreError> {
        self.rows("SELECT header, height, arrival_ms, coinbase FROM headers", [], |row| {
            Ok(Entry {
                header: Chain::Bitcoin.read(&row.get::<_, Vec<u8>>(0)?).map_err(damaged)?,
                height: row.get::<_, i64>(1)? as u64,
                arrival: row
                    .get::<_, Option<i64>>(2)?
                    .map(|time| UnixTime::from_millis(time as u64)),
                coinbase: from_json(row, 3)?,
            })
        })
    }

    pub(super) fn sums(&self) -> Result<Vec<(BlockId, Sums)>, StoreError> {
        self.rows("SELECT parent, sums FROM sums", [], |row| {
            Ok((BlockId::from_bytes(row.get(0)?), from_json(row, 1)?))
        })
    }

    pub(super) fn watches(&self) -> Result<Vec<Watch>, StoreError> {
        self.rows("SELECT watch FROM watches", [], |row| from_json(row, 0))
    }

    pub(super) fn verdicts(&self, txid: Txid) -> Result<Vec<serde_json::Value>, StoreError> {
        let sql = "SELECT event FROM (SELECT * FROM verdicts WHERE txid = ? ORDER BY id DESC \
                   LIMIT 100) ORDER BY id";
        self.rows(sql, [txid.to_string()], |row| from_json(row, 0))
    }

    /// Returns each key that signed two reports for one slot, with the two.
    pub(super) fn equivocations(&self) -> Result<Vec<(PoolKey, ReportPair)>, StoreError> {
        let sql = "SELECT key, first, second FROM equivocations ORDER BY time_ms DESC LIMIT 100";
        self.rows(sql, [], |row| Ok((PoolKey::from_bytes(row.get(0)?), [row.get(1)?, row.get(2)?])))
    }

    pub(super) fn report_ids(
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

    pub(super) fn last_position(&self) -> Result<u64, StoreError> {
        Ok(self.value::<i64>("SELECT coalesce(max(position), 0) FROM reports", [])?.unwrap_or(0)
            as u64)
    }

    pub(super) fn report(&self, id: MessageId) -> Result<Option<Vec<u8>>, StoreError> {
        self.value("SELECT report FROM reports WHERE id = ?", [id.as_bytes()])
    }

    /// Returns the first delivery in `queue` that comes after `after`.
    pub(super) fn next_delivery(
        &self,
        queue: &str,
        after: i64,
    ) -> Result<Option<(i64, String)>, StoreError> {
        let sql = "SELECT id, body FROM deliveries WHERE target = ? AND id > ? ORDER BY id LIMIT 1";
        Ok(self.rows(sql, params![queue, after], |row| Ok((row.get(0)?, row.get(1)?)))?.pop())
    }

    /// Returns the queues in which something waits.
    pub(super) fn queues(&self) -> Result<Vec<String>, StoreError> {
        self.rows("SELECT DISTINCT target FROM deliveries", [], |row| row.get(0))
    }

    /// Returns the queues of the webhooks that were last configured.
    pub(super) fn webhooks(&self) -> Result<BTreeSet<String>, StoreError> {
        let sql = "SELECT value FROM meta WHERE name = 'webhooks'";
        Ok(self.rows(sql, [], |row| from_json(row, 0))?.pop().unwrap_or_default())
    }

    pub(super) fn pending_deliveries(&self) -> Result<i64, StoreError> {
        Ok(self.value("SELECT count(*) FROM deliveries", [])?.unwrap_or(0))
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

fn write(transaction: &Transaction<'_>, change: &Change, now: i64) -> rusqlite::Result<()> {
    let run = |sql: &str, values: &[&dyn rusqlite::ToSql]| {
        transaction.prepare_cached(sql)?.execute(values).map(drop)
    };
    let set_meta = |name: &str, value: String| {
        run("INSERT OR REPLACE INTO meta VALUES (?, ?)", params![name, value])
    };
    match change {
        Change::Header(entry) => {
            let Entry { header, height, arrival, coinbase } = &**entry;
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
        Change::Tip(id) => set_meta("tip", id.to_string()),
        Change::LastHeard(time) => set_meta("last_heard_ms", millis(*time).to_string()),
        Change::Report { id, height, bytes } => run(
            "INSERT OR IGNORE INTO reports VALUES (NULL, ?, ?, ?)",
            params![id.as_bytes(), *height as i64, bytes],
        ),
        Change::Sums { parent, height, sums } => run(
            "INSERT OR REPLACE INTO sums VALUES (?, ?, ?)",
            params![parent.as_bytes(), *height as i64, to_json(sums)?],
        ),
        Change::Equivocation { key, first, second } => run(
            "INSERT OR IGNORE INTO equivocations VALUES (?, ?, ?, ?)",
            params![key.as_bytes(), now, first, second],
        ),
        Change::Watch(watch) => run(
            "INSERT OR REPLACE INTO watches VALUES (?, ?)",
            params![watch.txid.to_string(), to_json(watch)?],
        ),
        Change::Unwatch(txid) => {
            run("DELETE FROM watches WHERE txid = ?", params![txid.to_string()])
        }
        Change::Verdict { txid, event } => run(
            "INSERT INTO verdicts VALUES (NULL, ?, ?, ?)",
            params![txid.to_string(), now, event],
        ),
        Change::Delivery { queue, body } => {
            run("INSERT INTO deliveries VALUES (NULL, ?, ?, ?)", params![queue, now, body])
        }
        Change::Redirect { from, to } => {
            run("UPDATE deliveries SET target = ? WHERE target = ?", params![to, from])
        }
        Change::Webhooks(queues) => set_meta("webhooks", to_json(queues)?),
        Change::Delivered(id) => run("DELETE FROM deliveries WHERE id = ?", params![id]),
        Change::Prune { reports_below, history_below, before } => {
            for (table, below) in
                [("reports", reports_below), ("headers", history_below), ("sums", history_below)]
            {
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

fn millis(time: UnixTime) -> i64 {
    time.to_millis() as i64
}

fn to_json(value: &impl Serialize) -> rusqlite::Result<String> {
    serde_json::to_string(value).map_err(damaged)
}

fn from_json<T: DeserializeOwned>(row: &Row<'_>, column: usize) -> rusqlite::Result<T> {
    serde_json::from_str(&row.get::<_, String>(column)?).map_err(damaged)
}

fn damaged(error: impl std::error::Error + Send + Sync + 'static) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(0, Type::Text, error.into())
}
