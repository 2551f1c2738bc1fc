//! Whether the reports that this node missed have been fetched whole.
//!
//! A history that stops short may lack the very pool that then leaves. So from the first report
//! that a source gives until its last, payments are held, and a restart does not end that. One
//! source that never finishes holds nothing back once another has given the same and more.

use hashbeat_verifier::MessageId;

/// Who handed a report over.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// Any gossip peer.
    Peer,
    /// The feed at this place in the config.
    Feed(usize),
}

#[derive(Debug, Clone, Copy, Default)]
struct Feed {
    is_whole: bool,
    /// The latest report that only this feed has offered, while it is not read to the end.
    only_source_of: Option<MessageId>,
}

#[derive(Debug, Default)]
pub(crate) struct HistoryStatus {
    /// The tip's height when a part of a history last came, unless the rest has come since.
    pub(crate) read_in_part_at: Option<u64>,
    feeds: Vec<Feed>,
    has_whole_peer: bool,
}

impl HistoryStatus {
    pub(crate) fn new(feeds: usize) -> Self {
        Self { feeds: vec![Feed::default(); feeds], ..Self::default() }
    }

    /// Notes that a source's history brought new evidence, while the tip was at `height`.
    pub(crate) fn fetched(&mut self, source: Source, id: MessageId, height: u64) {
        match source {
            Source::Feed(index) if !self.feeds[index].is_whole => {
                self.feeds[index].only_source_of = Some(id)
            }
            Source::Peer if !self.has_whole_source() => {}
            _ => return,
        }
        self.read_in_part_at = Some(height);
    }

    /// Notes that a source offered a report that the node has.
    pub(crate) fn offered(&mut self, source: Source, id: MessageId) {
        for (index, feed) in self.feeds.iter_mut().enumerate() {
            feed.only_source_of.take_if(|only| *only == id && source != Source::Feed(index));
        }
    }

    pub(super) fn feed_read(&mut self, index: usize) {
        self.feeds[index] = Feed { is_whole: true, only_source_of: None };
    }

    /// Takes how many peers are connected, and how many of those have been read to the end.
    pub(super) fn update(&mut self, peers: usize, read: usize) {
        self.has_whole_peer = read > 0 || (self.has_whole_peer && peers > 0);
        if self.has_whole_source() && self.feeds.iter().all(|feed| feed.only_source_of.is_none()) {
            self.read_in_part_at = None;
        }
    }

    /// Forgets which sources were read to the end.
    pub(super) fn start_over(&mut self) {
        self.has_whole_peer = false;
        for feed in &mut self.feeds {
            feed.is_whole = false;
        }
    }

    fn has_whole_source(&self) -> bool {
        self.has_whole_peer || self.feeds.iter().any(|feed| feed.is_whole)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Clone, Copy)]
    enum Step {
        Gives(Source),
        Offers(Source),
        FeedEnds(usize),
        PeerEnds,
        Lags,
    }

    #[test]
    fn a_part_holds_until_the_rest_has_come_from_anywhere() {
        use Source::{Feed, Peer};
        use Step::*;
        let cases: [(&[Step], bool); 11] = [
            (&[], false),
            (&[Gives(Feed(0))], true),
            (&[Gives(Feed(0)), FeedEnds(0)], false),
            (&[FeedEnds(0), Gives(Feed(0))], false),
            (&[FeedEnds(0), Lags, Gives(Feed(0))], true),
            // The other feed has other pools' reports.
            (&[Gives(Feed(0)), FeedEnds(1)], true),
            (&[Gives(Feed(0)), Offers(Feed(0)), FeedEnds(1)], true),
            (&[Gives(Feed(0)), Offers(Feed(1)), FeedEnds(1)], false),
            (&[Gives(Peer)], true),
            (&[Gives(Peer), PeerEnds], false),
            // A stranger who never finishes holds nothing back.
            (&[FeedEnds(0), Gives(Peer)], false),
        ];
        let id = MessageId::from_bytes([1; 20]);
        for (steps, is_held) in cases {
            let mut status = HistoryStatus::new(2);
            for step in steps {
                match *step {
                    Gives(source) => status.fetched(source, id, 7),
                    Offers(source) => status.offered(source, id),
                    FeedEnds(index) => status.feed_read(index),
                    PeerEnds => status.update(1, 1),
                    Lags => status.start_over(),
                }
                status.update(1, 0);
            }
            assert_eq!(status.read_in_part_at, is_held.then_some(7), "{steps:?}");
        }
    }
}
