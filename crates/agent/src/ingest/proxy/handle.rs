//! Starting a relay thread, and waking it with orders.

use std::io;
use std::sync::Arc;

use hashbeat_verifier::Supervisor;
use mio::{Poll, Waker};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::orders::Orders;
use super::worker::{ORDERS, Worker};
use crate::recorder::Recorder;

/// A running thread. It drops its connections and ends when this is dropped.
#[derive(Debug)]
pub(super) struct Handle {
    orders: Arc<Mutex<Orders>>,
    waker: Arc<Waker>,
}

impl Handle {
    /// Also returns what resolves when the thread has ended.
    pub(super) fn start(
        recorder: &Arc<Recorder>,
        supervisor: &Supervisor,
    ) -> io::Result<(Self, oneshot::Receiver<()>)> {
        let poll = Poll::new()?;
        let waker = Arc::new(Waker::new(poll.registry(), ORDERS)?);
        let handle = Self { orders: Arc::default(), waker: Arc::clone(&waker) };
        let worker = Worker::new(poll, waker, Arc::clone(&handle.orders), Arc::clone(recorder));
        let (has_ended, ended) = oneshot::channel();
        let own = supervisor.clone();
        supervisor.thread("Stratum relay", move || {
            if let Err(error) = worker.run() {
                own.fail(format!("the Stratum relay cannot wait for its sockets: {error}"));
            }
            _ = has_ended.send(());
        })?;
        Ok((handle, ended))
    }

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
