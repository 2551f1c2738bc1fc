//! Gossip whose parent block is not known yet, and which may still be forwarded once it is.
//!
//! Gossipsub never sends a message that it has seen before, so such a report cannot be published
//! later. It is given no verdict instead, for as long as gossipsub keeps it.

use std::time::{Duration, Instant};

use libp2p::{PeerId, gossipsub};

use super::Intake;
use super::behaviour::CACHED_HEARTBEATS;
use crate::MessageId;

const LONGEST_WAIT: Duration = Duration::from_secs(CACHED_HEARTBEATS as u64 - 2);
const MAX_MESSAGES: usize = 2048;
const MAX_BYTES: usize = 8 << 20;

pub(super) struct Message {
    pub(super) id: gossipsub::MessageId,
    pub(super) source: PeerId,
    pub(super) size: usize,
    pub(super) came: Instant,
}

#[derive(Default)]
pub(super) struct Undecided {
    messages: Vec<Message>,
    bytes: usize,
}

impl Undecided {
    /// Returns whether there was room for it.
    pub(super) fn hold(&mut self, message: Message) -> bool {
        let has_room = self.messages.len() < MAX_MESSAGES && self.bytes + message.size <= MAX_BYTES;
        if has_room {
            self.bytes += message.size;
            self.messages.push(message);
        }
        has_room
    }

    /// Takes out those that `intake` has accepted by now, and those that can wait no longer.
    /// Each comes with whether it was accepted.
    pub(super) fn take_decided(
        &mut self,
        intake: &dyn Intake,
        now: Instant,
    ) -> Vec<(Message, bool)> {
        let mut decided = Vec::new();
        for message in std::mem::take(&mut self.messages) {
            let id = message.id.0.as_slice().try_into();
            let is_accepted = id.is_ok_and(|id| intake.has(MessageId(id)));
            if is_accepted || now - message.came >= LONGEST_WAIT {
                self.bytes -= message.size;
                decided.push((message, is_accepted));
            } else {
                self.messages.push(message);
            }
        }
        decided
    }
}
