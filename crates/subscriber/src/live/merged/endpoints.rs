//! What each Rootstock endpoint last said, and whether any of them is keeping the node current.

use std::time::Duration;

use hashbeat_verifier::{BlockId, UnixTime};
use serde::Serialize;
use utoipa::ToSchema;

use crate::verdict::Gap;

/// Rootstock has a block about every 30 s. An endpoint with no new work for this long has stalled.
const STALLED_AFTER: Duration = Duration::from_secs(300);
/// The same limit for an endpoint whose calls fail.
const FAILED_AFTER: Duration = Duration::from_secs(60);
/// How long the other endpoints are waited for at the start, once a live one has answered.
const HEAD_START: Duration = Duration::from_secs(5);

/// Each endpoint's tip, and when it came in milliseconds since 1970.
pub(crate) type RootstockTips = Vec<(Option<BlockId>, u64)>;

// The outcome of a turn at one endpoint. The API shows it, so it has neither the rest of the URL,
// which may be a secret, nor the endpoint's own words.
#[derive(Debug, Clone, Default, Serialize, ToSchema)]
#[schema(as = RootstockEndpoint)]
pub(crate) struct Contact {
    /// Its scheme, host and port.
    pub(crate) origin: String,
    /// Its best block, once that has been verified.
    #[serde(skip)]
    pub(crate) tip: Option<BlockId>,
    /// Why its last turn failed.
    pub(crate) problem: Option<String>,
    pub(crate) lacks_uncle_calls: bool,
    /// Whether the turn brought work that was missing, and ended with more to fetch.
    #[serde(skip)]
    pub(crate) is_filling_gap: bool,
    /// Since the start.
    pub(crate) calls: u64,
}

/// What has not been read of one endpoint's chain. See [`Reception`](crate::verdict::Reception).
#[derive(Debug, Clone, Default)]
pub(crate) struct Missing {
    pub(super) gaps: Vec<Gap>,
    pub(super) unavailable: Vec<Gap>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Endpoint {
    /// Its latest turn, and when its first one ended.
    contact: Option<(Contact, UnixTime)>,
    pub(super) tip: Option<BlockId>,
    /// When the newest work on its chain was found.
    heard: UnixTime,
    /// What is missing below its tip.
    pub(super) missing: Missing,
}

impl Endpoint {
    fn is_live(&self, now: UnixTime) -> bool {
        let is_failing = self.contact.as_ref().is_none_or(|(contact, _)| contact.problem.is_some());
        now.since(self.heard) < if is_failing { FAILED_AFTER } else { STALLED_AFTER }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Endpoints(pub(super) Vec<Endpoint>);

impl Endpoints {
    /// Takes up what [`Endpoints::to_saved`] gave.
    pub(crate) fn new(count: usize, saved: &[(Option<BlockId>, u64)]) -> Self {
        let resume = |index: usize| {
            let (tip, heard) = saved.get(index).copied().unwrap_or_default();
            Endpoint { tip, heard: UnixTime::from_millis(heard), ..Endpoint::default() }
        };
        Self((0..count).map(resume).collect())
    }

    pub(crate) fn to_saved(&self) -> RootstockTips {
        self.0.iter().map(|endpoint| (endpoint.tip, endpoint.heard.to_millis())).collect()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn contacts(&self) -> impl Iterator<Item = &Contact> {
        self.0.iter().filter_map(|endpoint| Some(&endpoint.contact.as_ref()?.0))
    }

    /// Takes the outcome of a turn, and when the newest work below its tip was found.
    pub(super) fn note(&mut self, index: usize, contact: Contact, heard: UnixTime, now: UnixTime) {
        let endpoint = &mut self.0[index];
        endpoint.tip = contact.tip.or(endpoint.tip);
        endpoint.heard = endpoint.heard.max(heard).min(now);
        let first = endpoint.contact.take().map_or(now, |(_, first)| first);
        endpoint.contact = Some((contact, first));
    }

    /// Tells whether an endpoint that has not been tried yet is still waited for.
    pub(crate) fn are_starting(&self, now: UnixTime) -> bool {
        let leads = |endpoint: &Endpoint| {
            let first = endpoint.contact.as_ref().map(|(_, first)| *first);
            endpoint.is_live(now) && first.is_some_and(|first| now.since(first) >= HEAD_START)
        };
        self.contacts().count() < self.0.len() && !self.0.iter().any(leads)
    }

    /// Tells whether a gap is being filled with real work just now. There is only so much of that,
    /// so no endpoint can keep this up.
    pub(super) fn are_filling_gaps(&self) -> bool {
        let is_filling = |(contact, _): &(Contact, UnixTime)| contact.is_filling_gap;
        self.0
            .iter()
            .any(|it| !it.missing.gaps.is_empty() && it.contact.as_ref().is_some_and(is_filling))
    }

    /// Returns for how many seconds no endpoint has shown new work.
    pub(super) fn silence(&self, now: UnixTime) -> Option<f64> {
        Some(now.since(self.0.iter().map(|endpoint| endpoint.heard).max()?).as_secs_f64())
    }

    /// Returns that silence, if it is too long.
    pub(crate) fn lost_for(&self, now: UnixTime) -> Option<f64> {
        let is_lost = !self.are_starting(now) && !self.0.iter().any(|it| it.is_live(now));
        self.silence(now).filter(|_| is_lost)
    }

    /// Returns what is missing at the live endpoint that lacks least, since one whole chain is enough.
    /// If none is live, it is the last to have been.
    pub(super) fn missing(&self, now: UnixTime) -> Missing {
        if self.are_starting(now) {
            return Missing { gaps: vec![Gap::UNBOUNDED], ..Missing::default() };
        }
        let lacks = |Endpoint { missing, .. }: &Endpoint| {
            missing.gaps.iter().chain(&missing.unavailable).map(|gap| gap.shares).sum::<f64>()
        };
        let live = self.0.iter().filter(|endpoint| endpoint.is_live(now));
        let chosen = live.min_by(|a, b| lacks(a).total_cmp(&lacks(b)));
        let chosen = chosen.or_else(|| self.0.iter().max_by_key(|it| (it.heard, it.tip.is_some())));
        chosen.map(|endpoint| endpoint.missing.clone()).unwrap_or_default()
    }
}
