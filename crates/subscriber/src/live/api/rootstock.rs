//! What the routes say about Rootstock.

use std::collections::BTreeMap;

use serde::Serialize;
use utoipa::ToSchema;

use crate::Policy;
use crate::evidence::MergedRate;
use crate::live::merged::Contact;
use crate::live::reports::View;

#[derive(Serialize, ToSchema)]
pub(super) struct Rootstock {
    /// Whether an endpoint gives new blocks.
    pub(super) hears: bool,
    /// Whether no block or uncle is missing that bears on a payment in the newest Bitcoin block.
    pub(super) whole: bool,
    /// The verified headers that are held, whatever Bitcoin block they build on.
    headers: u64,
    /// The hashes that they prove.
    work: f64,
    /// How many of them are `counted`, and how many are not for each reason.
    pub(super) shares: BTreeMap<&'static str, u64>,
    /// How many answers were refused for each reason, since the start.
    pub(super) refused: BTreeMap<&'static str, u64>,
    /// What the shares that count prove over the configured window.
    pub(super) rate: Option<MergedRate>,
    /// Those that have been tried.
    pub(super) endpoints: Vec<Contact>,
}

impl Rootstock {
    /// Gives `None` if no endpoint is configured.
    pub(super) fn of(view: View<'_>, window: usize, policy: &Policy) -> Option<Self> {
        let (merged, now) = (view.merged, view.now.wall);
        if merged.endpoints.is_empty() {
            return None;
        }
        let rates = view.reports.evidence.merged_rates(usize::MAX, window, &policy.estimator);
        let held = merged.held();
        Some(Self {
            hears: merged.endpoints.lost_for(now).is_none() && !merged.endpoints.are_starting(now),
            whole: !view.lacks_merged_shares(policy),
            headers: held.headers,
            work: held.work,
            shares: merged.standings(),
            refused: merged.refusals.clone(),
            rate: rates.ok().map(|(all, _)| all),
            endpoints: merged.endpoints.contacts().cloned().collect(),
        })
    }
}
