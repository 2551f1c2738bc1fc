//! Lets an answer wait until the chain source's tips have been read afresh.
//!
//! Reading them is costly for the node, so the follower does it, once for all who wait.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::live::chain::Problem;

const TIMEOUT: Duration = Duration::from_secs(10);

/// One reading of the tips. It serves every ticket up to its own.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Reading {
    ticket: u64,
    began: Option<Instant>,
}

#[derive(Debug, Default)]
struct Queue {
    last_ticket: u64,
    done: Reading,
    is_closed: bool,
}

#[derive(Debug, Default)]
pub(crate) struct TipRefresh {
    queue: Mutex<Queue>,
    changed: Condvar,
}

impl TipRefresh {
    /// Waits for the end of a reading that began after `since`, or else that has not begun yet.
    pub(crate) fn await_one(
        &self,
        since: Option<Instant>,
        wake: impl FnOnce(),
    ) -> Result<(), Problem> {
        let mut queue = self.queue.lock();
        if since.is_some_and(|since| queue.done.began > Some(since)) {
            return Ok(());
        }
        queue.last_ticket += 1;
        let own = queue.last_ticket;
        wake();
        let must_wait = |queue: &mut Queue| queue.done.ticket < own && !queue.is_closed;
        self.changed.wait_while_for(&mut queue, must_wait, TIMEOUT);
        if queue.done.ticket < own { Err(Problem::Silent) } else { Ok(()) }
    }

    /// Asks for a reading without waiting for it.
    pub(crate) fn request(&self) {
        self.queue.lock().last_ticket += 1;
    }

    /// Returns the reading that would begin now, if anybody waits for one.
    pub(crate) fn wanted(&self, now: Instant) -> Option<Reading> {
        let queue = self.queue.lock();
        let ticket = queue.last_ticket;
        (ticket > queue.done.ticket).then_some(Reading { ticket, began: Some(now) })
    }

    pub(crate) fn finish(&self, reading: Reading) {
        self.queue.lock().done = reading;
        self.changed.notify_all();
    }

    /// Sends away all who wait, now or later.
    pub(crate) fn close(&self) {
        self.queue.lock().is_closed = true;
        self.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_serves_only_those_who_accept_one_of_its_age() {
        let refresh = TipRefresh::default();
        let now = Instant::now();
        refresh.close();
        assert!(refresh.wanted(now).is_none() && refresh.await_one(None, || ()).is_err());
        let reading = refresh.wanted(now).expect("a ticket was taken");
        refresh.finish(reading);
        assert!(refresh.await_one(Some(now - Duration::from_millis(1)), || ()).is_ok());
        assert!(refresh.wanted(now).is_none());
        assert!(refresh.await_one(Some(now), || ()).is_err());
        assert!(refresh.await_one(None, || ()).is_err());
    }
}
