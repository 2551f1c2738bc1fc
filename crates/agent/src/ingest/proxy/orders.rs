//! What the listener gives a relay thread, and how it wakes it.

use std::sync::Arc;

use mio::Waker;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::OwnedSemaphorePermit;

use super::connection::Connection;

/// One of the places for a connection, which is counted until it is dropped.
#[derive(Debug)]
pub(super) struct Seat {
    count: Gauge,
    permit: Option<OwnedSemaphorePermit>,
}

impl Seat {
    pub(super) fn new(permit: OwnedSemaphorePermit, count: &Gauge) -> Self {
        count.inc();
        Self { count: count.clone(), permit: Some(permit) }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        // A place that is no longer counted must be free.
        self.permit.take();
        self.count.dec();
    }
}

/// What a thread has been told since it last looked.
#[derive(Debug, Default)]
pub(super) struct Orders {
    pub(super) connections: Vec<(Connection, Seat)>,
    /// There is a new link.
    pub(super) has_cut: bool,
    /// Pass on what miners have sent, and take no more from them.
    pub(super) is_stopping: bool,
    pub(super) is_over: bool,
}

/// A running thread. It drops its connections and ends when this is dropped.
#[derive(Debug)]
pub(super) struct Handle {
    pub(super) orders: Arc<Mutex<Orders>>,
    pub(super) waker: Arc<Waker>,
}

impl Handle {
    pub(super) fn order(&self, give: impl FnOnce(&mut Orders)) {
        give(&mut self.orders.lock());
        _ = self.waker.wake();
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.order(|orders| orders.is_over = true);
    }
}
