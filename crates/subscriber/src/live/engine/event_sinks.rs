//! The places that events go to: the stream, and the queues of the webhooks and of BTCPay.

use std::collections::{BTreeMap, BTreeSet};

use tokio::sync::broadcast;

use crate::live::config::{Config, Webhook};
use crate::live::error::StoreError;
use crate::live::event::{Event, QueueId};
use crate::live::store::{Change, Store};

#[derive(Debug)]
pub(super) struct EventSinks {
    stream: broadcast::Sender<Event>,
    webhooks: BTreeMap<QueueId, Webhook>,
    pub(super) settles: bool,
}

impl EventSinks {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            stream: broadcast::Sender::new(256),
            webhooks: config
                .webhooks
                .iter()
                .map(|hook| (QueueId::of_webhook(&hook.url), hook.clone()))
                .collect(),
            settles: config.btcpay.as_ref().is_some_and(|btcpay| btcpay.settle.is_some()),
        }
    }

    /// Returns what brings the store's queues in line with the configured webhooks.
    ///
    /// A wrong URL is the likeliest reason for a queue. So if the events for one URL are left
    /// over and one URL is new, they go to the new one.
    pub(super) fn adopt_queues(&self, store: &Store) -> Result<Vec<Change>, StoreError> {
        let (before, now): (_, BTreeSet<QueueId>) =
            (store.webhooks()?, self.webhooks.keys().cloned().collect());
        let mut left_over = store.queues()?;
        left_over.retain(|queue| *queue != QueueId::btcpay() && !now.contains(queue));
        let new: Vec<&QueueId> = now.difference(&before).collect();
        let mut changes = Vec::new();
        match (&left_over[..], &new[..]) {
            ([], _) => {}
            ([from], [to]) => {
                tracing::info!("the events that wait for an earlier webhook URL go to the new one");
                changes.push(Change::Redirect { from: from.clone(), to: (*to).clone() });
            }
            _ => tracing::warn!("some events wait for a webhook URL that is no longer configured"),
        }
        if before != now {
            changes.push(Change::Webhooks(now));
        }
        Ok(changes)
    }

    /// Tells whether any webhook takes events of a type.
    pub(super) fn takes(&self, kind: &str) -> bool {
        self.webhooks.values().any(|hook| hook.takes(kind))
    }

    pub(super) fn deliveries(&self, event: &Event) -> Vec<Change> {
        let takers = self.webhooks.iter().filter(|(_, hook)| hook.takes(&event.kind));
        let delivery = |(queue, _): (&QueueId, _)| Change::Delivery {
            queue: queue.clone(),
            subject: event.subject.clone(),
            body: event.body.clone(),
        };
        takers.map(delivery).collect()
    }

    /// Returns what has BTCPay asked about an invoice, if it can be asked.
    pub(super) fn settlement(&self, invoice: &str) -> Option<Change> {
        let (subject, body) = (invoice.to_owned(), invoice.to_owned());
        self.settles.then(|| Change::Delivery { queue: QueueId::btcpay(), subject, body })
    }

    pub(super) fn broadcast(&self, event: Event) {
        _ = self.stream.send(event);
    }

    pub(super) fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.stream.subscribe()
    }
}
