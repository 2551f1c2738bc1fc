//! Events, and the places that they go to.

use std::collections::BTreeSet;

use hashbeat_verifier::UnixTime;
use serde_json::{Value, json};
use tokio::sync::broadcast;

use super::alerts::Alert;
use super::store::{Change, Store, StoreError};
use super::watch::Payment;
use super::{Config, btcpay, webhooks};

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

/// The event stream, and the queues of the webhooks and of BTCPay.
#[derive(Debug)]
pub(super) struct Outlets {
    stream: broadcast::Sender<Event>,
    webhooks: BTreeSet<String>,
    settles: bool,
}

impl Outlets {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            stream: broadcast::Sender::new(256),
            webhooks: config.webhooks.iter().map(|hook| webhooks::queue_of(&hook.url)).collect(),
            settles: config.btcpay.as_ref().is_some_and(|btcpay| btcpay.settle.is_some()),
        }
    }

    /// Returns what brings the store's queues in line with the configured webhooks.
    ///
    /// A wrong URL is the likeliest reason for a queue. So if the events for one URL are left
    /// over and one URL is new, they go to the new one.
    pub(super) fn adopt_queues(&self, store: &Store) -> Result<Vec<Change>, StoreError> {
        let before = store.webhooks()?;
        let mut left_over = store.queues()?;
        left_over.retain(|queue| queue != btcpay::QUEUE && !self.webhooks.contains(queue));
        let new: Vec<&String> = self.webhooks.difference(&before).collect();
        let mut changes = Vec::new();
        match (&left_over[..], &new[..]) {
            ([], _) => {}
            ([from], [to]) => {
                tracing::info!("the events that wait for an earlier webhook URL go to the new one");
                changes.push(Change::Redirect { from: from.clone(), to: (*to).clone() });
            }
            _ => tracing::warn!("some events wait for a webhook URL that is no longer configured"),
        }
        if before != self.webhooks {
            changes.push(Change::Webhooks(self.webhooks.clone()));
        }
        Ok(changes)
    }

    pub(super) fn deliveries(&self, event: &Event) -> Vec<Change> {
        let delivery =
            |queue: &String| Change::Delivery { queue: queue.clone(), body: event.body.clone() };
        self.webhooks.iter().map(delivery).collect()
    }

    pub(super) fn settlement(&self, invoice: &str) -> Option<Change> {
        self.settles.then(|| Change::Delivery { queue: btcpay::QUEUE.into(), body: invoice.into() })
    }

    pub(super) fn broadcast(&self, event: Event) {
        _ = self.stream.send(event);
    }

    pub(super) fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.stream.subscribe()
    }
}
