//! What each Rootstock endpoint last said, and whether any of them is keeping the node current.

use std::time::Duration;

use hashbeat_verifier::{BlockId, UnixTime};

/// Rootstock has a block about every 30 s. An endpoint with none for this long has stalled.
const STALLED_AFTER: Duration = Duration::from_secs(300);
/// The same for one whose calls fail.
const FAILED_AFTER: Duration = Duration::from_secs(60);

/// The outcome of a turn at one endpoint.
#[derive(Debug, Clone, Default)]
pub(crate) struct Contact {
    /// Its scheme, host and port. The rest of the URL may be a secret.
    pub(crate) origin: String,
    /// Its best block, once that has been verified.
    pub(crate) tip: Option<BlockId>,
    /// Why the turn failed, in our own words.
    pub(crate) problem: Option<String>,
    pub(crate) lacks_uncle_calls: bool,
    /// Whether the turn ended with more to fetch.
    pub(crate) has_more: bool,
    /// Since the start.
    pub(crate) calls: u64,
}

#[derive(Debug, Clone, Default)]
struct Endpoint {
    /// `None` until its first turn is over.
    contact: Option<Contact>,
    tip: Option<BlockId>,
    /// When its tip last moved, unless that block was old by then.
    heard: UnixTime,
}

impl Endpoint {
    fn is_live(&self, now: UnixTime) -> bool {
        let is_failing = self.contact.as_ref().is_none_or(|contact| contact.problem.is_some());
        now.since(self.heard) < if is_failing { FAILED_AFTER } else { STALLED_AFTER }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Endpoints(Vec<Endpoint>);

impl Endpoints {
    /// Takes up what [`Endpoints::to_saved`] gave.
    pub(crate) fn new(count: usize, saved: &[(Option<BlockId>, u64)]) -> Self {
        let resume = |index: usize| {
            let (tip, heard) = saved.get(index).copied().unwrap_or_default();
            Endpoint { contact: None, tip, heard: UnixTime::from_millis(heard) }
        };
        Self((0..count).map(resume).collect())
    }

    pub(crate) fn to_saved(&self) -> Vec<(Option<BlockId>, u64)> {
        self.0.iter().map(|endpoint| (endpoint.tip, endpoint.heard.to_millis())).collect()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn contacts(&self) -> impl Iterator<Item = &Contact> {
        self.0.iter().filter_map(|endpoint| endpoint.contact.as_ref())
    }

    /// Takes the outcome of a turn, whose tip is current `as_of` that time. Tells whether the tip
    /// has moved.
    pub(crate) fn note(&mut self, index: usize, contact: Contact, as_of: UnixTime) -> bool {
        let endpoint = &mut self.0[index];
        let has_moved = contact.tip.is_some() && contact.tip != endpoint.tip;
        if has_moved {
            (endpoint.tip, endpoint.heard) = (contact.tip, as_of);
        }
        endpoint.contact = Some(contact);
        has_moved
    }

    /// Tells whether an endpoint that has not been tried yet may be the first to answer.
    pub(crate) fn are_starting(&self) -> bool {
        self.contacts().count() < self.0.len()
            && self.contacts().all(|contact| contact.tip.is_none())
    }

    /// Returns for how many seconds no endpoint has had a new block.
    pub(super) fn silence(&self, now: UnixTime) -> Option<f64> {
        Some(now.since(self.0.iter().map(|endpoint| endpoint.heard).max()?).as_secs_f64())
    }

    /// Returns that silence, if it is too long.
    pub(crate) fn lost_for(&self, now: UnixTime) -> Option<f64> {
        let is_lost = !self.are_starting() && !self.0.iter().any(|endpoint| endpoint.is_live(now));
        self.silence(now).filter(|_| is_lost)
    }

    /// Returns the tips of the endpoints that are live, or of all if none is.
    pub(crate) fn tips(&self, now: UnixTime) -> Vec<BlockId> {
        let has_live = self.0.iter().any(|endpoint| endpoint.is_live(now));
        let chosen = self.0.iter().filter(|endpoint| !has_live || endpoint.is_live(now));
        chosen.filter_map(|endpoint| endpoint.tip).collect()
    }
}
