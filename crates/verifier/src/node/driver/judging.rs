//! Which gossip is forwarded, and what refused gossip costs its sender.

use std::time::Instant;

use libp2p::PeerId;
use libp2p::gossipsub::{self, MessageAcceptance};

use super::Driver;
use crate::node::budget::cost_of;
use crate::node::contact::Contact;
use crate::node::inbox::{Gossip, Outcome};
use crate::node::{behaviour, undecided};
use crate::{Blame, VerifyError};

impl Driver {
    /// Puts a gossiped report in line to be checked.
    pub(super) fn receive(&mut self, gossip: Gossip) {
        if self.intake.is_none() || self.peers.is_banned(&gossip.source) {
            return self.give_verdict(gossip.source, &gossip.id, MessageAcceptance::Ignore);
        }
        self.inbox.push(gossip);
    }

    /// Tells gossipsub whether to forward a report that has been checked.
    pub(super) fn judge(&mut self, Gossip { id, source, bytes }: Gossip, outcome: Outcome) {
        let Err(error) = outcome else {
            return self.give_verdict(source, &id, MessageAcceptance::Accept);
        };
        tracing::debug!(peer = %source, %error, "refused a report");
        let message = || undecided::Message {
            id: id.clone(),
            source,
            size: bytes.len(),
            came: Instant::now(),
        };
        if !(matches!(error, VerifyError::UnknownParent { .. }) && self.undecided.hold(message())) {
            self.refuse(source, &id, error.blame());
        }
    }

    pub(super) fn judge_undecided(&mut self) {
        let Some(intake) = self.intake.as_deref() else { return };
        for (message, is_accepted) in self.undecided.take_decided(intake, Instant::now()) {
            if is_accepted {
                self.give_verdict(message.source, &message.id, MessageAcceptance::Accept);
            } else {
                self.refuse(message.source, &message.id, Blame::Nobody);
            }
        }
    }

    fn give_verdict(
        &mut self,
        source: PeerId,
        id: &gossipsub::MessageId,
        verdict: MessageAcceptance,
    ) {
        self.swarm.behaviour_mut().gossip.report_message_validation_result(id, &source, verdict);
    }

    /// Drops a message, and bans a stranger who sends too much that is refused.
    fn refuse(&mut self, source: PeerId, id: &gossipsub::MessageId, blame: Blame) {
        let is_invalid = blame == Blame::Sender;
        let verdict =
            if is_invalid { MessageAcceptance::Reject } else { MessageAcceptance::Ignore };
        self.give_verdict(source, id, verdict);
        // Nothing more of a graylisted peer comes here, so it would never use up its budget.
        let score = || self.swarm.behaviour().gossip.peer_score(&source);
        let is_graylisted = is_invalid && score().is_some_and(|score| score < behaviour::GRAYLIST);
        let now = Instant::now();
        let overspends = |contact: &mut Contact| !contact.waste.spend(cost_of(blame), now);
        // One that left while its gossip waited has no budget, so one invalid report is too many.
        if (is_invalid || self.intake.as_ref().is_some_and(|intake| intake.is_current()))
            && (self.contacts.get_mut(&source).map_or(is_invalid, overspends) || is_graylisted)
            && !self.peers.is_configured(&source)
            && !self.peers.is_banned(&source)
        {
            tracing::warn!(peer = %source, "banned a peer that keeps sending refused reports");
            self.peers.ban(source, now);
            _ = self.swarm.disconnect_peer_id(source);
            for unchecked in self.inbox.take_from(source) {
                self.give_verdict(source, &unchecked.id, MessageAcceptance::Ignore);
            }
        }
    }
}
