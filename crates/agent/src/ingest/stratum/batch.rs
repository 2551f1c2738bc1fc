//! Hashing several shares at once, which a processor does nearly twice as fast.

use bitcoin_hashes::sha256d;

use super::event::{Event, RequestId};
use super::hashing;
use super::rebuild::Unhashed;

/// More than this many at once are no faster.
const FULL: usize = 32;

#[derive(Debug)]
enum Entry {
    Share(Unhashed, RequestId),
    Other(Event),
}

/// What has been read from any number of connections, each item with its reader's tag.
///
/// Drain it when it is full, and before waiting for more input, so that no share waits.
#[derive(Debug)]
pub struct Batch<T> {
    entries: Vec<(T, Entry)>,
    /// For each share, the hash that it has reached in its Merkle tree.
    nodes: Vec<[u8; 32]>,
    pairs: Vec<[u8; 64]>,
    hashes: Vec<[u8; 32]>,
}

impl<T> Default for Batch<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), nodes: Vec::new(), pairs: Vec::new(), hashes: Vec::new() }
    }
}

impl<T> Batch<T> {
    pub(super) fn push_share(&mut self, tag: T, share: Unhashed, request: RequestId) {
        self.entries.push((tag, Entry::Share(share, request)));
    }

    pub(super) fn push(&mut self, tag: T, event: Event) {
        self.entries.push((tag, Entry::Other(event)));
    }

    /// Tells whether nothing waits in it.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Tells whether waiting for more would gain nothing.
    pub fn is_full(&self) -> bool {
        self.entries.len() >= FULL
    }

    /// Rebuilds the shares, and hands `take` every event in the order in which it was read.
    pub fn drain(&mut self, mut take: impl FnMut(T, Event)) {
        self.find_roots();
        let mut roots = self.nodes.iter();
        for (tag, entry) in self.entries.drain(..) {
            let event = match entry {
                Entry::Other(event) => event,
                Entry::Share(share, request) => {
                    match share.rebuild(*roots.next().expect("each share has a root")) {
                        Ok(rebuilt) => Event::Share(rebuilt),
                        Err(cause) => Event::Missed { cause, request },
                    }
                }
            };
            take(tag, event);
        }
    }

    /// Climbs all the Merkle trees together, a level at a time.
    fn find_roots(&mut self) {
        let Self { entries, nodes, pairs, hashes } = self;
        let shares = entries.iter().filter_map(|(_, entry)| match entry {
            Entry::Share(share, _) => Some(share),
            Entry::Other(_) => None,
        });
        nodes.clear();
        nodes.extend(shares.clone().map(Unhashed::leaf));
        for level in 0.. {
            pairs.clear();
            for (share, node) in shares.clone().zip(&*nodes) {
                if let Some(sibling) = share.branch().get(level) {
                    let mut pair = [0; 64];
                    pair[..32].copy_from_slice(node);
                    pair[32..].copy_from_slice(sibling);
                    pairs.push(pair);
                }
            }
            let climbing = shares.clone().zip(&mut *nodes);
            let climbing = climbing.filter(|(share, _)| share.branch().len() > level);
            if pairs.len() < 2 {
                climbing.for_each(|(share, node)| {
                    *node = hashing::climb(*node, &share.branch()[level..]);
                });
                return;
            }
            // The library hashes an odd one out without the processor's help, so give it a twin.
            pairs.resize(pairs.len().next_multiple_of(2), [0; 64]);
            hashes.resize(pairs.len(), [0; 32]);
            sha256d::Hash::hash_64_many(hashes, pairs);
            climbing.zip(&*hashes).for_each(|((_, node), hash)| *node = *hash);
        }
    }
}
