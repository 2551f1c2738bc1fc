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
    reached_end: bool,
}

impl Reader {
    /// Lets it ask for what is new.
    pub(super) fn wake(&mut self) {
        self.resting = false;
    }

    pub(super) fn is_caught_up(&self) -> bool {
        self.reached_end && self.wanted.is_empty()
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
        };
        self.asked = Some(ids);
        Some(request)
    }

    /// Takes the answer to the open request, and returns the reports in it.
    pub(super) fn receive(&mut self, mut response: CatchUpResponse) -> Vec<Vec<u8>> {
        let Some(mut asked) = self.asked.take() else { return Vec::new() };
        if asked.is_empty() {
            self.cursor = response.cursor;
            self.resting = response.ids.len() < PAGE_IDS;
            self.reached_end |= self.resting;
            self.wanted =
                response.ids.iter().take(PAGE_IDS).filter_map(|id| parse_id(id)).collect();
            return Vec::new();
        }
        // Even an empty answer uses up one id, so that no peer can keep us asking for ever.
        asked.truncate(response.reports.len().max(1));
        self.wanted.retain(|id| !asked.contains(id));
        response.reports.resize(asked.len(), Vec::new());
        response.reports
    }

    /// Gives up the open request. The same one is made again later.
    pub(super) fn fail(&mut self) {
        self.asked = None;
    }
}
