//! Which gossiped reports have reached a peer. These rules do no I/O.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use hashbeat_verifier::node::Status;

/// How many reports may be on their way at once. Gossip drops what a peer is too slow for.
pub(super) const WINDOW: usize = 64;
/// How long a peer gets to confirm a report.
const TIME_TO_CONFIRM: Duration = Duration::from_secs(10);
/// How long a report is taken to be on its way, if no peer gives receipts.
const TIME_TO_ARRIVE: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(crate) struct Delivery {
    /// The sequence numbers, in the order in which they left.
    on_their_way: VecDeque<(u64, Instant)>,
    /// Those that left and were not confirmed. They go out again after a restart.
    pub(super) unconfirmed: HashSet<u64>,
    /// How many went to peers that give no receipts.
    pub(super) presumed: usize,
}

impl Delivery {
    pub(super) fn note_left(&mut self, sequence: u64, now: Instant) {
        self.on_their_way.push_back((sequence, now));
    }

    pub(super) fn is_on_its_way(&self, sequence: u64) -> bool {
        self.on_their_way.iter().any(|(own, _)| *own == sequence)
    }

    pub(super) fn room(&self) -> usize {
        WINDOW.saturating_sub(self.on_their_way.len())
    }

    /// Returns the reports that have arrived. They keep their order, so a receipt also speaks for
    /// those that left before its own. `is_fetched` tells those that were taken by catch-up.
    pub(super) fn take_arrived(
        &mut self,
        status: &Status,
        is_fetched: impl Fn(u64) -> bool,
        now: Instant,
    ) -> Vec<u64> {
        let answers = &status.acknowledgements;
        let has_receipt = |sequence: u64| {
            answers.iter().flat_map(|answer| &answer.receipts).any(|one| one.sequence == sequence)
        };
        let confirmed = self.on_their_way.iter().rposition(|(sequence, _)| has_receipt(*sequence));
        let confirmed = self.on_their_way.drain(..confirmed.map_or(0, |last| last + 1));
        let mut arrived: Vec<u64> = confirmed.map(|(sequence, _)| sequence).collect();
        arrived.extend(self.unconfirmed.extract_if(|one| has_receipt(*one) || is_fetched(*one)));
        let gives_no_receipts = answers.is_empty() && status.subscribers > 0;
        self.on_their_way.retain(|&(sequence, left)| {
            if is_fetched(sequence) {
                arrived.push(sequence);
            } else if gives_no_receipts && now - left > TIME_TO_ARRIVE {
                self.presumed += 1;
                arrived.push(sequence);
            } else if now - left > TIME_TO_CONFIRM {
                self.unconfirmed.insert(sequence);
            } else {
                return true;
            }
            false
        });
        arrived
    }
}

#[cfg(test)]
mod tests {
    use hashbeat_verifier::node::{Acknowledgement, Receipt};
    use hashbeat_verifier::{MessageId, UnixTime};

    use super::*;

    #[test]
    fn a_report_that_no_peer_confirms_has_not_arrived_and_frees_its_place() {
        let (mut delivery, left) = (Delivery::default(), Instant::now());
        (1..=4).for_each(|sequence| delivery.note_left(sequence, left));
        let (id, start) = (MessageId::new("", &[]), UnixTime::default());
        let receipts = vec![Receipt { id, sequence: 2, start, outcome: Receipt::ACCEPTED.into() }];
        let mut status = Status::default();
        status.subscribers = 1;
        status.acknowledgements.push(Acknowledgement { receipts, is_clock_off: false });
        let arrived = delivery.take_arrived(&status, |one| one == 4, left + 2 * TIME_TO_CONFIRM);
        assert_eq!((arrived, delivery.room()), (vec![1, 2, 4], WINDOW));
        assert_eq!(delivery.unconfirmed, HashSet::from([3]));
    }
}
