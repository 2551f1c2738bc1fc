//! Which gossip is forwarded, and what refused gossip costs its sender.

use std::time::Instant;

use libp2p::PeerId;
use libp2p::gossipsub::{self, MessageAcceptance};

use super::Driver;
use crate::node::budget::cost_of;
use crate::node::{behaviour, undecided};
use crate::{Blame, Route, VerifyError};

impl Driver {
    /// Has a gossiped report checked, and tells gossipsub whether to forward it.
    pub(super) fn judge(&mut self, source: PeerId, id: gossipsub::MessageId, bytes: &[u8]) {
        let Some(intake) = self.intake.as_ref().filter(|_| !self.peers.is_banned(&source)) else {
            return self.give_verdict(source, &id, MessageAcceptance::Ignore);
        };
        let Err(error) = intake.receive(bytes, Route::Gossip) else {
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
        if (is_invalid || self.intake.as_ref().is_some_and(|intake| intake.is_current()))
            && let Some(contact) = self.contacts.get_mut(&source)
            && (!contact.waste.spend(cost_of(blame), now) || is_graylisted)
            && !self.peers.is_configured(&source)
            && !self.peers.is_banned(&source)
        {
            tracing::warn!(peer = %source, "banned a peer that keeps sending refused reports");
            self.peers.ban(source, now);
            _ = self.swarm.disconnect_peer_id(source);
        }
    }
}
