//! Committed mode on a connection's two byte streams: whole lines go through the rewriter.

use std::borrow::Cow;

use hashbeat_verifier::BlockId;

use super::extranonce::ExtranonceRewriter;
use super::issued::Tag;
use crate::ingest::stratum::Conversation;
use crate::ingest::stratum::lines::{Lines, MAX_MINER_LINE, MAX_POOL_LINE, Piece};
use crate::ingest::stratum::message::Message;

const JOB_METHOD: &[u8] = b"mining.notify";

/// The pool sent what may be a job but cannot be read, to a miner that already has a shortened
/// extranonce2. Its shares would be refused, so the connection must be made afresh.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct UnreadableJob;

#[derive(Debug)]
pub(super) struct Rewriting {
    pub(super) rewriter: ExtranonceRewriter,
    pub(super) from_miner: Lines,
    pub(super) from_pool: Lines,
    /// The last bytes from the pool that went by unread, in which a method's name may begin.
    unread_end: Vec<u8>,
}

impl Rewriting {
    pub(super) fn new(rewriter: ExtranonceRewriter) -> Self {
        let [from_miner, from_pool] = [MAX_MINER_LINE, MAX_POOL_LINE].map(Lines::new);
        Self { rewriter, from_miner, from_pool, unread_end: Vec::new() }
    }

    /// Returns what the pool should get for a chunk from the miner.
    pub(super) fn for_pool(&mut self, chunk: &[u8], conversation: &Conversation) -> Vec<u8> {
        let Self { rewriter, from_miner, .. } = self;
        let mut bytes = Vec::new();
        from_miner.feed(chunk, |piece| {
            let replacement = match piece {
                Piece::Line(line) if let Some(message) = Message::parse(line) => {
                    rewriter.for_pool(line, &message, |line| conversation.is_good_share(line))
                }
                // BTCAgent, TLS or Stratum V2, none of which may wait for a line feed.
                _ if piece.bytes().iter().any(|byte| !matches!(byte, b'\t'..=b'~')) => {
                    rewriter.stand_aside();
                    None
                }
                _ => None,
            };
            bytes.extend_from_slice(replacement.as_deref().unwrap_or(piece.bytes()));
        });
        if rewriter.is_done() {
            bytes.extend(from_miner.take_rest());
        }
        bytes
    }

    /// Returns what the miner should get for a chunk from the pool.
    pub(super) fn for_miner(
        &mut self,
        chunk: &[u8],
        tag_for: impl Fn(BlockId) -> Tag,
    ) -> Result<Vec<u8>, UnreadableJob> {
        let Self { rewriter, from_pool, unread_end, .. } = self;
        let mut bytes = Vec::new();
        let mut has_unread_job = false;
        from_pool.feed(chunk, |piece| {
            let passed = match piece {
                Piece::Line(line) if let Some(message) = Message::parse(line) => {
                    rewriter.for_miner(line, &message, &tag_for).map_or(line.into(), Cow::Owned)
                }
                Piece::Frame(frame) => frame.into(),
                Piece::Line(unread) | Piece::JunkStart(unread) | Piece::Junk(unread) => {
                    let mut text = [unread_end, unread].concat();
                    text.make_ascii_lowercase();
                    has_unread_job |= rewriter.is_reserving()
                        && memchr::memmem::find(&text, JOB_METHOD).is_some();
                    *unread_end = text[text.len().saturating_sub(JOB_METHOD.len() - 1)..].to_vec();
                    unread.into()
                }
            };
            bytes.extend_from_slice(&passed);
        });
        if rewriter.is_passing() {
            bytes.extend(from_pool.take_rest());
        }
        if has_unread_job { Err(UnreadableJob) } else { Ok(bytes) }
    }

    /// Tells whether a job of the relay's own may go to the miner now.
    pub(super) fn may_renew(&self) -> bool {
        self.rewriter.has_pool_spoken() && !self.from_pool.is_in_junk()
    }
}
