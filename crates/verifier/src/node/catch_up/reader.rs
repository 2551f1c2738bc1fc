//! Reading one peer's history: page through its ids, and fetch the reports that are missing.

use std::collections::HashSet;

use super::codec::{FETCH_IDS, PAGE_IDS, parse_id};
use crate::MessageId;
use crate::node::Intake;
use crate::report::wire::{CatchUpRequest, CatchUpResponse};

/// How far this node has read one peer's history. It has one request out at a time.
#[derive(Debug, Default)]
pub(super) struct Reader {
    cursor: u64,
    /// From the last page, what is still to fetch.
    wanted: Vec<MessageId>,
    /// What the open request asks for. Empty for a page.
    asked: Option<Vec<MessageId>>,
    /// Whether to wait for the next [`Reader::wake`] before asking for a page.
    resting: bool,
    /// Whether the last page was the end, and no request has failed since.
    is_at_end: bool,
    /// The cursor that gave the last page.
    page_start: u64,
    /// Where to read from again, because the peer did not give all that it listed after it.
    gap: Option<u64>,
}

impl Reader {
    /// Lets it ask for what is new or, once it has got to the end, for what it was not given.
    pub(super) fn wake(&mut self) {
        if self.resting
            && self.wanted.is_empty()
            && let Some(gap) = self.gap.take()
        {
            self.cursor = gap;
            self.is_at_end = false;
        }
        self.resting = false;
    }

    pub(super) fn is_caught_up(&self) -> bool {
        self.is_at_end && self.wanted.is_empty() && self.gap.is_none()
    }

    pub(super) fn asked(&self) -> &[MessageId] {
        self.asked.as_deref().unwrap_or_default()
    }

    /// Returns what to ask next, leaving out what is being fetched from other peers.
    pub(super) fn next_request(
        &mut self,
        intake: &dyn Intake,
        elsewhere: &HashSet<MessageId>,
    ) -> Option<CatchUpRequest> {
        if self.asked.is_some() {
            return None;
        }
        self.wanted.retain(|id| elsewhere.contains(id) || !intake.has(*id));
        let free = self.wanted.iter().filter(|id| !elsewhere.contains(id));
        let ids: Vec<MessageId> = free.take(FETCH_IDS).copied().collect();
        if ids.is_empty() && (self.resting || !self.wanted.is_empty()) {
            return None;
        }
        let request = CatchUpRequest {
            after: self.cursor,
            ids: ids.iter().map(|id| id.0.to_vec()).collect(),
            stream: Vec::new(),
        };
        self.asked = Some(ids);
        Some(request)
    }

    /// Takes the answer to the open request, and returns the reports in it.
    pub(super) fn receive(&mut self, mut response: CatchUpResponse, topic: &str) -> Vec<Vec<u8>> {
        let Some(mut asked) = self.asked.take() else { return Vec::new() };
        if asked.is_empty() {
            self.receive_page(&response);
            return Vec::new();
        }
        // Even an empty answer uses up one id, so that no peer can keep us asking for ever.
        asked.truncate(response.reports.len().max(1));
        self.wanted.retain(|id| !asked.contains(id));
        response.reports.resize(asked.len(), Vec::new());
        // A report that the peer has only just pruned is not listed the next time.
        if asked
            .iter()
            .zip(&response.reports)
            .any(|(id, bytes)| MessageId::new(topic, bytes) != *id)
        {
            self.note_gap(self.page_start);
        }
        response.reports
    }

    fn receive_page(&mut self, page: &CatchUpResponse) {
        self.page_start = self.cursor;
        self.wanted = page.ids.iter().take(PAGE_IDS).filter_map(|id| parse_id(id)).collect();
        let has_advanced = page.cursor > self.cursor;
        if page.cursor < self.cursor {
            self.note_gap(0);
        } else if self.wanted.len() < page.ids.len() || !(has_advanced || page.ids.is_empty()) {
            self.note_gap(self.page_start);
        }
        self.cursor = page.cursor;
        self.is_at_end = page.ids.len() < PAGE_IDS;
        self.resting = self.is_at_end || !has_advanced;
    }

    fn note_gap(&mut self, cursor: u64) {
        self.gap = Some(self.gap.map_or(cursor, |earlier| earlier.min(cursor)));
    }

    /// Gives up the open request. The same one is made again later.
    pub(super) fn fail(&mut self) {
        self.asked = None;
        self.is_at_end = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Answers a request for a page, as if all its reports were known.
    fn page(reader: &mut Reader, ids: usize, cursor: u64) -> bool {
        reader.asked = Some(Vec::new());
        reader.receive(
            CatchUpResponse { ids: vec![vec![0; 20]; ids], cursor, ..Default::default() },
            "",
        );
        reader.wanted.clear();
        reader.is_caught_up()
    }

    #[test]
    fn having_reached_the_end_once_is_not_enough() {
        let mut reader = Reader::default();
        assert!(page(&mut reader, 5, 5));
        assert!(!page(&mut reader, PAGE_IDS, 3000));
        assert!(page(&mut reader, 0, 3000));
        reader.fail();
        assert!(!reader.is_caught_up());
        assert!(page(&mut reader, 1, 3001));
    }

    #[test]
    fn a_cursor_that_goes_back_has_the_history_read_again() {
        let mut reader = Reader::default();
        assert!(page(&mut reader, 5, 5));
        assert!(!page(&mut reader, 0, 2));
        reader.wake();
        assert_eq!((reader.cursor, reader.is_caught_up()), (0, false));
        assert!(page(&mut reader, 2, 2));
    }
}
