//! The connection to SQLite, and reading the chain and the reports from it.

use hashbeat_verifier::{AuxHeader, BlockId, Chain, MessageId, PoolKey, UnixTime};
use rusqlite::types::FromSql;
use rusqlite::{Connection, OptionalExtension, Params, Row};
use serde::de::DeserializeOwned;

use super::columns::{damaged, from_json};
use super::merged::RootstockTips;
use crate::evidence::BlockTotals;
use crate::evidence::block_shares::MergedTotals;
use crate::live::chain::{BlockRef, HeaderEntry};
use crate::live::error::StoreError;
use crate::live::merged::Record;

/// A block, the digests of its transactions, and its coinbase.
type IndexedBlock = (BlockRef, Vec<u64>, Option<Vec<u8>>);
pub(crate) type ReportPair = [Vec<u8>; 2];

/// SQLite's own error type stays out of the public API.
pub(super) fn failed(error: rusqlite::Error) -> StoreError {
    StoreError::Database(error.to_string())
}

#[derive(Debug)]
pub(crate) struct Store(pub(super) Connection);

impl Store {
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
        self.setting("rootstock_tips")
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

    /// Makes every write fail, as on a full disk, or work again.
    #[cfg(test)]
    pub(crate) fn set_full(&self, is_full: bool) {
        self.0.pragma_update(None, "query_only", is_full).unwrap();
    }

    /// Returns what is stored as JSON under a name, or else the default.
    pub(crate) fn setting<T: DeserializeOwned + Default>(
        &self,
        name: &str,
    ) -> Result<T, StoreError> {
        let sql = "SELECT value FROM meta WHERE name = ?";
        Ok(self.rows(sql, [name], |row| from_json(row, 0))?.pop().unwrap_or_default())
    }

    pub(super) fn meta(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.value("SELECT value FROM meta WHERE name = ?", [name])
    }

    pub(super) fn value<T: FromSql>(
        &self,
        sql: &str,
        params: impl Params,
    ) -> Result<Option<T>, StoreError> {
        let mut statement = self.0.prepare_cached(sql).map_err(failed)?;
        statement.query_row(params, |row| row.get(0)).optional().map_err(failed)
    }

    pub(super) fn rows<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, StoreError> {
        let mut statement = self.0.prepare_cached(sql).map_err(failed)?;
        statement.query_map(params, read).and_then(Iterator::collect).map_err(failed)
    }
}
