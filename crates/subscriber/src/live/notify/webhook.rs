//! Posting signed events to the merchant's own server.

use std::time::Duration;

use hashbeat_verifier::UnixTime;
use hashbeat_verifier::http::Endpoint;
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::queue::{DeliveryError, Destination};
use crate::live::config::Webhook;
use crate::live::engine::{Engine, Released};
use crate::live::event::QueueId;
use crate::live::payments::ReleaseCheck;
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

    fn deliver(
        &self,
        engine: &Engine,
        stored: &Delivery,
    ) -> Result<Option<Released>, DeliveryError> {
        let Outgoing { kind, body, released } = as_of_now(engine, stored)?;
        if !self.webhook.takes(&kind) {
            return Ok(None);
        }
        let signature = signature::sign(&self.webhook.secret, body.as_bytes());
        let response = self.endpoint.post("").header("hashbeat-sig", signature).send(&body)?;
        match response.status().as_u16() {
            200..300 => Ok(released),
            401 => Err(DeliveryError::Failed("status 401, as when its secret is another".into())),
            status => Err(DeliveryError::Failed(format!("status {status}"))),
        }
    }
}

/// An event as it is to be sent.
pub(crate) struct Outgoing {
    kind: String,
    pub(crate) body: String,
    pub(crate) released: Option<Released>,
}

/// Returns the event to send. A release that no longer holds becomes a `superseded` event.
pub(crate) fn as_of_now(engine: &Engine, stored: &Delivery) -> Result<Outgoing, DeliveryError> {
    let mut event: Value = serde_json::from_str(&stored.body).unwrap_or_default();
    let kind = event["type"].as_str().unwrap_or_default().to_owned();
    let released = released_by(&event);
    let announced = event["time_ms"].as_u64().map_or(engine.now().wall, UnixTime::from_millis);
    // A shop that was down would otherwise get two releases, under two ids.
    let check = |released: &Released| match engine.check_release(released, announced) {
        ReleaseCheck::Holds if stored.is_overtaken => ReleaseCheck::Lapsed(None),
        check => check,
    };
    let answer = match released.as_ref().map(check) {
        None | Some(ReleaseCheck::Holds) => {
            return Ok(Outgoing { kind, body: stored.body.clone(), released });
        }
        Some(ReleaseCheck::Undecided) => return Err(DeliveryError::NotYet(UNDECIDED_RETRY)),
        Some(ReleaseCheck::Lapsed(answer)) => answer,
    };
    let (field, name) =
        if kind == "watch.release" { ("payment", "txid") } else { ("invoice", "id") };
    let old = event[field].take();
    event[field] = match answer {
        // One of BTCPay's invoices has the answer of the payment that let it down.
        Some(answer) if old["txids"].is_array() => {
            json!({ "state": answer["state"], "reason": answer["reason"] })
        }
        answer => answer.map_or(json!({}), |answer| *answer),
    };
    for key in [name, "label"] {
        event[field][key] = old[key].clone();
    }
    // A shop drops an id that it has had, so a correction needs its own, the same in each try.
    let kind = kind.replace("release", "superseded");
    event["corrects"] = event["id"].take();
    event["id"] =
        hex::encode(&Sha256::digest(format!("superseded {}", event["corrects"]))[..16]).into();
    event["type"] = kind.clone().into();
    Ok(Outgoing { kind, body: event.to_string(), released: None })
}

fn released_by(event: &Value) -> Option<Released> {
    let (payment, invoice) = (&event["payment"], &event["invoice"]);
    let text = |value: &Value| value.as_str().map(str::to_owned);
    Some(match event["type"].as_str()? {
        "watch.release" => Released::Watches {
            txids: vec![Deserialize::deserialize(&payment["txid"]).ok()?],
            label: text(&payment["label"]),
            limit: Deserialize::deserialize(&payment["risk_limit"]).ok(),
        },
        "invoice.release" => match Deserialize::deserialize(&invoice["txids"]) {
            Ok(txids) => Released::Watches { txids, label: text(&invoice["label"]), limit: None },
            Err(_) => Released::Invoice(text(&invoice["id"])?),
        },
        _ => return None,
    })
}
