//! The orders that are in memory, indexed so that a block or a review costs nothing for idle ones.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::Hash;
use std::sync::Arc;

use bitcoin::{Script, ScriptBuf};
use hashbeat_verifier::{BlockId, Txid, UnixTime};
use parking_lot::Mutex;

use super::order::Order;
use crate::live::chain::{ChainState, TxSummary};
use crate::live::event::{Event, OrderId};
use crate::live::invoice::InvoiceState;
use crate::live::release::Budget;
use crate::live::transactions::{Facts, Tracker};

/// Orders and facts as they are to be, with what that announces. All is stored together.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    pub(crate) orders: Vec<Order>,
    pub(crate) facts: BTreeMap<Txid, Facts>,
    pub(crate) events: Vec<Event>,
    /// The outside invoices that their server is to be asked about.
    pub(crate) checks: Vec<String>,
}

impl Changes {
    pub(crate) fn of(orders: impl IntoIterator<Item = Order>) -> Self {
        Self { orders: orders.into_iter().collect(), ..Self::default() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.orders.is_empty() && self.facts.is_empty()
    }
}

/// Orders under a key, each list in the order of their making.
#[derive(Debug)]
struct Index<K>(HashMap<K, Vec<OrderId>>);

impl<K> Default for Index<K> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Hash + Eq + Clone> Index<K> {
    fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> &[OrderId]
    where
        K: Borrow<Q>,
    {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    /// Moves an order from its `old` keys to its `new` ones. Returns the keys that are left empty.
    fn refile(&mut self, id: &OrderId, old: Vec<K>, new: Vec<K>) -> Vec<K> {
        for key in new.iter().filter(|key| !old.contains(key)) {
            self.0.entry(key.clone()).or_default().push(id.clone());
        }
        let is_emptied = |key: &K| {
            let ids = self.0.entry(key.clone()).or_default();
            ids.retain(|other| other != id);
            ids.is_empty() && self.0.remove(key).is_some()
        };
        old.into_iter().filter(|key| !new.contains(key)).filter(is_emptied).collect()
    }
}

/// Each order and fact is as it is in the store.
#[derive(Debug, Default)]
pub(crate) struct Book {
    orders: HashMap<OrderId, Order>,
    pub(crate) tracker: Tracker,
    by_script: Index<ScriptBuf>,
    by_txid: Index<Txid>,
    /// All but the invoices to which nothing has happened.
    active: BTreeSet<OrderId>,
    /// Those idle invoices, by their expiry.
    expiring: BTreeSet<(UnixTime, OrderId)>,
    /// How many are not finished.
    open: usize,
    /// The cost test's sums, and the tip that they were drawn at. Any change drops them.
    pub(super) budget: Mutex<Option<(Option<BlockId>, Arc<Budget>)>>,
}

impl Book {
    /// Takes orders that are read from the store, archived or not.
    pub(crate) fn of(stored: Changes) -> Self {
        let mut book = Self::default();
        stored.orders.into_iter().for_each(|order| book.replace(order.id.clone(), Some(order)));
        stored.facts.into_iter().for_each(|(txid, facts)| book.tracker.insert(txid, facts));
        book
    }

    /// Takes changes that have been stored. An archived order leaves.
    pub(crate) fn apply(&mut self, orders: Vec<Order>, facts: BTreeMap<Txid, Facts>) {
        *self.budget.get_mut() = None;
        for order in orders {
            self.replace(order.id.clone(), order.archived_at.is_none().then_some(order));
        }
        for (txid, facts) in facts {
            if !self.by_txid.get(&txid).is_empty() {
                self.tracker.insert(txid, facts);
            }
        }
    }

    fn replace(&mut self, id: OrderId, new: Option<Order>) {
        let old = self.orders.remove(&id);
        let scripts = |of: &Option<Order>| of.iter().flat_map(Order::scripts).cloned().collect();
        let txids = |order: &Option<Order>| -> Vec<Txid> {
            order.iter().flat_map(|order| &order.parts).map(|part| part.txid).collect()
        };
        self.by_script.refile(&id, scripts(&old), scripts(&new));
        for txid in self.by_txid.refile(&id, txids(&old), txids(&new)) {
            self.tracker.remove(txid);
        }
        let expiry = |order: &Order| Some((order.amount_due()?.expires?, id.clone()));
        if let Some(old) = old {
            self.active.remove(&id);
            expiry(&old).inspect(|entry| _ = self.expiring.remove(entry));
            self.open -= usize::from(old.finished.is_none());
        }
        let Some(new) = new else { return };
        let is_idle = new.amount_due().is_some_and(|due| due.backfill_from.is_none())
            && (new.parts.is_empty() && new.state == InvoiceState::Unseen && !new.is_deleted);
        match is_idle {
            true => self.expiring.extend(expiry(&new)),
            false => _ = self.active.insert(id.clone()),
        }
        self.open += usize::from(new.finished.is_none());
        self.orders.insert(id, new);
    }

    pub(crate) fn get(&self, id: &OrderId) -> Option<&Order> {
        self.orders.get(id)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Order> {
        self.orders.values()
    }

    pub(crate) fn open_orders(&self) -> usize {
        self.open
    }

    pub(crate) fn has_invoices(&self) -> bool {
        !self.by_script.0.is_empty()
    }

    pub(crate) fn active(&self) -> impl Iterator<Item = &Order> {
        self.active.iter().map(|id| &self.orders[id])
    }

    /// Returns the orders that a review could change at `time`.
    pub(crate) fn to_review(&self, time: UnixTime) -> impl Iterator<Item = &Order> {
        let expired = self.expiring.range(..(time, OrderId(String::new())));
        self.active().chain(expired.map(|(_, id)| &self.orders[id]))
    }

    pub(crate) fn paid_to(&self, script: &Script) -> impl Iterator<Item = &Order> {
        self.by_script.get(script).iter().map(|id| &self.orders[id])
    }

    pub(super) fn paid_by(&self, txid: Txid) -> impl Iterator<Item = &Order> {
        self.by_txid.get(&txid).iter().map(|id| &self.orders[id])
    }

    /// Returns the orders that the API shows as one transaction's watch.
    pub(crate) fn watching(&self, txid: Txid) -> impl Iterator<Item = &Order> {
        self.paid_by(txid).filter(|order| order.is_watch())
    }

    /// Returns the watched transactions whose position a look-up could change, with their age.
    pub(crate) fn to_look_up(
        &self,
        chain: &ChainState,
    ) -> impl Iterator<Item = (Txid, &Facts, UnixTime)> {
        let awaited = self.tracker.iter().filter(|(_, facts)| facts.is_awaited(chain));
        awaited.filter_map(|(txid, facts)| {
            Some((txid, facts, self.watching(txid).map(|order| order.created).max()?))
        })
    }

    /// Tells whether a transaction pays an invoice, is followed, or conflicts with one that is.
    pub(crate) fn concerns(&self, transaction: &TxSummary) -> bool {
        let is_paid =
            |output: &bitcoin::TxOut| !self.by_script.get(&*output.script_pubkey).is_empty();
        transaction.outputs.iter().any(is_paid)
            || self.tracker.get(transaction.txid).is_some()
            || self.tracker.sharing_inputs(transaction).next().is_some()
    }

    /// Returns the invoices that await a backfill, each with the height that it starts at.
    pub(crate) fn to_backfill(&self) -> impl Iterator<Item = (OrderId, u64)> {
        self.active()
            .filter_map(|order| Some((order.id.clone(), order.amount_due()?.backfill_from?)))
    }

    /// Returns the other open invoices of an invoice's addresses, set to find the payments that it
    /// gives up by being cancelled, of which these are the `facts`.
    pub(crate) fn heirs_of(&self, cancelled: &Order, facts: &BTreeMap<Txid, Facts>) -> Vec<Order> {
        let facts = cancelled.parts.iter().filter_map(|part| facts.get(&part.txid));
        let lowest = facts.filter_map(|facts| Some(facts.block?.height)).min();
        let ids = BTreeSet::from_iter(cancelled.scripts().flat_map(|it| self.by_script.get(it)));
        let heir = |id: &OrderId| {
            let mut order =
                self.get(id).filter(|it| it.finished.is_none() && it.id != cancelled.id)?.clone();
            let due = order.amount_due_mut()?;
            due.backfill_from = due.backfill_from.into_iter().chain(lowest).min();
            Some(order)
        };
        ids.into_iter().filter(|_| !cancelled.parts.is_empty()).filter_map(heir).collect()
    }
}
