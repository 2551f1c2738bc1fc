//! Delivers what waits in the store, in order and at least once.

use std::time::Duration;

use hashbeat_verifier::UnixTime;
use hashbeat_verifier::internal::http::{Endpoint, cause_of};

use super::shared::Shared;
use super::store::Change;

const IDLE: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LAST_RETRY: Duration = Duration::from_secs(300);

/// Why a delivery must be tried again.
pub(super) enum Setback {
    /// It may not go while verdicts are unknown.
    NotYet,
    Failed(String),
}

impl From<ureq::Error> for Setback {
    fn from(error: ureq::Error) -> Self {
        Self::Failed(cause_of(error))
    }
}

/// A server that has a queue in the store.
pub(super) trait Destination {
    /// Returns the name of its queue.
    fn queue(&self) -> &str;

    fn endpoint(&self) -> &Endpoint;

    /// Tries one delivery. It blocks.
    fn deliver(&self, shared: &Shared, body: &str) -> Result<(), Setback>;
}

/// Tries each delivery until it is done and then forgets it, until the subscriber stops.
pub(super) fn deliver_all(shared: &Shared, destination: &impl Destination) {
    let queue = destination.queue();
    // If the store cannot forget a delivery, this still keeps it from going again.
    let mut last_done = 0;
    let mut wait = Duration::ZERO;
    let mut retry = FIRST_RETRY;
    while shared.pause(wait) {
        wait = IDLE;
        let next = shared.lock().book.store.next_delivery(queue, last_done);
        let Ok(Some((id, body))) = next else {
            shared.lock().failing_deliveries.remove(queue);
            continue;
        };
        match destination.deliver(shared, &body) {
            Ok(()) => {
                let mut state = shared.lock();
                state.failing_deliveries.remove(queue);
                _ = state.book.commit(&[Change::Delivered(id)], UnixTime::now());
                last_done = id;
                wait = Duration::ZERO;
                retry = FIRST_RETRY;
            }
            Err(Setback::NotYet) => {}
            Err(Setback::Failed(cause)) => {
                let origin = destination.endpoint().to_string();
                tracing::info!("cannot deliver to {origin}: {cause}; trying again in {retry:?}");
                shared.lock().failing_deliveries.insert(queue.to_owned(), (origin, cause));
                wait = retry;
                retry = (2 * retry).min(LAST_RETRY);
            }
        }
    }
}
