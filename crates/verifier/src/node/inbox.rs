//! Gossip on its way through the [`Intake`].
//!
//! A signature takes most of a report's time. So the intake runs on another thread, one batch at a
//! time and in the order of arrival, while the swarm's task reads the next.

use std::collections::VecDeque;
use std::sync::Arc;

use libp2p::{PeerId, gossipsub};
use tokio::task::JoinSet;

use super::Intake;
use crate::{Blame, Route, VerifyError};

/// How many messages it holds, those being checked included.
const CAPACITY: usize = 256;
const BATCH: usize = CAPACITY / 2;

pub(super) struct Gossip {
    pub(super) id: gossipsub::MessageId,
    pub(super) source: PeerId,
    pub(super) bytes: Vec<u8>,
}

/// What the intake said of a message.
pub(super) type Outcome = Result<(), VerifyError>;

#[derive(Default)]
pub(super) struct Inbox {
    waiting: VecDeque<Gossip>,
    /// At most one batch, which comes back with an outcome for each message that was reached.
    running: JoinSet<(Vec<Gossip>, Vec<Outcome>)>,
    held: usize,
}

impl Inbox {
    /// Tells whether it can take another message. Until it can, none should be read.
    pub(super) fn has_room(&self) -> bool {
        self.held < CAPACITY
    }

    pub(super) fn push(&mut self, gossip: Gossip) {
        self.held += 1;
        self.waiting.push_back(gossip);
    }

    /// Takes out all that waits from `source`.
    pub(super) fn take_from(&mut self, source: PeerId) -> VecDeque<Gossip> {
        let taken: VecDeque<Gossip>;
        (taken, self.waiting) = self.waiting.drain(..).partition(|gossip| gossip.source == source);
        self.held -= taken.len();
        taken
    }

    /// Has the oldest messages checked, unless others are being checked.
    ///
    /// A batch stops at an invalid one, so that its sender can be banned before it costs more.
    pub(super) fn start(&mut self, intake: &Arc<dyn Intake>) {
        if self.waiting.is_empty() || !self.running.is_empty() {
            return;
        }
        let batch: Vec<Gossip> = self.waiting.drain(..self.waiting.len().min(BATCH)).collect();
        let intake = Arc::clone(intake);
        self.running.spawn_blocking(move || {
            let mut outcomes = Vec::with_capacity(batch.len());
            for gossip in &batch {
                let outcome = intake.receive(&gossip.bytes, Route::Gossip);
                let is_invalid = outcome.as_ref().is_err_and(|why| why.blame() == Blame::Sender);
                outcomes.push(outcome);
                if is_invalid {
                    break;
                }
            }
            (batch, outcomes)
        });
    }

    /// Waits for the batch that is being checked, if there is one. It is safe to cancel.
    ///
    /// # Panics
    /// If the intake did, so that the node ends with that cause.
    pub(super) async fn checked(&mut self) -> Option<Vec<(Gossip, Outcome)>> {
        let (mut batch, outcomes) = match self.running.join_next().await? {
            Ok(done) => done,
            Err(error) => std::panic::resume_unwind(error.try_into_panic().ok()?),
        };
        batch.drain(outcomes.len()..).rev().for_each(|left| self.waiting.push_front(left));
        self.held -= batch.len();
        Some(batch.into_iter().zip(outcomes).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MessageId;

    /// Takes a message's first byte for what is wrong with it.
    struct ByFirstByte;

    impl Intake for ByFirstByte {
        fn receive(&self, bytes: &[u8], _: Route) -> Outcome {
            match bytes[0] {
                b'f' => Err(VerifyError::BadSignature),
                b'd' => Err(VerifyError::Duplicate),
                b'p' => panic!("the intake broke"),
                _ => Ok(()),
            }
        }

        fn has(&self, _: MessageId) -> bool {
            false
        }

        fn is_current(&self) -> bool {
            true
        }

        fn generation(&self) -> u64 {
            0
        }
    }

    fn send(inbox: &mut Inbox, source: PeerId, text: &str) {
        inbox.push(Gossip { id: text.into(), source, bytes: text.into() });
    }

    fn start(inbox: &mut Inbox) {
        inbox.start(&(Arc::new(ByFirstByte) as Arc<dyn Intake>));
    }

    /// Returns the next batch, with a `!` after each message that was refused.
    async fn next(inbox: &mut Inbox) -> Vec<String> {
        start(inbox);
        let show = |(gossip, outcome): (Gossip, Outcome)| {
            String::from_utf8(gossip.bytes).unwrap() + if outcome.is_ok() { "" } else { "!" }
        };
        inbox.checked().await.into_iter().flatten().map(show).collect()
    }

    #[tokio::test]
    async fn a_batch_ends_at_a_forgery_and_the_rest_keep_their_place() {
        let (mut inbox, [honest, forger]) = (Inbox::default(), [(); 2].map(|()| PeerId::random()));
        for text in ["1", "duplicate", "forged", "2", "forged again", "3"] {
            send(&mut inbox, if text.starts_with('f') { forger } else { honest }, text);
        }
        start(&mut inbox);
        send(&mut inbox, honest, "4");
        assert_eq!(next(&mut inbox).await, ["1", "duplicate!", "forged!"]);
        assert_eq!(inbox.take_from(forger).len(), 1);
        assert_eq!(next(&mut inbox).await, ["2", "3", "4"]);
        assert!(inbox.checked().await.is_none());
        assert_eq!(inbox.held, 0);
    }

    #[tokio::test]
    async fn messages_take_up_room_until_they_are_checked() {
        let (mut inbox, source) = (Inbox::default(), PeerId::random());
        let texts: Vec<String> = (0..CAPACITY).map(|number| number.to_string()).collect();
        for text in &texts {
            assert!(inbox.has_room());
            send(&mut inbox, source, text);
        }
        start(&mut inbox);
        assert!(!inbox.has_room());
        assert_eq!(next(&mut inbox).await, texts[..BATCH]);
        assert!(inbox.has_room());
        assert_eq!(next(&mut inbox).await, texts[BATCH..]);
    }

    #[tokio::test]
    #[should_panic(expected = "the intake broke")]
    async fn the_intakes_panic_is_the_nodes() {
        let mut inbox = Inbox::default();
        send(&mut inbox, PeerId::random(), "panic");
        next(&mut inbox).await;
    }
}
