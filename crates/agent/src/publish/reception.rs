//! What the peers' receipts say of this agent's reports. These rules do no I/O.

use std::time::Duration;

use hashbeat_verifier::node::{Receipt, Status};
use hashbeat_verifier::{Report, UnixTime};

use crate::warnings::Unheard;

/// A receipt says nothing of the present once the reports are this much further on.
const MEMORY: Duration = Duration::from_secs(600);
/// A clock this near to the times in the shares is probably right.
const NEAR_TO_SHARES: Duration = Duration::from_secs(180);

#[derive(Debug, Default)]
pub(crate) struct Reception {
    /// The sequence number and the start of the first report since the agent started.
    first: Option<(u64, UnixTime)>,
    /// The same of the last.
    last: (u64, UnixTime),
    /// The latest of its reports that a peer has judged, and the best outcome of that.
    latest: Option<Receipt>,
    /// When the latest report began that another agent made on this stream, once a peer has said.
    other_start: Option<UnixTime>,
}

impl Reception {
    pub(super) fn note_signed(&mut self, report: &Report) {
        self.first.get_or_insert((report.sequence, report.interval.start));
        self.last = (report.sequence, report.interval.start);
    }

    fn recent(&self) -> Option<&Receipt> {
        let (sequence, start) = self.last;
        let is_recent =
            |one: &&Receipt| sequence <= one.sequence + 1 || start <= one.start + MEMORY;
        self.latest.as_ref().filter(is_recent)
    }

    /// Takes the receipts in `status`, and tells whether they show another live agent on the stream.
    ///
    /// The reports of an agent that has stopped are all there at the first answer, or older than
    /// this one's.
    pub(super) fn hear(&mut self, status: &Status, is_own: impl Fn(&Receipt) -> bool) -> bool {
        let mut other_start = UnixTime::default();
        for receipt in status.acknowledgements.iter().flat_map(|answer| &answer.receipts) {
            let rank = |one: &Receipt| (one.sequence, one.outcome == Receipt::ACCEPTED);
            if !is_own(receipt) {
                if receipt.outcome == Receipt::ACCEPTED {
                    other_start = other_start.max(receipt.start);
                }
            } else if self.first.is_some_and(|(first, _)| first <= receipt.sequence)
                && self.latest.as_ref().is_none_or(|latest| rank(latest) <= rank(receipt))
            {
                self.latest = Some(receipt.clone());
            }
        }
        let is_new = self.other_start.is_some_and(|known| known < other_start);
        if !status.acknowledgements.is_empty() {
            self.other_start = self.other_start.max(Some(other_start));
        }
        is_new && self.first.is_some_and(|(_, start)| start <= other_start)
    }

    /// Tells whether a peer accepted the latest of its reports that any has judged.
    pub(super) fn is_accepted(&self) -> bool {
        self.recent().is_some_and(|latest| latest.outcome == Receipt::ACCEPTED)
    }

    /// Returns why the reports do not count, if a peer has said so. `from_shares` is how far the
    /// agent's time is from that in its shares.
    pub(super) fn trouble(
        &self,
        status: &Status,
        from_shares: Option<Duration>,
    ) -> Option<Unheard> {
        let answers = &status.acknowledgements;
        let off = answers.iter().filter(|answer| answer.is_clock_off).count();
        let is_borne_out = (1..answers.len()).contains(&off)
            || from_shares.is_some_and(|distance| distance <= NEAR_TO_SHARES);
        let clock = if is_borne_out { Unheard::PeerClock } else { Unheard::Clock };
        if off > 0 && off == answers.len() {
            return Some(clock);
        }
        if status.on_other_network > 0 && status.subscribers == 0 {
            return Some(Unheard::Network);
        }
        match &*self.recent()?.outcome {
            Receipt::ACCEPTED => None,
            "from-the-future" => Some(clock),
            "unknown-parent" | "old-parent" | "wrong-target" => Some(Unheard::Network),
            "no-allowance" | "header-reused" => Some(Unheard::NoAllowance),
            _ => Some(Unheard::Other),
        }
    }
}

#[cfg(test)]
mod tests {
    use hashbeat_verifier::MessageId;
    use hashbeat_verifier::node::Acknowledgement;

    use super::*;

    fn told(outcome: &'static str) -> Reception {
        let (id, start) = (MessageId::new("", &[]), UnixTime::default());
        let latest = Some(Receipt { id, sequence: 0, start, outcome: outcome.into() });
        Reception { latest, ..Reception::default() }
    }

    #[test]
    fn a_peers_clock_is_doubted_first_when_the_shares_or_another_peer_agree_with_ours() {
        for (clocks_off, from_shares, expected) in [
            (&[true][..], 3600, Unheard::Clock),
            (&[true], 30, Unheard::PeerClock),
            (&[true, false], 3600, Unheard::PeerClock),
        ] {
            let answer = |&is_clock_off| Acknowledgement { receipts: Vec::new(), is_clock_off };
            let mut status = Status::default();
            status.acknowledgements.extend(clocks_off.iter().map(answer));
            let from_shares = Some(Duration::from_secs(from_shares));
            assert_eq!(told("from-the-future").trouble(&status, from_shares), Some(expected));
        }
    }

    #[test]
    fn an_old_receipt_no_longer_says_that_it_is_heard() {
        let mut reception = told(Receipt::ACCEPTED);
        let heard = [10, 11].map(|minutes| {
            reception.last = (minutes, UnixTime::from_secs(60 * minutes));
            reception.is_accepted()
        });
        assert_eq!(heard, [true, false]);
    }
}
