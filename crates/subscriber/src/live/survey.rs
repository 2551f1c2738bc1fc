//! Lets an answer wait until the Bitcoin node's tips have been read afresh.
//!
//! Reading them is costly for the node, so the follower does it, once for all who wait.

use std::time::Duration;

use hashbeat_verifier::UnixTime;
use parking_lot::{Condvar, Mutex};

use super::health::Problem;

const PATIENCE: Duration = Duration::from_secs(10);

/// One reading of the tips. It serves every ticket up to its own.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Survey {
    ticket: u64,
    began: UnixTime,
}

#[derive(Debug, Default)]
struct Queue {
    last_ticket: u64,
    done: Survey,
    is_closed: bool,
}

#[derive(Debug, Default)]
pub(super) struct Surveys {
    queue: Mutex<Queue>,
    changed: Condvar,
}

impl Surveys {
    /// Waits for the end of a survey that began after `since`, or else that has not begun yet.
    pub(super) fn await_one(&self, since: Option<UnixTime>) -> Result<(), Problem> {
        let mut queue = self.queue.lock();
        if since.is_some_and(|since| queue.done.began > since) {
            return Ok(());
        }
        queue.last_ticket += 1;
        let own = queue.last_ticket;
        let must_wait = |queue: &mut Queue| queue.done.ticket < own && !queue.is_closed;
        self.changed.wait_while_for(&mut queue, must_wait, PATIENCE);
        if queue.done.ticket < own { Err(Problem::Silent) } else { Ok(()) }
    }

    /// Returns the survey that would begin now, if anybody waits for one.
    pub(super) fn wanted(&self) -> Option<Survey> {
        let queue = self.queue.lock();
        let ticket = queue.last_ticket;
        (ticket > queue.done.ticket).then(|| Survey { ticket, began: UnixTime::now() })
    }

    pub(super) fn finish(&self, survey: Survey) {
        self.queue.lock().done = survey;
        self.changed.notify_all();
    }

    /// Sends away all who wait, now or later.
    pub(super) fn close(&self) {
        self.queue.lock().is_closed = true;
        self.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_survey_serves_only_those_who_accept_one_of_its_age() {
        let surveys = Surveys::default();
        surveys.close();
        assert!(surveys.wanted().is_none() && surveys.await_one(None).is_err());
        let survey = surveys.wanted().expect("a ticket was taken");
        surveys.finish(survey);
        assert!(surveys.await_one(Some(survey.began - Duration::from_millis(1))).is_ok());
        assert!(surveys.wanted().is_none());
        assert!(surveys.await_one(Some(survey.began)).is_err());
        assert!(surveys.await_one(None).is_err());
    }
}
