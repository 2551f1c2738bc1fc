//! The tables of orders, their transactions and their outputs.

use std::collections::{BTreeMap, HashMap};

use bitcoin::Script;
use bitcoin::hashes::siphash24;
use hashbeat_verifier::Txid;
use rusqlite::{Connection, Params, Row, params};

use super::columns::{from_json, millis, run, to_json, unsigned};
use super::database::{Store, failed};
use crate::live::error::StoreError;
use crate::live::event::OrderId;
use crate::live::invoice::InvoiceState;
use crate::live::orders::{Changes, Order};
use crate::live::transactions::Facts;

/// How many of one address's expired invoices are offered a payment, the newest first.
const MAX_PER_ADDRESS: i64 = 16;

/// One of the API's two lists.
#[derive(Debug, Clone, Copy, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum List {
    Invoices,
    Watches,
}

impl List {
    fn name(self) -> &'static str {
        self.into()
    }
}

/// What must be known of all the stored orders without asking the disk.
#[derive(Debug, Default)]
pub(crate) struct Census {
    counts: HashMap<(String, String), u64>,
    /// The highest [`Order::archived_at`].
    pub(crate) archived_at: u64,
}

impl Census {
    /// Returns how many entries a list has, or how many orders were last announced in a `state`.
    pub(crate) fn count(&self, list: List, state: Option<InvoiceState>) -> u64 {
        let state = state.map_or("all".into(), |state| state.to_string());
        self.counts.get(&(list.name().into(), state)).copied().unwrap_or(0)
    }
}

/// A collision costs only a needless look at an invoice, so the digest is short and has no secret.
fn digest(script: &Script) -> i64 {
    siphash24::Hash::hash_to_u64_with_keys(0, 0, script.as_bytes()) as i64 >> 16
}

pub(super) fn write_orders(
    store: &Connection,
    orders: &[Order],
    facts: &BTreeMap<Txid, Facts>,
) -> rusqlite::Result<()> {
    orders.iter().try_for_each(|order| write_order(store, order))?;
    let sql = "INSERT OR REPLACE INTO transactions SELECT ?1, ?2
        WHERE EXISTS (SELECT 1 FROM parts WHERE txid = ?1)";
    facts.iter().try_for_each(|(txid, facts)| run(store, sql, (txid.as_bytes(), to_json(facts)?)))
}

fn write_order(store: &Connection, order: &Order) -> rusqlite::Result<()> {
    let id = &order.id.0;
    if order.is_deleted && order.archived_at.is_some() {
        return run(store, "DELETE FROM orders WHERE id = ?", [id]);
    }
    let upsert = "INSERT INTO orders VALUES (NULL, ?1, ?2, ?3, ?4, ?5) ON CONFLICT (id) DO UPDATE
        SET retry_key = ?2, finished_ms = ?3, archived_at = ?4, body = ?5 RETURNING number";
    let (finished, archived) = (order.finished.map(millis), order.archived_at.map(|it| it as i64));
    let values = params![id, order.retry_key(), finished, archived, to_json(order)?];
    let number: i64 = store.prepare_cached(upsert)?.query_row(values, |row| row.get(0))?;

    let txids: Vec<Txid> = order.parts.iter().map(|part| part.txid).collect();
    let dropped = "DELETE FROM parts WHERE number = ?
        AND txid NOT IN (SELECT unhex(value) FROM json_each(?))";
    run(store, dropped, (number, to_json(&txids)?))?;
    run(store, "DELETE FROM credits WHERE order_id = ? AND NOT is_final", [id])?;
    for part in &order.parts {
        let txid = part.txid.as_bytes();
        run(store, "INSERT OR IGNORE INTO parts VALUES (?, ?)", (txid, number))?;
        for output in &part.outputs {
            let values = (txid, output.vout, id, order.was_released);
            run(store, "INSERT OR IGNORE INTO credits VALUES (?, ?, ?, ?)", values)?;
        }
    }
    if order.outside().is_some() && order.announced.state == InvoiceState::Release {
        let values = (&order.label, millis(order.created));
        run(store, "INSERT OR IGNORE INTO outside_releases VALUES (?, ?)", values)?;
    }

    run(store, "DELETE FROM expired_addresses WHERE number = ?", [number])?;
    run(store, "DELETE FROM listing WHERE number = ?", [number])?;
    let list = |list: List, subject: &str, state: InvoiceState| {
        let values = (number, subject, list.name(), state.to_string(), millis(order.created));
        run(store, "INSERT INTO listing VALUES (?, ?, ?, ?, ?)", values)
    };
    match order.amount_due() {
        _ if order.is_deleted => Ok(()),
        None => (order.parts.iter())
            .try_for_each(|part| list(List::Watches, &part.txid.to_string(), part.announced.state)),
        Some(due) => {
            let is_expired = order.archived_at.is_some() && order.state == InvoiceState::Expired;
            for payee in due.addresses.iter().filter(|_| is_expired) {
                let values = (digest(&payee.script), number);
                run(store, "INSERT OR IGNORE INTO expired_addresses VALUES (?, ?)", values)?;
            }
            list(List::Invoices, id, order.announced.state)
        }
    }
}

impl Store {
    pub(crate) fn census(&self) -> Result<Census, StoreError> {
        let count = |row: &Row<'_>| Ok(((row.get(0)?, row.get(1)?), unsigned(row, 2)?));
        let census = Census {
            counts: self.rows("SELECT * FROM counts", [], count)?.into_iter().collect(),
            archived_at: self.number("SELECT coalesce(max(archived_at), 0) FROM orders", [])?,
        };
        // Each block's outputs are looked up among the expired invoices' addresses, so the cache grows
        // to hold half a million of them.
        let expired = census.count(List::Invoices, Some(InvoiceState::Expired)).min(500_000);
        let kibibytes = 2000 + expired as i64 * 16 / 1000;
        self.0.pragma_update(None, "cache_size", -kibibytes).map_err(failed)?;
        Ok(census)
    }

    /// Returns those of the orders that exist, with the facts of their transactions.
    pub(crate) fn orders<'a>(
        &self,
        ids: impl IntoIterator<Item = &'a OrderId>,
    ) -> Result<Changes, StoreError> {
        let mut stored = Changes::default();
        for id in ids {
            let sql = "SELECT body FROM orders WHERE id = ?";
            stored.orders.extend(self.rows(sql, [&id.0], |row| from_json::<Order>(row, 0))?);
        }
        for part in stored.orders.iter().flat_map(|order| &order.parts) {
            stored.facts.insert(part.txid, self.facts(part.txid)?);
        }
        Ok(stored)
    }

    pub(crate) fn facts(&self, txid: Txid) -> Result<Facts, StoreError> {
        let sql = "SELECT facts FROM transactions WHERE txid = ?";
        Ok(self.rows(sql, [txid.as_bytes()], |row| from_json(row, 0))?.pop().unwrap_or_default())
    }

    /// Returns the orders that belong in memory.
    pub(crate) fn unarchived(&self) -> Result<Vec<OrderId>, StoreError> {
        self.ids("SELECT id FROM orders WHERE archived_at IS NULL ORDER BY number", [])
    }

    /// Returns the archived orders that a fall of the settled height to `height` uncovers.
    pub(crate) fn uncovered(&self, height: u64) -> Result<Vec<OrderId>, StoreError> {
        self.ids("SELECT id FROM orders WHERE archived_at > ?", [height as i64])
    }

    /// Returns the archived invoices that have expired, and that one of `scripts` may pay.
    pub(crate) fn expired_at<'a>(
        &self,
        scripts: impl Iterator<Item = &'a Script>,
    ) -> Result<Vec<OrderId>, StoreError> {
        let mut digests: Vec<i64> = scripts.map(digest).collect();
        digests.sort_unstable();
        digests.dedup();
        let sql = "SELECT orders.id FROM json_each(?) AS paid CROSS JOIN orders
            WHERE EXISTS (SELECT 1 FROM expired_addresses WHERE digest = paid.value)
            AND number IN (SELECT number FROM expired_addresses WHERE digest = paid.value
                ORDER BY number DESC LIMIT ?)";
        self.ids(sql, (serde_json::json!(digests).to_string(), MAX_PER_ADDRESS))
    }

    /// Returns the invoices with an [`Order::retry_key`], oldest first.
    pub(crate) fn with_retry_key(&self, key: &str) -> Result<Vec<OrderId>, StoreError> {
        self.ids("SELECT id FROM orders WHERE retry_key = ? ORDER BY number", [key])
    }

    /// Returns the orders that are listed under a txid or an invoice's id, oldest first.
    pub(crate) fn listed_as(&self, subject: &str) -> Result<Vec<OrderId>, StoreError> {
        let sql =
            "SELECT id FROM listing JOIN orders USING (number) WHERE subject = ? ORDER BY number";
        self.ids(sql, [subject])
    }

    /// Returns a page of a list's subjects, newest first.
    pub(crate) fn page(
        &self,
        list: List,
        state: Option<InvoiceState>,
        (offset, count): (usize, usize),
    ) -> Result<Vec<String>, StoreError> {
        let filter = if state.is_some() { "state = ?2" } else { "?2 IS NULL" };
        let sql = format!(
            "SELECT DISTINCT subject FROM listing WHERE kind = ?1 AND {filter}
            ORDER BY created_ms DESC, number DESC LIMIT ?3 OFFSET ?4"
        );
        let offset = i64::try_from(offset).unwrap_or(i64::MAX);
        let values = (list.name(), state.map(|state| state.to_string()), count as i64, offset);
        self.rows(&sql, values, |row| row.get(0))
    }

    /// Returns the outputs of a transaction that count for some order, or once released one.
    pub(crate) fn credits(&self, txid: Txid) -> Result<Vec<(u32, OrderId)>, StoreError> {
        let sql = "SELECT vout, order_id FROM credits WHERE txid = ?";
        self.rows(sql, [txid.as_bytes()], |row| Ok((row.get(0)?, OrderId(row.get(1)?))))
    }

    /// Tells whether an outside invoice's release has ever been announced.
    pub(crate) fn was_outside_released(&self, id: &str) -> Result<bool, StoreError> {
        Ok(self.number("SELECT count(*) FROM outside_releases WHERE id = ?", [id])? > 0)
    }

    fn ids(&self, sql: &str, params: impl Params) -> Result<Vec<OrderId>, StoreError> {
        self.rows(sql, params, |row| row.get(0).map(OrderId))
    }
}
