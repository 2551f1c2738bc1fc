//! The places that events go to: the stream, and the queues of the webhooks and of BTCPay.

use std::collections::BTreeSet;

use tokio::sync::broadcast;

use crate::live::config::Config;
use crate::live::error::StoreError;
use crate::live::event::{Event, QueueId};
use crate::live::store::{Change, Store};

#[derive(Debug)]
pub(super) struct EventSinks {
    stream: broadcast::Sender<Event>,
    webhooks: BTreeSet<QueueId>,
    settles: bool,
}

impl EventSinks {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            stream: broadcast::Sender::new(256),
            webhooks: config.webhooks.iter().map(|hook| QueueId::of_webhook(&hook.url)).collect(),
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
        left_over.retain(|queue| *queue != QueueId::btcpay() && !self.webhooks.contains(queue));
        let new: Vec<&QueueId> = self.webhooks.difference(&before).collect();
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
            |queue: &QueueId| Change::Delivery { queue: queue.clone(), body: event.body.clone() };
        self.webhooks.iter().map(delivery).collect()
    }

    pub(super) fn settlement(&self, invoice: &str) -> Option<Change> {
        self.settles.then(|| Change::Delivery { queue: QueueId::btcpay(), body: invoice.into() })
    }

    pub(super) fn broadcast(&self, event: Event) {
        _ = self.stream.send(event);
    }

    pub(super) fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.stream.subscribe()
    }
}
