//! Posting signed events to the merchant's own server.

use std::time::Duration;

use hashbeat_verifier::http::Endpoint;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::queue::{DeliveryError, Destination};
use crate::live::config::Webhook;
use crate::live::engine::{Engine, ReleaseCheck};
use crate::live::event::QueueId;
use crate::live::signature;
use crate::live::store::Delivery;

/// How soon a release is looked at again while verdicts are unknown.
const UNDECIDED_RETRY: Duration = Duration::from_millis(250);

pub(crate) struct Receiver {
    pub(crate) webhook: Webhook,
    pub(crate) endpoint: Endpoint,
}

impl Destination for Receiver {
    fn queue(&self) -> QueueId {
        QueueId::of_webhook(&self.webhook.url)
    }

    fn origin(&self) -> String {
        self.endpoint.to_string()
    }

    fn deliver(&self, engine: &Engine, stored: &Delivery) -> Result<bool, DeliveryError> {
        let body = as_of_now(engine, stored)?;
        let signature = signature::sign(&self.webhook.secret, body.as_bytes());
        let response = self.endpoint.post("").header("hashbeat-sig", signature).send(&body)?;
        match response.status().as_u16() {
            200..300 => Ok(body == stored.body),
            401 => Err(DeliveryError::Failed("status 401, as when its secret is another".into())),
            status => Err(DeliveryError::Failed(format!("status {status}"))),
        }
    }
}

/// Returns the event to send. A release that no longer holds becomes a `superseded` event, whatever
/// the webhook's filter, since an earlier try may have reached the shop unanswered.
pub(crate) fn as_of_now(engine: &Engine, stored: &Delivery) -> Result<String, DeliveryError> {
    let Some(release) = &stored.release else { return Ok(stored.body.clone()) };
    let answer = match engine.check_release(release, &stored.subject) {
        ReleaseCheck::Holds => return Ok(stored.body.clone()),
        ReleaseCheck::Undecided => return Err(DeliveryError::NotYet(UNDECIDED_RETRY)),
        ReleaseCheck::Lapsed(answer) => answer,
    };
    let mut event: Value = serde_json::from_str(&stored.body).map_err(DeliveryError::of)?;
    let (kind, field) = match event.get("payment") {
        Some(_) => ("watch.superseded", "payment"),
        None => ("invoice.superseded", "invoice"),
    };
    match answer {
        Some(answer) => event[field] = json!(answer)[field].take(),
        None => {
            event[field]["state"] = "waiting".into();
            event[field]["reason"] = "Its order was deleted, or has a later release.".into();
        }
    }
    // A shop drops an id that it has had, so a correction needs its own, the same in each try.
    event["corrects"] = release.id.0.clone().into();
    event["id"] =
        hex::encode(&Sha256::digest(format!("superseded {}", event["corrects"]))[..16]).into();
    event["type"] = kind.into();
    Ok(event.to_string())
}
