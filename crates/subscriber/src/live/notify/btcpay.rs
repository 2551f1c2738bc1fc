//! Asking BTCPay Server about its invoices, and settling those that are safe.

use std::time::Duration;

use hashbeat_verifier::http::Endpoint;
use hashbeat_verifier::{Secret, Txid, UnixTime};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::queue::{DeliveryError, Destination};
use crate::live::engine::{Engine, Released};
use crate::live::event::QueueId;
use crate::live::payment::PaymentState;
use crate::live::payments::btcpay::{
    InvoiceRef, Listed, Method, deciding_payments, on_chain_payments,
};
use crate::live::store::Delivery;

const LIST_EVERY: Duration = Duration::from_secs(60);
const PAGE: usize = 100;
const MAX_PAGES: usize = 100;
/// BTCPay watches an invoice for a day after its expiry, so one this old has not settled since.
const LOOK_BACK: Duration = Duration::from_secs(2 * 86_400);

/// What BTCPay says of an invoice as a whole.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Summary {
    #[serde(default)]
    id: String,
    status: String,
    additional_status: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Server {
    pub(crate) endpoint: Endpoint,
    pub(crate) api_key: Secret,
    /// The stores to list even if no webhook has named them.
    pub(crate) stores: Vec<String>,
}

impl Server {
    /// Gets `path` under the API, or posts `body` to it. A refusal gives its status.
    fn ask<T: DeserializeOwned>(
        &self,
        path: &str,
        body: Option<&str>,
    ) -> Result<Result<T, u16>, DeliveryError> {
        let path = format!("api/v1/{path}");
        let token = format!("token {}", self.api_key.expose());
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

    /// Like [`Server::ask`], for a path under one invoice. Gives `None` if that is gone for good.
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

    /// Watches an invoice's payments, and releases and settles it if it is paid in full and safe.
    /// If it is not safe yet, the release of its next payment has it examined again.
    fn examine(&self, engine: &Engine, invoice: &InvoiceRef) -> Result<(), DeliveryError> {
        let Some(methods) = self.ask_about::<Vec<Method>>(invoice, "/payment-methods", None)?
        else {
            return Ok(());
        };
        let is_watched = |txid: &Txid| {
            engine.read(|state, _| {
                state
                    .watches
                    .all
                    .get(txid)
                    .is_some_and(|watch| watch.labels().any(|label| *label == invoice.id))
            })
        };
        for txid in on_chain_payments(&methods).into_iter().filter(|txid| !is_watched(txid)) {
            engine.watch(invoice.order(txid)).map_err(DeliveryError::of)?;
        }
        let Some(txids) = deciding_payments(&methods) else { return Ok(()) };
        let Some(summary) = self.ask_about::<Summary>(invoice, "", None)? else { return Ok(()) };
        let is_in_time = match &*summary.status {
            "Processing" | "Settled" => true,
            // Whether to honour a late payment is the merchant's decision.
            "Expired" => false,
            _ => return Ok(()),
        };
        match engine.release_btcpay(&invoice.id, &txids, is_in_time).map_err(DeliveryError::of)? {
            Ok(()) => {}
            Err(PaymentState::Unknown) => {
                return Err(DeliveryError::NotYet(Duration::from_secs(5)));
            }
            Err(_) => return Ok(()),
        }
        // Marking an invoice erases "overpaid", without which BTCPay refunds no excess.
        if summary.status == "Processing"
            && summary.additional_status.as_deref() != Some("PaidOver")
        {
            self.ask_about::<Value>(invoice, "/status", Some(r#"{"status":"Settled"}"#))?;
        }
        Ok(())
    }

    /// Lists each store's invoices until the subscriber stops, since BTCPay sends a webhook only
    /// once by default.
    pub(crate) fn keep_listing(&self, engine: &Engine) {
        let mut wait = Duration::ZERO;
        while engine.signals.pause(wait) {
            // Nothing could be released yet.
            if engine.read(|state, now| state.view(now).health()).is_err() {
                wait = Duration::from_millis(200);
                continue;
            }
            self.stores.iter().for_each(|store| _ = engine.note_btcpay_store(store, None));
            let stores = engine.read(|state, _| state.btcpay_stores.clone());
            let failures =
                stores.iter().filter_map(|(store, listed)| self.list(engine, store, *listed).err());
            let failure = failures.last().map(|error| (self.origin(), error.to_string()));
            wait = if failure.is_some() { LIST_EVERY / 6 } else { LIST_EVERY };
            engine.set_delivery_failure(&QueueId("btcpay list".into()), failure);
        }
    }

    /// Examines the open invoices, and those that BTCPay may have settled by itself since the last
    /// listing. One from before the store was first seen may have been shipped long ago.
    fn list(&self, engine: &Engine, store: &str, listed: Listed) -> Result<(), DeliveryError> {
        let began = engine.read(|state, now| state.chain.date(now.wall));
        let since = (UnixTime::from_millis(listed.last_ms) - LOOK_BACK)
            .max(UnixTime::from_millis(listed.first_ms));
        let mut result = Ok(());
        for filter in [
            "status=New&status=Processing".into(),
            format!("status=Settled&startDate={}", since.to_secs()),
        ] {
            for invoice in self.invoices(store, &filter)? {
                if !engine
                    .read_store(|store| store.is_btcpay_released(&invoice.id))
                    .map_err(DeliveryError::of)?
                {
                    match self.examine(engine, &invoice) {
                        Ok(()) | Err(DeliveryError::NotYet(_)) => {}
                        Err(error @ DeliveryError::Unreachable(_)) => return Err(error),
                        Err(error) => result = Err(error),
                    }
                }
            }
        }
        result
            .and_then(|()| engine.note_btcpay_store(store, Some(began)).map_err(DeliveryError::of))
    }

    fn invoices(&self, store: &str, filter: &str) -> Result<Vec<InvoiceRef>, DeliveryError> {
        let mut invoices = Vec::new();
        for skip in (0..MAX_PAGES).map(|page| page * PAGE) {
            let route = format!("stores/{store}/invoices?{filter}&skip={skip}&take={PAGE}");
            let page: Vec<Summary> = self.ask(&route, None)?.map_err(refusal)?;
            invoices.extend(
                page.iter()
                    .take(PAGE)
                    .filter_map(|summary| InvoiceRef::new(Some(store), &summary.id)),
            );
            if page.len() < PAGE {
                break;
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

impl Destination for Server {
    fn queue(&self) -> QueueId {
        QueueId::btcpay()
    }

    fn origin(&self) -> String {
        self.endpoint.to_string()
    }

    fn deliver(
        &self,
        engine: &Engine,
        delivery: &Delivery,
    ) -> Result<Option<Released>, DeliveryError> {
        InvoiceRef::parse(&delivery.body)
            .map_or(Ok(()), |invoice| self.examine(engine, &invoice))
            .map(|()| None)
    }
}
