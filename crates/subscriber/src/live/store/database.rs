//! The connection to SQLite, and reading the chain and the reports from it.

use std::str::FromStr;

use hashbeat_verifier::{AuxHeader, BlockId, Chain, MessageId, PoolKey, UnixTime};
use rusqlite::{Connection, Params, Row};
use serde::de::DeserializeOwned;

use super::columns::{damaged, from_json, unsigned};
use crate::evidence::BlockTotals;
use crate::evidence::block_shares::MergedTotals;
use crate::live::chain::{BlockRef, HeaderEntry};
use crate::live::error::StoreError;
use crate::live::merged::{Record, RootstockTips};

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
        self.meta("tip")
    }

    pub(crate) fn last_heard(&self) -> Result<UnixTime, StoreError> {
        Ok(UnixTime::from_millis(self.meta("last_heard_ms")?.unwrap_or(0)))
    }

    /// Returns the tip's height when a history of reports was left read in part, if one was.
    pub(crate) fn read_in_part_at(&self) -> Result<Option<u64>, StoreError> {
        self.meta("read_in_part_at")
    }

    pub(crate) fn headers(&self) -> Result<Vec<HeaderEntry>, StoreError> {
        self.rows("SELECT header, height, arrival_ms, coinbase FROM headers", [], |row| {
            let arrival: Option<i64> = row.get(2)?;
            Ok(HeaderEntry {
                header: Chain::Bitcoin.read(&row.get::<_, Vec<u8>>(0)?).map_err(damaged)?,
                height: unsigned(row, 1)?,
                arrival: arrival.map(|time| UnixTime::from_millis(time as u64)),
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
        let key =
            self.meta("index_key")?.and_then(|text: String| u128::from_str_radix(&text, 16).ok());
        key.ok_or(StoreError::Database("it has lost its index key".into()))
    }

    pub(crate) fn scanned(&self) -> Result<Option<u64>, StoreError> {
        self.meta("scanned")
    }

    pub(crate) fn digests(&self) -> Result<Vec<IndexedBlock>, StoreError> {
        self.rows("SELECT id, height, digests, coinbase FROM block_digests", [], |row| {
            let block =
                BlockRef { id: BlockId::from_bytes(row.get(0)?), height: unsigned(row, 1)? };
            let bytes: Vec<u8> = row.get(2)?;
            let digests = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
            Ok((block, digests.collect(), row.get(3)?))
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
        self.rows(sql, bounds, |row| Ok((unsigned(row, 0)?, MessageId::from_bytes(row.get(1)?))))
    }

    pub(crate) fn last_position(&self) -> Result<u64, StoreError> {
        self.number("SELECT coalesce(max(position), 0) FROM reports", [])
    }

    pub(crate) fn report(&self, id: MessageId) -> Result<Option<Vec<u8>>, StoreError> {
        let sql = "SELECT report FROM reports WHERE id = ?";
        Ok(self.rows(sql, [id.as_bytes()], |row| row.get(0))?.pop())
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

    /// Returns what is stored as text under a name, if it can be parsed.
    pub(super) fn meta<T: FromStr>(&self, name: &str) -> Result<Option<T>, StoreError> {
        let found = self.rows("SELECT value FROM meta WHERE name = ?", [name], |row| row.get(0));
        Ok(found?.pop().and_then(|text: String| text.parse().ok()))
    }

    pub(super) fn number(&self, sql: &str, params: impl Params) -> Result<u64, StoreError> {
        Ok(self.rows(sql, params, |row| unsigned(row, 0))?.pop().unwrap_or(0))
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
