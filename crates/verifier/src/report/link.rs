//! The nonce chain: each report's link, and the bytes that commit a coinbase to it.

use serde::{Deserialize, Serialize};

use crate::primitives::as_text::hex_bytes;
use crate::primitives::hash::tagged;
use crate::{BlockId, Header, PoolKey};

/// Comes before a full commitment. No UTF-8 text, such as a pool's tag, holds its first byte.
const FULL_MARKER: [u8; 8] = *b"\xf8hbeat1\xf8";

/// One front end of one pool.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stream {
    /// The pool's key.
    pub key: PoolKey,
    /// Which of its front ends, at most [`Stream::MAX_INDEX`].
    pub index: u8,
}

impl Stream {
    /// The highest index. Few streams leave a pool few tries at a colliding short commitment.
    pub const MAX_INDEX: u8 = 63;
}

hex_bytes! {
    /// One link of a stream's nonce chain.
    Link, 32, "a link"
}

impl Link {
    /// Returns the link of a stream's first report on `parent`.
    pub fn first(parent: BlockId, stream: Stream) -> Self {
        Self(tagged("hashbeat/1/first-link", &[&parent.0, &stream.key.0, &[stream.index]]))
    }

    /// Returns the link that follows a report with this link and this lowest header.
    pub fn next(self, header: Option<&Header>) -> Self {
        Self(tagged("hashbeat/1/next-link", &[&self.0, header.map_or(&[], Header::as_bytes)]))
    }
}

/// How much of a commitment to the nonce chain is in the coinbase of a report's best share.
///
/// The more there is, the more firmly that work is tied to one report of one pool.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Level {
    /// The link is only signed.
    Linked,
    /// The coinbase holds 16 bits of the commitment.
    CommittedShort,
    /// The coinbase holds all 256 bits of the commitment.
    Committed,
}

/// What a coinbase must hold for its work to belong to one link of one stream.
///
/// The coinbase's own bytes decide the one place where a commitment may be, so no
/// coinbase can hold commitments for two streams.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Commitment {
    digest: [u8; 32],
    /// It changes with each block, so that no payout address hides it for long.
    short_marker: [u8; 2],
}

impl Commitment {
    /// Returns the commitment to `link`, for work on `parent`.
    pub fn new(parent: BlockId, stream: Stream, link: Link) -> Self {
        Self {
            digest: tagged("hashbeat/1/commitment", &[&stream.key.0, &[stream.index], &link.0]),
            short_marker: [parent.0[30] | 0x80, parent.0[31] | 0x80],
        }
    }

    /// Returns the full form, for a pool that builds it into its coinbase.
    pub fn to_full_bytes(&self) -> [u8; 40] {
        let mut bytes = [0; 40];
        bytes[..8].copy_from_slice(&FULL_MARKER);
        bytes[8..].copy_from_slice(&self.digest);
        bytes
    }

    /// Returns the short form, which fits in the spare bytes of an extranonce.
    pub fn to_short_bytes(&self) -> [u8; 4] {
        [self.short_marker[0], self.short_marker[1], self.digest[0], self.digest[1]]
    }

    /// Returns the form in which `coinbase` holds this commitment, if it does.
    ///
    /// The place is the first full marker or, where there is none, the last short marker.
    pub fn level_in(&self, coinbase: &[u8]) -> Option<Level> {
        if let Some(found) = coinbase.windows(40).find(|bytes| bytes[..8] == FULL_MARKER) {
            return (found == self.to_full_bytes()).then_some(Level::Committed);
        }
        let found = coinbase.windows(4).rfind(|bytes| bytes[..2] == self.short_marker)?;
        (found == self.to_short_bytes()).then_some(Level::CommittedShort)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_coinbase_never_satisfies_two_streams() {
        let parent = BlockId([7; 32]);
        let [a, b] = [0, 1].map(|index| {
            let stream = Stream { key: PoolKey([1; 32]), index };
            Commitment::new(parent, stream, Link([9; 32]))
        });
        let forms = |c: Commitment| [c.to_full_bytes().to_vec(), c.to_short_bytes().to_vec()];
        for (first, second) in [(a, b), (b, a)] {
            for one in forms(first) {
                assert!(first.level_in(&one).is_some());
                for other in forms(second) {
                    let both = [&one[..], b"tag", &other[..]].concat();
                    assert!(a.level_in(&both).is_some() != b.level_in(&both).is_some());
                }
            }
        }
    }
}
