//! Settling invoices at BTCPay Server.

use hashbeat_verifier::internal::http::Endpoint;
use hashbeat_verifier::{Secret, Txid};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::queue::{DeliveryError, Destination};
use crate::live::engine::{Engine, State};
use crate::live::event::QueueId;
use crate::live::payments::btcpay::{Method, deciding_payments};
use crate::live::payments::{Release, ReleaseCheck};

/// The server at which released invoices are marked as settled.
pub(crate) struct Server {
    pub(crate) endpoint: Endpoint,
    pub(crate) api_key: Secret,
}

impl Server {
    /// Gets `path` under the invoices, or posts `body` to it. A refusal for good gives `None`.
    fn ask<T: DeserializeOwned>(
        &self,
        path: &str,
        body: Option<&str>,
    ) -> Result<Option<T>, DeliveryError> {
        let path = format!("api/v1/invoices/{path}");
        let token = format!("token {}", self.api_key.expose());
        let mut response = match body {
            None => self.endpoint.get(&path).header("authorization", token).call()?,
            Some(body) => self.endpoint.post(&path).header("authorization", token).send(body)?,
        };
        match response.status().as_u16() {
            200..300 => serde_json::from_slice(&response.body_mut().read_to_vec()?)
                .or(Err(DeliveryError::Failed("the answer is not BTCPay's".into()))),
            status @ (400 | 404 | 422) => {
                tracing::warn!(path, status, "BTCPay will not settle this invoice");
                Ok(None)
            }
            status => Err(DeliveryError::Failed(format!("status {status}"))),
        }
    }
}

impl Destination for Server {
    fn queue(&self) -> QueueId {
        QueueId::btcpay()
    }

    fn origin(&self) -> String {
        self.endpoint.to_string()
    }

    /// An invoice that is not safe yet is dropped. The release of its next payment queues it again.
    fn deliver(&self, engine: &Engine, invoice: &str) -> Result<(), DeliveryError> {
        let methods = self.ask::<Vec<Method>>(&format!("{invoice}/payment-methods"), None)?;
        let Some(txids) = methods.as_deref().and_then(deciding_payments) else { return Ok(()) };
        // An invoice that has expired, or that the merchant has marked, is left as it is.
        let found = self.ask::<Value>(invoice, None)?;
        if found.is_none_or(|found| found["status"] != "Processing") {
            return Ok(());
        }
        let weakest = |state: &State, now| {
            let release = |txid: &Txid| Release { txid: *txid, label: None, limit: None };
            let mut all = txids
                .iter()
                .map(|txid| state.payments.check_release(state.view(now), release(txid)));
            all.find(|check| *check != ReleaseCheck::Holds)
        };
        match engine.with_fresh_tips(weakest, Option::is_none) {
            None => {
                let settled = r#"{"status":"Settled"}"#;
                self.ask::<Value>(&format!("{invoice}/status"), Some(settled)).map(drop)
            }
            Some(ReleaseCheck::Undecided) => {
                Err(DeliveryError::Failed("the verdict is unknown just now".into()))
            }
            Some(_) => Ok(()),
        }
    }
}
