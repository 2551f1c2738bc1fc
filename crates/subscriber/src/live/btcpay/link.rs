//! Asking BTCPay Server about its invoices, and settling those that are released.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use hashbeat_verifier::UnixTime;
use hashbeat_verifier::http::Endpoint;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::messages::{BtcPayInvoice, InvoiceRef, Summary, is_id};
use super::settings::BtcPay;
use crate::live::engine::Engine;
use crate::live::error::StoreError;
use crate::live::event::{Alert, AlertKind, OrderId, QueueId};
use crate::live::invoice::InvoiceState;
use crate::live::notify::queue::{DeliveryError, Destination, delivery_alert};
use crate::live::orders::Standing;
use crate::live::store::Delivery;

const LIST_EVERY: Duration = Duration::from_secs(60);
const PAGE: usize = 100;
const MAX_PAGES: usize = 100;
/// The most stores whose invoices are listed.
const MAX_STORES: usize = 100;
/// BTCPay watches an invoice for a day after its expiry, so one this old has not settled since.
const LOOK_BACK: Duration = Duration::from_secs(2 * 86_400);
const WRONG_SIGNATURE_LASTS: Duration = Duration::from_secs(86_400);
/// The name of the stored [`Listed`] of each store.
const STORES: &str = "btcpay_stores";

/// When a store's invoices were first and last listed.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Listed {
    first_ms: UnixTime,
    last_ms: UnixTime,
}

pub(crate) struct Link {
    pub(super) settings: BtcPay,
    endpoint: Endpoint,
    /// When a webhook last had a wrong signature, unless a right one has come since.
    refused_at: Mutex<Option<Instant>>,
    /// Held while the stored stores are changed.
    stores_turn: Mutex<()>,
}

impl Link {
    pub(crate) fn new(settings: &BtcPay, timeout: Duration) -> Result<Self, &'static str> {
        if !settings.stores.iter().all(|store| is_id(store)) {
            return Err("a BTCPay store's id is up to 64 letters and digits, as in its settings");
        }
        Ok(Self {
            endpoint: Endpoint::new(settings.url.expose(), timeout)
                .ok_or("BTCPay's address must be an http:// or https:// URL")?,
            settings: settings.clone(),
            refused_at: Mutex::default(),
            stores_turn: Mutex::default(),
        })
    }

    /// Notes whether a webhook that claimed to be BTCPay's had the right signature.
    pub(super) fn note_signature(&self, engine: &Engine, is_right: bool) {
        *self.refused_at.lock() = (!is_right).then(|| engine.now().steady);
        let message = "A webhook from BTCPay had a wrong signature, so its payment is not watched; \
                       check --btcpay-secret-file.";
        let alert = (!is_right).then(|| Alert::new(AlertKind::Btcpay, "", message));
        engine.set_alert("BTCPay's webhook", alert);
    }

    /// Remembers a store, and when its invoices were last `listed`. It blocks on the disk.
    pub(super) fn note_store(
        &self,
        engine: &Engine,
        store: &str,
        listed: Option<UnixTime>,
    ) -> Result<(), StoreError> {
        let _turn = self.stores_turn.lock();
        let mut stores: BTreeMap<String, Listed> = engine.read_store(|it| it.setting(STORES))?;
        let is_known = stores.contains_key(store);
        if (is_known && listed.is_none()) || (!is_known && stores.len() >= MAX_STORES) {
            return Ok(());
        }
        let now = engine.read(|state, now| state.chain.date(now.wall));
        let times = stores.entry(store.into()).or_insert(Listed { first_ms: now, last_ms: now });
        times.last_ms = listed.unwrap_or(times.last_ms);
        engine.save_setting(STORES, &stores)
    }

    /// Gets `path` under the API, or posts `body` to it. A refusal gives its status.
    fn ask<T: DeserializeOwned>(
        &self,
        path: &str,
        body: Option<&str>,
    ) -> Result<Result<T, u16>, DeliveryError> {
        let path = format!("api/v1/{path}");
        let token = format!("token {}", self.settings.api_key.expose());
        let mut response = match body {
            None => self.endpoint.get(&path).header("authorization", token).call()?,
            Some(body) => self.endpoint.post(&path).header("authorization", token).send(body)?,
        };
        match response.status().as_u16() {
            200..300 => serde_json::from_slice(&response.body_mut().read_to_vec()?).map(Ok).or(
                Err(DeliveryError::Failed("the answer is not BTCPay's; check --btcpay-url".into())),
            ),
            status => Ok(Err(status)),
        }
    }

    /// Like [`Link::ask`], for a path under one invoice. Gives `None` if that is gone for good.
    ///
    /// Before version 2.4 these routes exist only under a store.
    fn ask_about<T: DeserializeOwned>(
        &self,
        invoice: &InvoiceRef,
        path: &str,
        body: Option<&str>,
    ) -> Result<Option<T>, DeliveryError> {
        let store = invoice.store.as_ref().map(|store| format!("stores/{store}/"));
        let route = format!("{}invoices/{}{path}", store.as_deref().unwrap_or(""), invoice.id);
        let status = match self.ask(&route, body)? {
            Ok(answer) => return Ok(Some(answer)),
            Err(status) => status,
        };
        // A missing invoice is a 403, and so is a key for another store. The store's list tells.
        let is_gone = match (status, &store, body) {
            (400 | 422, ..) | (404, None, _) => true,
            (403 | 404, Some(store), None) => {
                self.ask::<Value>(&format!("{store}invoices?take=1"), None)?.is_ok()
            }
            _ => false,
        };
        if !is_gone {
            return Err(refusal(status));
        }
        tracing::warn!(route, status, "BTCPay will not settle this invoice");
        Ok(None)
    }

    /// Tells the engine what BTCPay says of an invoice, and settles it if it is released. A listing
    /// has its `summary` already.
    fn check(
        &self,
        engine: &Engine,
        invoice: &InvoiceRef,
        summary: Option<Summary>,
    ) -> Result<(), DeliveryError> {
        let summary =
            summary.map_or_else(|| self.ask_about(invoice, "", None), |it| Ok(Some(it)))?;
        let methods = match summary {
            Some(_) => self.ask_about(invoice, "/payment-methods", None)?,
            None => None,
        };
        let shown =
            summary.zip(methods).map(|(summary, methods)| BtcPayInvoice { summary, methods });
        let id = OrderId::of_outside_invoice(&invoice.id);
        if !shown.as_ref().is_some_and(BtcPayInvoice::has_payments)
            && engine.read(|state, _| state.book.get(&id).is_none())
        {
            return Ok(());
        }
        let report = match &shown {
            Some(shown) => invoice.report(shown.payments(), Some(shown.standing())),
            None => invoice
                .report(Default::default(), Some((Standing::Void, "BTCPay has no such invoice."))),
        };
        let is_released = engine.report(&report, false).map_err(DeliveryError::of)?;
        if is_released && shown.is_some_and(|shown| shown.may_be_marked()) {
            self.ask_about::<Value>(invoice, "/status", Some(r#"{"status":"Settled"}"#))?;
        }
        Ok(())
    }

    /// Checks the invoices every minute until the subscriber stops, since BTCPay sends a webhook
    /// only once by default.
    pub(crate) fn keep_listing(&self, engine: &Engine) {
        let mut wait = Duration::ZERO;
        while engine.signals.pause(wait) {
            let refused_at = *self.refused_at.lock();
            if refused_at.is_some_and(|at| engine.now().steady - at > WRONG_SIGNATURE_LASTS) {
                self.note_signature(engine, true);
            }
            // Nothing could be released yet.
            if engine.read(|state, now| state.view(now).health()).is_err() {
                wait = Duration::from_millis(200);
                continue;
            }
            let failure = self.check_all(engine).err();
            wait = if failure.is_some() { LIST_EVERY / 6 } else { LIST_EVERY };
            let alert = failure.map(|error| delivery_alert(&self.origin(), &error));
            engine.set_alert("BTCPay's lists", alert);
        }
    }

    /// Checks each store's invoices that are open, or that BTCPay may have settled by itself since
    /// the last listing, and then the unreleased orders that no list had.
    fn check_all(&self, engine: &Engine) -> Result<(), DeliveryError> {
        self.settings.stores.iter().for_each(|store| _ = self.note_store(engine, store, None));
        let stores: BTreeMap<String, Listed> =
            engine.read_store(|it| it.setting(STORES)).map_err(DeliveryError::of)?;
        let (mut checked, mut result) = (HashSet::new(), Ok(()));
        for (store, listed) in stores {
            let began = engine.read(|state, now| state.chain.date(now.wall));
            // An invoice from before the store was first seen may have been shipped long ago.
            let since = (listed.last_ms - LOOK_BACK).max(listed.first_ms).to_secs();
            let recent = format!("status=Settled&status=Invalid&startDate={since}");
            let listed = self.list(&store, &["status=New&status=Processing", &recent]);
            let done = listed.and_then(|invoices| self.check_each(engine, invoices, &mut checked));
            let noted =
                |()| self.note_store(engine, &store, Some(began)).map_err(DeliveryError::of);
            result = result.and(done.and_then(noted));
        }
        let open = engine.read(|state, _| {
            let open = state.book.active().filter(|order| order.finished.is_none());
            let unreleased = open.filter(|order| order.state != InvoiceState::Release);
            let named =
                unreleased.filter_map(|order| InvoiceRef::parse(&order.outside()?.reference));
            named.map(|invoice| (invoice, None)).collect()
        });
        result.and(self.check_each(engine, open, &mut checked))
    }

    /// One invoice that fails does not stop the rest.
    fn check_each(
        &self,
        engine: &Engine,
        invoices: Vec<(InvoiceRef, Option<Summary>)>,
        checked: &mut HashSet<String>,
    ) -> Result<(), DeliveryError> {
        let mut result = Ok(());
        for (invoice, summary) in invoices {
            let was_released =
                || engine.read_store(|store| store.was_outside_released(&invoice.id));
            let is_done = summary.is_some() && was_released().map_err(DeliveryError::of)?;
            if !is_done && checked.insert(invoice.id.clone()) {
                match self.check(engine, &invoice, summary) {
                    Err(error @ DeliveryError::Unreachable(_)) => return Err(error),
                    outcome => result = result.and(outcome),
                }
            }
        }
        result
    }

    fn list(
        &self,
        store: &str,
        filters: &[&str],
    ) -> Result<Vec<(InvoiceRef, Option<Summary>)>, DeliveryError> {
        let mut invoices = Vec::new();
        for filter in filters {
            for skip in (0..MAX_PAGES).map(|page| page * PAGE) {
                let route = format!("stores/{store}/invoices?{filter}&skip={skip}&take={PAGE}");
                let page: Vec<Summary> = self.ask(&route, None)?.map_err(refusal)?;
                let is_last = page.len() < PAGE;
                let named = |it: Summary| Some((InvoiceRef::new(Some(store), &it.id)?, Some(it)));
                invoices.extend(page.into_iter().take(PAGE).filter_map(named));
                if is_last {
                    break;
                }
            }
        }
        Ok(invoices)
    }
}

fn refusal(status: u16) -> DeliveryError {
    DeliveryError::Failed(match status {
        401 => "BTCPay does not know the API key; check --btcpay-key-file".into(),
        403 => "BTCPay's API key may not view and modify this store's invoices".into(),
        404 => "BTCPay has no such store or route; check --btcpay-url and --btcpay-store".into(),
        _ => format!("BTCPay answers with status {status}"),
    })
}

impl Destination for Link {
    fn queue(&self) -> QueueId {
        QueueId::checks()
    }

    fn origin(&self) -> String {
        self.endpoint.to_string()
    }

    fn deliver(&self, engine: &Engine, delivery: &Delivery) -> Result<bool, DeliveryError> {
        let invoice = InvoiceRef::parse(&delivery.subject);
        invoice.map_or(Ok(()), |invoice| self.check(engine, &invoice, None)).map(|()| false)
    }
}
