//! Posting signed events to the merchant's own server.

use hashbeat_verifier::internal::http::Endpoint;
use hashbeat_verifier::{Secret, Txid, UnixTime};
use serde::Deserialize;
use serde_json::{Value, json};

use super::queue::{DeliveryError, Destination};
use crate::Probability;
use crate::live::engine::Engine;
use crate::live::event::QueueId;
use crate::live::payments::{Release, ReleaseCheck};
use crate::live::signature;

pub(crate) struct Receiver {
    pub(crate) queue: QueueId,
    pub(crate) endpoint: Endpoint,
    pub(crate) secret: Secret,
}

impl Destination for Receiver {
    fn queue(&self) -> QueueId {
        self.queue.clone()
    }

    fn origin(&self) -> String {
        self.endpoint.to_string()
    }

    fn deliver(&self, engine: &Engine, event: &str) -> Result<(), DeliveryError> {
        let body = as_of_now(engine, event)?;
        let signature = signature::sign(&self.secret, body.as_bytes());
        let response = self.endpoint.post("").header("hashbeat-sig", signature).send(&body)?;
        match response.status().as_u16() {
            200..300 => Ok(()),
            401 => Err(DeliveryError::Failed("status 401, as when its secret is another".into())),
            status => Err(DeliveryError::Failed(format!("status {status}"))),
        }
    }
}

/// Returns the event to send. A release that no longer holds becomes `watch.superseded`.
pub(crate) fn as_of_now(engine: &Engine, body: &str) -> Result<String, DeliveryError> {
    let mut event: Value = serde_json::from_str(body).unwrap_or_default();
    let txid = Txid::deserialize(&event["payment"]["txid"]).ok();
    let Some(txid) = txid.filter(|_| event["type"] == "watch.release") else {
        return Ok(body.to_owned());
    };
    let limit = Probability::deserialize(&event["payment"]["risk_limit"]).ok();
    let announced = event["time_ms"].as_u64().map_or(engine.now().wall, UnixTime::from_millis);
    let label = event["payment"]["label"].take();
    let release = Release { txid, label: label.as_str(), limit };
    let payment = match engine.check_release(release, announced) {
        ReleaseCheck::Holds => return Ok(body.to_owned()),
        ReleaseCheck::Undecided => return Err(DeliveryError::NotYet),
        ReleaseCheck::Lapsed(Some(payment)) => json!(payment),
        ReleaseCheck::Lapsed(None) => json!({ "txid": txid }),
    };
    event["type"] = "watch.superseded".into();
    event["payment"] = payment;
    event["payment"]["label"] = label;
    Ok(event.to_string())
}
