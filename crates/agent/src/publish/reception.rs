//! What the peers' receipts say of this agent's reports. These rules do no I/O.

use hashbeat_verifier::node::{Receipt, Status};
use hashbeat_verifier::{Report, UnixTime};

use crate::warnings::Unheard;

#[derive(Debug, Default)]
pub(crate) struct Reception {
    /// The sequence number and the start of the first report since the agent started.
    first: Option<(u64, UnixTime)>,
    /// The latest of its reports that a peer has judged, and the best outcome of that.
    latest: Option<Receipt>,
    /// When the latest report began that another agent made on this stream, once a peer has said.
    other_start: Option<UnixTime>,
}

impl Reception {
    pub(super) fn note_signed(&mut self, report: &Report) {
        self.first.get_or_insert((report.sequence, report.interval.start));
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
        self.latest.as_ref().is_some_and(|latest| latest.outcome == Receipt::ACCEPTED)
    }

    /// Returns why the reports do not count, if a peer has said so.
    pub(super) fn trouble(&self, status: &Status) -> Option<Unheard> {
        let answers = &status.acknowledgements;
        if !answers.is_empty() && answers.iter().all(|answer| answer.is_clock_off) {
            return Some(Unheard::Clock);
        }
        if status.on_other_network > 0 && status.subscribers == 0 {
            return Some(Unheard::Network);
        }
        match &*self.latest.as_ref()?.outcome {
            Receipt::ACCEPTED => None,
            "from-the-future" => Some(Unheard::Clock),
            "unknown-parent" | "old-parent" | "wrong-target" => Some(Unheard::Network),
            "no-allowance" | "header-reused" => Some(Unheard::NoAllowance),
            _ => Some(Unheard::Other),
        }
    }
}
