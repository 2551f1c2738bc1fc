//! Delivers what waits in the store, in order and at least once.

use std::time::Duration;

use hashbeat_verifier::UnixTime;
use hashbeat_verifier::http::{self, Secret};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use sha2::Sha256;

use super::Webhook;
use super::shared::Shared;
use super::store::Change;

const IDLE: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LAST_RETRY: Duration = Duration::from_secs(300);
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);

/// How an attempt to deliver went.
pub(super) enum Attempt {
    Done,
    /// It may not go while verdicts are unknown.
    NotYet,
    Failed(String),
}

/// Hands each of a target's deliveries to `attempt` until it is done, and then forgets it.
pub(super) fn deliver_all(
    shared: &Shared,
    target: &str,
    destination: &str,
    attempt: impl Fn(&str) -> Attempt,
) {
    let mut after = 0;
    let mut wait = Duration::ZERO;
    let mut retry = FIRST_RETRY;
    while shared.pause(wait) {
        wait = IDLE;
        let next = shared.lock().book.store.next_delivery(target, after);
        let Ok(Some((id, body))) = next else { continue };
        match attempt(&body) {
            Attempt::Done => {
                after = id;
                wait = Duration::ZERO;
                retry = FIRST_RETRY;
                _ = shared.lock().book.commit(&[Change::Delivered(id)], UnixTime::now());
            }
            Attempt::NotYet => {}
            Attempt::Failed(cause) => {
                tracing::warn!(
                    "cannot deliver to {destination}: {cause}; trying again in {retry:?}"
                );
                wait = retry;
                retry = (2 * retry).min(LAST_RETRY);
            }
        }
    }
}

/// Posts one event. A release that no longer holds when its turn comes is sent as `watch.superseded`.
pub(super) fn post(
    shared: &Shared,
    client: &ureq::Agent,
    webhook: &Webhook,
    body: &str,
) -> Attempt {
    let mut event: Value = serde_json::from_str(body).unwrap_or_default();
    let mut body = body.to_owned();
    if let (Some("watch.release"), Some(Ok(txid))) =
        (event["type"].as_str(), event["payment"]["txid"].as_str().map(str::parse))
    {
        let state = shared.lock();
        let now = UnixTime::now();
        match state.payments.is_released(&state.book, txid, now) {
            Some(true) => {}
            None => return Attempt::NotYet,
            Some(false) => {
                let current = state.payments.get(&state.book, txid, now);
                event["type"] = "watch.superseded".into();
                event["payment"] =
                    current.map_or(json!({ "txid": txid }), |payment| json!(payment));
                body = event.to_string();
            }
        }
    }
    let signature = format!(
        "sha256={}",
        hex::encode(mac(&webhook.secret, body.as_bytes()).finalize().into_bytes())
    );
    match client
        .post(webhook.url.expose())
        .content_type("application/json")
        .header("hashbeat-sig", signature)
        .send(&body)
    {
        Ok(response) if response.status().is_success() => Attempt::Done,
        Ok(response) if response.status() == 401 => {
            Attempt::Failed("status 401; does it have the same secret?".into())
        }
        Ok(response) => Attempt::Failed(format!("status {}", response.status().as_u16())),
        Err(error) => Attempt::Failed(http::cause_of(error)),
    }
}

pub(super) fn mac(secret: &Secret, body: &[u8]) -> Hmac<Sha256> {
    let mac = Hmac::<Sha256>::new_from_slice(secret.expose().as_bytes());
    mac.expect("HMAC takes a key of any length").chain_update(body)
}
