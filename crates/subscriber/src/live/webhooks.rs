//! Posting signed events to the merchant's own server.

use hashbeat_verifier::internal::http::Endpoint;
use hashbeat_verifier::{Secret, Txid, UnixTime};
use hmac::{Hmac, KeyInit, Mac};
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::deliveries::{Destination, Setback};
use super::payments::{Release, Standing};
use super::shared::Shared;
use crate::Probability;

pub(super) struct Receiver {
    pub(super) queue: String,
    pub(super) endpoint: Endpoint,
    pub(super) secret: Secret,
}

impl Destination for Receiver {
    fn queue(&self) -> &str {
        &self.queue
    }

    fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    fn deliver(&self, shared: &Shared, event: &str) -> Result<(), Setback> {
        let body = as_of_now(shared, event)?;
        let digest = mac(&self.secret, body.as_bytes()).finalize().into_bytes();
        let signature = format!("sha256={}", hex::encode(digest));
        let response = self.endpoint.post("").header("hashbeat-sig", signature).send(&body)?;
        match response.status().as_u16() {
            200..300 => Ok(()),
            401 => Err(Setback::Failed("status 401, as when its secret is another".into())),
            status => Err(Setback::Failed(format!("status {status}"))),
        }
    }
}

/// Returns the event to send. A release that no longer holds becomes `watch.superseded`.
fn as_of_now(shared: &Shared, body: &str) -> Result<String, Setback> {
    let mut event: Value = serde_json::from_str(body).unwrap_or_default();
    let txid = Txid::deserialize(&event["payment"]["txid"]).ok();
    let Some(txid) = txid.filter(|_| event["type"] == "watch.release") else {
        return Ok(body.to_owned());
    };
    let limit = Probability::deserialize(&event["payment"]["risk_limit"]).ok();
    let announced = event["time_ms"].as_u64().map_or_else(UnixTime::now, UnixTime::from_millis);
    let label = event["payment"]["label"].take();
    let release = Release { txid, label: label.as_str(), limit };
    let payment = match shared.standing(release, announced) {
        Standing::Holds => return Ok(body.to_owned()),
        Standing::Undecided => return Err(Setback::NotYet),
        Standing::Lapsed(Some(payment)) => json!(payment),
        Standing::Lapsed(None) => json!({ "txid": txid }),
    };
    event["type"] = "watch.superseded".into();
    event["payment"] = payment;
    event["payment"]["label"] = label;
    Ok(event.to_string())
}

/// Names a URL's queue without keeping the URL. Nothing in the store can choose a destination.
pub(super) fn queue_of(url: &Secret) -> String {
    hex::encode(&Sha256::digest(url.expose())[..16])
}

pub(super) fn mac(secret: &Secret, body: &[u8]) -> Hmac<Sha256> {
    let mac = Hmac::<Sha256>::new_from_slice(secret.expose().as_bytes());
    mac.expect("HMAC takes a key of any length").chain_update(body)
}
