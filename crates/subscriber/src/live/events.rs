//! Events, and the places that they go to.

use hashbeat_verifier::UnixTime;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::sync::broadcast;

use super::alerts::Alert;
use super::store::Change;
use super::watch::Payment;

/// The target under which BTCPay settlements wait in the store.
pub(super) const BTCPAY: &str = "btcpay";

#[derive(Debug, Clone)]
pub(super) struct Event {
    pub(super) kind: String,
    /// The JSON that the event stream and webhooks carry.
    pub(super) body: String,
}

impl Event {
    pub(super) fn watch(payment: &Payment, now: UnixTime) -> Self {
        Self::new(format!("watch.{}", payment.state), "payment", json!(payment), now)
    }

    pub(super) fn alert(alert: &Alert, now: UnixTime) -> Self {
        Self::new("alert".into(), "alert", json!(alert), now)
    }

    pub(super) fn block(block: Value, now: UnixTime) -> Self {
        Self::new("block".into(), "block", block, now)
    }

    fn new(kind: String, field: &str, value: Value, now: UnixTime) -> Self {
        let id = hex::encode(rand::random::<[u8; 16]>());
        let body =
            json!({ "id": id, "type": kind, "time_ms": now.to_millis(), field: value }).to_string();
        Self { kind, body }
    }
}

#[derive(Debug)]
pub(super) struct Outlets {
    stream: broadcast::Sender<Event>,
    webhooks: Vec<String>,
    settles: bool,
}

impl Outlets {
    pub(super) fn new(config: &super::Config) -> Self {
        Self {
            stream: broadcast::Sender::new(256),
            webhooks: config
                .webhooks
                .iter()
                .map(|webhook| target_of(webhook.url.expose()))
                .collect(),
            settles: config.btcpay.as_ref().is_some_and(|btcpay| btcpay.settle.is_some()),
        }
    }

    pub(super) fn deliveries(&self, event: &Event) -> Vec<Change> {
        self.webhooks
            .iter()
            .map(|target| Change::Delivery { target: target.clone(), body: event.body.clone() })
            .collect()
    }

    pub(super) fn settlement(&self, invoice: &str) -> Option<Change> {
        self.settles.then(|| Change::Delivery { target: BTCPAY.into(), body: invoice.into() })
    }

    pub(super) fn broadcast(&self, event: Event) {
        _ = self.stream.send(event);
    }

    pub(super) fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.stream.subscribe()
    }
}

/// Names a URL in the store without keeping it there. Nothing in the store can choose a destination.
pub(super) fn target_of(url: &str) -> String {
    hex::encode(&Sha256::digest(url)[..16])
}
