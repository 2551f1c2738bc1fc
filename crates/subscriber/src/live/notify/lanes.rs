//! Whose turn it is in a queue. Each payment or invoice has a lane, within which order is kept.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::{Duration, Instant};

use hashbeat_verifier::backoff;

const FIRST_RETRY: Duration = Duration::from_millis(500);
const LAST_RETRY: Duration = Duration::from_secs(300);

#[derive(Debug, Default)]
struct Lane {
    /// The ids of its newest delivery, and of the last that was done.
    newest: i64,
    last_done: i64,
    retries: usize,
    /// Why its last try failed, if it did.
    failure: Option<String>,
}

/// Why a delivery must be tried again.
#[derive(Debug, thiserror::Error)]
pub(crate) enum DeliveryError {
    /// It was not tried, as while verdicts are unknown, and may be after this long.
    #[error("the verdict is unknown just now")]
    NotYet(Duration),
    /// This one was refused, and others may pass.
    #[error("{0}")]
    Failed(String),
    /// No connection could be made, so none can pass.
    #[error("{0}")]
    Unreachable(String),
}

/// How a try ended: with the id of the delivery that is done, unless there was none left.
pub(super) type Outcome = Result<Option<i64>, DeliveryError>;

#[derive(Debug, Default)]
pub(super) struct Lanes {
    /// The highest id that has been added.
    pub(super) cursor: i64,
    /// Each is ready, or resting, or being tried.
    lanes: HashMap<String, Lane>,
    ready: VecDeque<String>,
    resting: BTreeSet<(Instant, String)>,
    /// Until when nothing is tried, and why.
    outage: Option<(Instant, String)>,
    outage_retries: usize,
}

impl Lanes {
    pub(super) fn add(&mut self, id: i64, subject: String) {
        if id <= self.cursor {
            return;
        }
        self.cursor = id;
        if !self.lanes.contains_key(&subject) {
            self.ready.push_back(subject.clone());
        }
        self.lanes.entry(subject).or_default().newest = id;
    }

    /// Returns the subject to try, and the id that its next delivery comes after. Lanes that have
    /// not failed go first. If none is due, this says how long until one is, if ever.
    pub(super) fn take(&mut self, now: Instant) -> Result<(String, i64), Option<Duration>> {
        if let Some((until, _)) = self.outage.as_ref().filter(|(until, _)| *until > now) {
            return Err(Some(*until - now));
        }
        let subject = match (self.ready.pop_front(), self.resting.first()) {
            (Some(subject), _) => subject,
            (None, Some((due, _))) if *due <= now => self.resting.pop_first().ok_or(None)?.1,
            (None, next) => return Err(next.map(|(due, _)| *due - now)),
        };
        let last_done = self.lanes[&subject].last_done;
        Ok((subject, last_done))
    }

    pub(super) fn put_back(&mut self, subject: String, outcome: Outcome, now: Instant) {
        let Some(lane) = self.lanes.get_mut(&subject) else { return };
        if matches!(outcome, Ok(Some(_)) | Err(DeliveryError::Failed(_))) {
            (self.outage, self.outage_retries) = (None, 0);
        }
        match outcome {
            Ok(Some(id)) if id < lane.newest => {
                *lane = Lane { newest: lane.newest, last_done: id, ..Lane::default() };
                self.ready.push_front(subject);
            }
            Ok(_) => _ = self.lanes.remove(&subject),
            Err(DeliveryError::NotYet(wait)) => _ = self.resting.insert((now + wait, subject)),
            Err(DeliveryError::Failed(cause)) => {
                lane.failure = Some(cause);
                self.resting
                    .insert((now + backoff(FIRST_RETRY, LAST_RETRY, lane.retries), subject));
                lane.retries += 1;
            }
            Err(DeliveryError::Unreachable(cause)) => {
                // Tries that ran side by side count as one.
                if self.outage.as_ref().is_none_or(|(until, _)| *until <= now) {
                    let wait = backoff(FIRST_RETRY, LAST_RETRY, self.outage_retries);
                    self.outage = Some((now + wait, cause));
                    self.outage_retries += 1;
                }
                self.ready.push_back(subject);
            }
        }
    }

    /// Returns why some delivery cannot pass just now.
    pub(super) fn failure(&self) -> Option<&String> {
        let outage =
            self.outage.as_ref().filter(|_| !self.lanes.is_empty()).map(|(_, cause)| cause);
        outage.or_else(|| self.lanes.values().find_map(|lane| lane.failure.as_ref()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_holds_back_only_its_own_subject_and_an_outage_holds_back_all() {
        let now = Instant::now();
        let mut lanes = Lanes::default();
        for (id, subject) in [(1, "a"), (2, "b"), (3, "a"), (4, "b"), (5, "c")] {
            lanes.add(id, subject.into());
        }
        let mut turn = |seconds: u64, outcome| {
            let now = now + Duration::from_secs(seconds);
            let (subject, after) = lanes.take(now).ok()?;
            lanes.put_back(subject.clone(), outcome, now);
            Some(format!("{subject}{after}"))
        };
        let turns = [
            turn(0, Err(DeliveryError::Failed("500".into()))),
            turn(0, Ok(Some(2))),
            turn(0, Ok(Some(4))),
            turn(0, Err(DeliveryError::Unreachable("down".into()))),
            turn(0, Ok(None)),
            turn(1, Ok(Some(5))),
            turn(1, Ok(Some(1))),
            turn(1, Ok(Some(3))),
            turn(9, Ok(None)),
        ];
        assert_eq!(
            turns.map(Option::unwrap_or_default),
            ["a0", "b0", "b2", "c0", "", "c0", "a0", "a1", ""]
        );
        assert_eq!(lanes.failure(), None);
    }
}
