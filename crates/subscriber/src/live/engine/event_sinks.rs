//! The places that events go to: the stream, and the queues of the webhooks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tokio::sync::broadcast;

use crate::live::config::{Config, Webhook};
use crate::live::error::StoreError;
use crate::live::event::{AlertKind, Content, Event, EventKind, QueueId, ReleaseEvent};
use crate::live::store::{Change, Store};

/// The name of the stored queues of the webhooks that were last configured.
const WEBHOOKS: &str = "webhooks";

#[derive(Debug)]
pub(super) struct EventSinks {
    pub(super) stream: broadcast::Sender<Arc<Event>>,
    webhooks: BTreeMap<QueueId, Webhook>,
}

impl EventSinks {
    pub(super) fn new(config: &Config) -> Self {
        let queued = |hook: &Webhook| (QueueId::of_webhook(&hook.url), hook.clone());
        let webhooks = config.webhooks.iter().map(queued).collect();
        Self { stream: broadcast::Sender::new(256), webhooks }
    }

    /// Returns what brings the store's queues in line with the configured webhooks.
    ///
    /// A wrong URL is the likeliest reason for a queue. So if the events for one URL are left
    /// over and one URL is new, they go to the new one.
    pub(super) fn adopt_queues(&self, store: &Store) -> Result<Vec<Change>, StoreError> {
        let before: BTreeSet<QueueId> = store.setting(WEBHOOKS)?;
        let now: BTreeSet<QueueId> = self.webhooks.keys().cloned().collect();
        let mut left_over = store.queues()?;
        left_over.retain(|queue| *queue != QueueId::checks() && !now.contains(queue));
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
            changes.push(Change::Setting(WEBHOOKS, serde_json::json!(now)));
        }
        Ok(changes)
    }

    /// Tells whether any webhook takes events of a type.
    pub(super) fn takes(&self, kind: EventKind) -> bool {
        self.webhooks.values().any(|hook| hook.takes(kind))
    }

    /// Returns what logs an event and queues it for each webhook that takes it. The end of a
    /// release goes to all that have taken the release, or may yet.
    pub(super) fn enqueue(&self, event: Event) -> Change {
        let kind = event.kind();
        // News of a failing webhook would only lengthen its queue.
        let is_for_webhooks =
            !matches!(&event.content, Content::Alert(alert) if alert.kind == AlertKind::Delivery);
        let takers = self.webhooks.iter().filter(|(queue, hook)| {
            let is_owed =
                |ended: &ReleaseEvent| hook.takes(kind.release()) || ended.taken_by.contains(queue);
            is_for_webhooks && (hook.takes(kind) || event.ends.as_ref().is_some_and(is_owed))
        });
        let queues = takers.map(|(queue, _)| queue.clone()).collect();
        Change::Event(event.into(), queues)
    }

    pub(super) fn broadcast(&self, event: Event) {
        _ = self.stream.send(event.into());
    }
}
