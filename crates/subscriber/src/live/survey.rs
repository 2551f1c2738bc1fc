//! Lets an answer wait until the Bitcoin node's tips have been read afresh.
//!
//! Reading them is costly for the node, so the follower does it, once for all who wait.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::health::Problem;

const PATIENCE: Duration = Duration::from_secs(10);

/// Each ticket is one higher than the last.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

#[derive(Debug, Default)]
struct Tickets {
    issued: Ticket,
    served: Ticket,
}

#[derive(Debug, Default)]
pub(super) struct Surveys {
    tickets: Mutex<Tickets>,
    served: Condvar,
}

impl Surveys {
    /// Waits for the end of a survey that has not begun yet.
    pub(super) fn await_next(&self) -> Result<(), Problem> {
        let mut tickets = self.tickets.lock();
        tickets.issued.0 += 1;
        let own = tickets.issued;
        self.served.wait_while_for(&mut tickets, |tickets| tickets.served < own, PATIENCE);
        if tickets.served < own { Err(Problem::Silent) } else { Ok(()) }
    }

    /// Returns the last ticket that a survey beginning now would serve, if anybody waits.
    pub(super) fn wanted(&self) -> Option<Ticket> {
        let tickets = self.tickets.lock();
        (tickets.issued > tickets.served).then_some(tickets.issued)
    }

    pub(super) fn serve(&self, ticket: Ticket) {
        self.tickets.lock().served = ticket;
        self.served.notify_all();
    }
}
