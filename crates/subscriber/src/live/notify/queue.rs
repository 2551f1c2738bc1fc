//! Delivers what waits in the store: at least once, and in order for each payment or invoice.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use hashbeat_verifier::http::cause_of;
use parking_lot::Mutex;

pub(crate) use super::lanes::DeliveryError;
use super::lanes::{Lanes, Outcome};
use crate::live::engine::{Engine, Receipt};
use crate::live::event::{Alert, AlertKind, QueueId};
use crate::live::store::Delivery;

/// The pause after a refusal, so that a receiver that refuses all is not flooded.
const AFTER_REFUSAL: Duration = Duration::from_millis(50);
const IDLE: Duration = Duration::from_secs(60);

impl DeliveryError {
    pub(crate) fn of(cause: impl ToString) -> Self {
        Self::Failed(cause.to_string())
    }
}

impl From<ureq::Error> for DeliveryError {
    fn from(error: ureq::Error) -> Self {
        use ureq::Error::{ConnectionFailed, HostNotFound, Io, Timeout};
        let is_unreachable = match &error {
            Io(error) => matches!(
                error.kind(),
                ErrorKind::ConnectionRefused
                    | ErrorKind::HostUnreachable
                    | ErrorKind::NetworkUnreachable
            ),
            other => {
                matches!(other, ConnectionFailed | HostNotFound | Timeout(ureq::Timeout::Connect))
            }
        };
        if is_unreachable {
            Self::Unreachable(cause_of(error))
        } else {
            Self::Failed(cause_of(error))
        }
    }
}

pub(crate) fn delivery_alert(origin: &str, cause: &impl std::fmt::Display) -> Alert {
    Alert::new(AlertKind::Delivery, origin, format!("Events cannot reach {origin}: {cause}."))
}

/// A server that has a queue in the store.
pub(crate) trait Destination {
    fn queue(&self) -> QueueId;

    /// Returns where it is, without any secret.
    fn origin(&self) -> String;

    /// Tries one delivery, and returns whether it was taken as it was announced. It blocks.
    fn deliver(&self, engine: &Engine, delivery: &Delivery) -> Result<bool, DeliveryError>;
}

/// A destination's queue. Several threads may work on it, each in another lane.
pub(crate) struct Queue<D> {
    destination: Arc<D>,
    lanes: Mutex<Lanes>,
}

impl<D: Destination> Queue<D> {
    pub(crate) fn new(destination: Arc<D>) -> Self {
        Self { destination, lanes: Mutex::default() }
    }

    /// Tries a delivery that is due, and returns how long to wait for the next.
    pub(crate) fn step(&self, engine: &Engine) -> Duration {
        let (queue, origin) = (self.destination.queue(), self.destination.origin());
        let cursor = self.lanes.lock().cursor;
        let Ok(new) = engine.read_store(|store| store.subjects(&queue, cursor)) else {
            return AFTER_REFUSAL;
        };
        let mut lanes = self.lanes.lock();
        new.into_iter().for_each(|(id, subject)| lanes.add(id, subject));
        let (subject, after) = match lanes.take(engine.now().steady) {
            Ok(turn) => turn,
            Err(wait) => return wait.unwrap_or(IDLE),
        };
        drop(lanes);
        let outcome = self.attempt(engine, queue.clone(), &subject, after);
        if let Err(error @ (DeliveryError::Failed(_) | DeliveryError::Unreachable(_))) = &outcome {
            tracing::info!("cannot deliver to {origin}: {error}; it will be tried again");
        }
        let is_refused = matches!(outcome, Err(DeliveryError::Failed(_)));
        let mut lanes = self.lanes.lock();
        lanes.put_back(subject, outcome, engine.now().steady);
        engine.set_alert(&queue.0, lanes.failure().map(|cause| delivery_alert(&origin, cause)));
        if is_refused { AFTER_REFUSAL } else { Duration::ZERO }
    }

    fn attempt(&self, engine: &Engine, queue: QueueId, subject: &str, after: i64) -> Outcome {
        let next = engine.read_store(|store| store.next_delivery(&queue, subject, after));
        let next = next.or(Err(DeliveryError::NotYet(Duration::from_secs(1))))?;
        let Some(delivery) = next else { return Ok(None) };
        let is_taken = self.destination.deliver(engine, &delivery)?;
        let release = delivery.release.filter(|_| is_taken);
        engine.finish_delivery(Receipt { id: delivery.id, queue, release });
        Ok(Some(delivery.id))
    }

    /// Delivers until the subscriber stops.
    pub(crate) fn run(&self, engine: &Engine) {
        loop {
            let queued = engine.signals.queued();
            if !engine.signals.await_delivery(queued, self.step(engine)) {
                return;
            }
        }
    }
}
