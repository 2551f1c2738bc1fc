//! Moving the watches, invoices and events of a store of version 3 or earlier into version 4's
//! tables. The types here are frozen copies of what those versions stored.

use std::collections::{BTreeMap, HashMap};

use bitcoin::{OutPoint, ScriptBuf};
use hashbeat_verifier::{Txid, UnixTime};
use rusqlite::{Connection, Row};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::columns::{damaged, from_json, run};
use super::events::enqueue;
use super::orders::write_orders;
use crate::live::chain::BlockRef;
use crate::live::event::{EventId, OrderId, QueueId, ReleaseEvent};
use crate::live::invoice::InvoiceState::{self, Release};
use crate::live::orders::{
    AmountDue, Announcement, Condition, Order, Output, OutsideReport, Payee, Standing, WatchRequest,
};
use crate::live::release::{AskedLimit, ReleaseRecord};
use crate::live::transactions::{Conflict, Facts};

#[derive(Deserialize)]
struct OldWatch {
    txid: Txid,
    orders: Vec<OldLabel>,
    created_ms: UnixTime,
    state: InvoiceState,
    block: Option<BlockRef>,
    inputs: Vec<OutPoint>,
    in_mempool: bool,
    /// `reorganisation` or `conflict`.
    withdrawal: Option<String>,
    replaced_by: Option<Txid>,
    told_replacement: Option<Txid>,
    missed_a_block: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct OldLabel {
    label: Option<String>,
    #[serde(flatten)]
    limit: AskedLimit,
    worth: Option<f64>,
    /// The reference of an outside invoice, whose id is the label.
    invoice: Option<String>,
    is_cleared: bool,
    told: Option<InvoiceState>,
    /// Version 1 only says whether the watch's state was announced for it.
    is_told: bool,
    release: ReleaseRecord,
}

#[derive(Deserialize)]
struct OldInvoice {
    id: OrderId,
    label: Option<String>,
    address: String,
    script: ScriptBuf,
    amount: u64,
    limit: AskedLimit,
    worth: f64,
    created_ms: UnixTime,
    expires_ms: Option<UnixTime>,
    first_height: u64,
    needs_backfill: bool,
    is_closed: bool,
    missed_a_block: bool,
    was_released: bool,
    is_cancelled: bool,
    told: OldAnnouncement,
    outputs: Vec<OldOutput>,
}

#[derive(Deserialize)]
struct OldAnnouncement {
    state: InvoiceState,
    paid_sat: u64,
}

#[derive(Deserialize)]
struct OldOutput {
    txid: Txid,
    vout: u32,
    amount: u64,
    inputs: Vec<OutPoint>,
    is_late: bool,
    block: Option<BlockRef>,
    has_left: bool,
    in_mempool: bool,
    replaced_by: Option<Txid>,
    release: ReleaseRecord,
}

#[derive(Deserialize)]
struct OldEvent {
    id: EventId,
    r#type: String,
    #[serde(alias = "payment")]
    invoice: Option<OldSubject>,
}

#[derive(Deserialize)]
struct OldSubject {
    id: Option<String>,
    txid: Option<Txid>,
    label: Option<String>,
}

#[derive(Default)]
struct Moved {
    orders: Vec<Order>,
    /// The place of each in `orders`.
    places: HashMap<OrderId, usize>,
    facts: BTreeMap<Txid, Facts>,
}

pub(super) fn migrate(store: &Connection) -> rusqlite::Result<()> {
    let mut moved = Moved::default();
    let by_age = "SELECT invoice FROM invoices ORDER BY invoice ->> '$.created_ms', rowid";
    all_of(store, by_age)?.into_iter().for_each(|invoice| moved.add_invoice(invoice));
    for watch in all_of(store, "SELECT watch FROM watches")? {
        moved.add_watch(store, &watch)?;
    }
    moved.add_events(store)?;
    write_orders(store, &moved.orders, &moved.facts)?;
    store.execute_batch(
        "DROP TABLE watches; DROP TABLE invoices; DROP TABLE verdicts; DROP TABLE deliveries;",
    )
}

fn all_of<T: DeserializeOwned>(store: &Connection, sql: &str) -> rusqlite::Result<Vec<T>> {
    store.prepare(sql)?.query_map([], |row| from_json(row, 0))?.collect()
}

impl Moved {
    fn entry(&mut self, fresh: Order) -> &mut Order {
        let place = *self.places.entry(fresh.id.clone()).or_insert(self.orders.len());
        if place == self.orders.len() {
            self.orders.push(fresh);
        }
        &mut self.orders[place]
    }

    fn add_invoice(&mut self, old: OldInvoice) {
        let due = AmountDue {
            addresses: vec![Payee { text: old.address, script: old.script }],
            sat: old.amount,
            expires: old.expires_ms,
            is_closed: old.is_closed,
            first_height: old.first_height,
            made_on: None,
            counts_earlier: false,
            backfill_from: old.needs_backfill.then_some(old.first_height),
            waiter: None,
        };
        let (state, sat) = (old.told.state, old.told.paid_sat);
        let mut order = Order {
            worth: Some(old.worth),
            limit: old.limit,
            missed_a_block: old.missed_a_block,
            state,
            announced: Announcement { state, sat, ..Announcement::default() },
            is_delivered: state == Release,
            was_released: old.was_released,
            is_deleted: old.is_cancelled,
            ..Order::new(old.id, old.label, Condition::Amount(due), old.created_ms)
        };
        for output in old.outputs {
            let part = order.part_mut(output.txid);
            part.outputs.push(Output { vout: output.vout, sat: output.amount });
            part.timely_sat += if output.is_late { 0 } else { output.amount };
            if !output.is_late {
                part.release = output.release;
            }
            let block = output.block.filter(|_| !output.has_left);
            let facts = Facts {
                inputs: output.inputs,
                block,
                was_confirmed: output.block.is_some(),
                in_mempool: output.in_mempool,
                conflict: output.replaced_by.map(|by| Conflict { txid: Some(by), block: None }),
                // The block of a conflict was not stored, so a replaced payment counts as long dead.
                missing_since: (block.is_none() && !output.in_mempool)
                    .then(|| output.replaced_by.map_or(old.created_ms, |_| UnixTime::default())),
                is_looked_up: true,
            };
            self.facts.insert(output.txid, facts);
        }
        self.entry(order);
    }

    fn add_watch(&mut self, store: &Connection, old: &OldWatch) -> rusqlite::Result<()> {
        let (txid, cause) = (old.txid, old.withdrawal.as_deref());
        let is_replaced = cause == Some("conflict");
        self.facts.entry(txid).or_insert_with(|| Facts {
            inputs: old.inputs.clone(),
            block: old.block,
            was_confirmed: old.block.is_some() || cause == Some("reorganisation"),
            in_mempool: old.in_mempool,
            conflict: is_replaced.then_some(Conflict { txid: old.replaced_by, block: None }),
            ..Facts::default()
        });
        // A watch that was taken under a wrong clock has no date.
        let created = old.created_ms.min(UnixTime::now());
        for entry in &old.orders {
            let state = entry.told.or(entry.is_told.then_some(old.state)).unwrap_or_default();
            let (label, worth) = (entry.label.clone(), entry.worth);
            let order = self.entry(match (entry.invoice.clone(), label.clone()) {
                (Some(reference), Some(id)) => {
                    enqueue(store, &QueueId::checks(), &reference, None)?;
                    let report = OutsideReport {
                        id,
                        reference,
                        payments: vec![],
                        excess_sat: 0,
                        standing: None,
                    };
                    Order { state: Release, ..report.order(None, |_| false, created) }
                }
                _ => {
                    let request = WatchRequest { label, worth, ..WatchRequest::new(txid) };
                    Order { state: Release, ..request.order(None, created) }
                }
            });
            (order.limit, order.missed_a_block) = (entry.limit, old.missed_a_block == Some(true));
            order.state = if state == Release { order.state } else { state };
            order.was_released |= state == Release;
            order.is_delivered = order.state == Release;
            let part = order.part_mut(txid);
            part.announced =
                Announcement { state, replaced_by: old.told_replacement, ..Default::default() };
            part.release = entry.release;
            part.release.is_released |= state == Release;
            if entry.invoice.is_some() && state == Release {
                part.outputs = vec![Output::UNKNOWN];
            }
            let sql = "SELECT 1 FROM outside_releases WHERE id = ?";
            if let Condition::Transactions(set) = &mut order.condition
                && let Some(outside) = &mut set.outside
            {
                let is_announced = store.prepare_cached(sql)?.exists([&order.label])?;
                if is_announced {
                    (order.announced.state, order.was_released) = (Release, true);
                }
                // Once the invoice is cleared, a payment that is not was paid on top.
                let is_cleared = entry.is_cleared || state == Release;
                if is_cleared && outside.standing == Standing::Open {
                    set.needed.clear();
                    outside.standing =
                        if is_announced { Standing::Paid } else { Standing::PaidLate };
                    outside.reason =
                        "Its invoice is paid in full, and its payments are safe.".into();
                }
                outside.is_checked = outside.standing != Standing::Open;
                if is_cleared || !outside.is_checked {
                    set.needed.insert(txid);
                }
                order.state = if outside.is_checked { Release } else { InvoiceState::Waiting };
                order.is_delivered = outside.is_checked;
            }
        }
        Ok(())
    }

    /// Moves the log and the queues. Each event keeps its body, and so its id.
    fn add_events(&mut self, store: &Connection) -> rusqlite::Result<()> {
        let sql = "SELECT * FROM (SELECT txid, time_ms, event, NULL FROM verdicts ORDER BY id)
            UNION ALL SELECT * FROM (SELECT subject, time_ms, body, target FROM deliveries ORDER BY id)";
        let mut positions: HashMap<String, i64> = HashMap::new();
        let mut add = |row: &Row<'_>| {
            let (subject, time, body, queue): (String, i64, String, Option<String>) =
                row.try_into()?;
            if queue.as_deref() == Some("btcpay") {
                return enqueue(store, &QueueId::checks(), &subject, None);
            }
            let event: OldEvent = serde_json::from_str(&body).map_err(damaged)?;
            let is_release = event.r#type.ends_with(".release");
            let order = event.invoice.as_ref().and_then(|about| self.order_of(about));
            if let Some(id) = order.as_ref().filter(|_| is_release) {
                let txid = event.invoice.as_ref().and_then(|about| about.txid);
                self.note_release(id, txid, &event.id, queue.is_some());
            }
            if !positions.contains_key(&event.id.0) {
                // The end of a release cannot be told from other events, so all of them are owed.
                let order = order.map(|id| id.0);
                let values =
                    (&event.id.0, &subject, &order, is_release, order.is_some(), time, body);
                run(store, "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", values)?;
                positions.insert(event.id.0.clone(), store.last_insert_rowid());
            }
            let position = positions.get(&event.id.0).copied();
            queue.map_or(Ok(()), |queue| enqueue(store, &QueueId(queue), &subject, position))
        };
        store.prepare(sql)?.query_map([], &mut add)?.collect()
    }

    fn order_of(&self, about: &OldSubject) -> Option<OrderId> {
        let own = match about.txid {
            Some(txid) => OrderId::of_watch(txid, about.label.as_deref()),
            None => OrderId(about.id.clone()?),
        };
        let outside = about.label.as_deref().map(OrderId::of_outside_invoice);
        Some(match outside {
            Some(outside) if !self.places.contains_key(&own) && !own.0.starts_with("inv-") => {
                // An invoice that was paid wholly off the chain had no watch, and so has no order yet.
                if about.txid.is_none() || self.places.contains_key(&outside) {
                    outside
                } else {
                    own
                }
            }
            _ => own,
        })
    }

    /// Makes a release's event the one that is announced. Of several, the last one stays.
    fn note_release(&mut self, id: &OrderId, txid: Option<Txid>, event: &EventId, is_queued: bool) {
        let off_chain = id.0.strip_prefix("outside/").filter(|_| is_queued && txid.is_none());
        if let Some(invoice) = off_chain.filter(|_| !self.places.contains_key(id)) {
            let standing = Some((Standing::Paid, "Its invoice is paid in full.".into()));
            let (id, reference) = (invoice.to_owned(), invoice.to_owned());
            let report = OutsideReport { id, reference, payments: vec![], excess_sat: 0, standing };
            let order = self.entry(report.order(None, |_| false, UnixTime::now()));
            (order.state, order.announced.state, order.was_released) = (Release, Release, true);
        }
        let Some(order) = self.places.get(id).map(|place| &mut self.orders[*place]) else { return };
        let part = order.parts.iter_mut().find(|part| Some(part.txid) == txid);
        let announced = part.map_or(&mut order.announced, |part| &mut part.announced);
        let is_last = !is_queued || announced.release.as_ref().is_none_or(|last| last.id == *event);
        if announced.state == Release && is_last {
            announced.release = Some(ReleaseEvent { id: event.clone(), taken_by: Vec::new() });
            order.is_delivered &= !is_queued;
        }
    }
}
