//! Delivers what waits in the store, in order and at least once.

use std::time::Duration;

use hashbeat_verifier::internal::http::cause_of;

use crate::live::engine::Engine;
use crate::live::event::QueueId;

const UNDECIDED_RETRY: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LAST_RETRY: Duration = Duration::from_secs(300);

/// Why a delivery must be tried again.
pub(crate) enum DeliveryError {
    /// It may not go while verdicts are unknown.
    NotYet,
    Failed(String),
}

impl From<ureq::Error> for DeliveryError {
    fn from(error: ureq::Error) -> Self {
        Self::Failed(cause_of(error))
    }
}

/// A server that has a queue in the store.
pub(crate) trait Destination {
    /// Returns the name of its queue.
    fn queue(&self) -> QueueId;

    /// Returns where it is, without any secret.
    fn origin(&self) -> String;

    /// Tries one delivery. It blocks.
    fn deliver(&self, engine: &Engine, body: &str) -> Result<(), DeliveryError>;
}

/// What a queue's thread should do after a step.
#[derive(Debug, PartialEq)]
pub(crate) enum Next {
    /// Nothing waits.
    Idle,
    After(Duration),
}

/// A destination's place in its queue.
pub(crate) struct Queue<D> {
    pub(crate) destination: D,
    /// If the store cannot forget a delivery, this still keeps it from going again.
    last_done: i64,
    retry: Duration,
}

impl<D: Destination> Queue<D> {
    pub(crate) fn new(destination: D) -> Self {
        Self { destination, last_done: 0, retry: FIRST_RETRY }
    }

    /// Tries the next delivery, and forgets it if it is done.
    pub(crate) fn step(&mut self, engine: &Engine) -> Next {
        let queue = self.destination.queue();
        let (id, body) = match engine.next_delivery(&queue, self.last_done) {
            Ok(Some(delivery)) => delivery,
            Ok(None) => {
                engine.set_delivery_failure(&queue, None);
                return Next::Idle;
            }
            Err(_) => return Next::After(FIRST_RETRY),
        };
        Next::After(match self.destination.deliver(engine, &body) {
            Ok(()) => {
                engine.set_delivery_failure(&queue, None);
                engine.forget_delivery(id);
                (self.last_done, self.retry) = (id, FIRST_RETRY);
                Duration::ZERO
            }
            Err(DeliveryError::NotYet) => UNDECIDED_RETRY,
            Err(DeliveryError::Failed(cause)) => {
                let (origin, wait) = (self.destination.origin(), self.retry);
                tracing::info!("cannot deliver to {origin}: {cause}; trying again in {wait:?}");
                engine.set_delivery_failure(&queue, Some((origin, cause)));
                self.retry = (2 * wait).min(LAST_RETRY);
                wait
            }
        })
    }

    /// Delivers until the subscriber stops.
    pub(crate) fn run(mut self, engine: &Engine) {
        loop {
            let queued = engine.signals.queued();
            let goes_on = match self.step(engine) {
                Next::Idle => engine.signals.await_delivery(queued),
                Next::After(wait) => engine.signals.pause(wait),
            };
            if !goes_on {
                return;
            }
        }
    }
}
