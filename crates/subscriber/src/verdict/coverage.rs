//! How much of the chain's whole hash power is seen, which `--require-seen` sets a floor to.

use crate::channel::{Channel, PerChannel};
use crate::risk::{Baseline, Totals, Windows};
use crate::window::Window;
use crate::{Method, estimate};

/// The shares of the newest rounds must show it too, so that a fall is not averaged away.
const LATEST_ROUNDS: usize = 12;
/// Shares are fetched for only so many rounds of a deep payment's post-window.
const MOST_ROUNDS: usize = 100;
/// The count before the payment is taken this many standard deviations high. It need only show
/// that a loss could have been noticed.
const BEFORE_DEVIATIONS: f64 = 2.0;

/// Shares of the whole hash power.
#[derive(Debug, Clone, Copy)]
pub(super) struct Coverage {
    /// What each channel shows to be building on the payment.
    pub(super) now: PerChannel<f64>,
    /// What the better channel showed before the payment.
    pub(super) before: f64,
}

impl Coverage {
    /// The post-window may be any of `posts`, and the lowest counts. The channels that the policy
    /// goes `without` show nothing.
    pub(super) fn new(
        windows: &Windows,
        baseline: &Baseline,
        posts: &[Window],
        without: PerChannel<bool>,
    ) -> Self {
        let (timeline, parent, post) = (&windows.timeline, windows.parent(), &posts[0]);
        let whole = baseline.whole_rate.max(post.heaviest_work / baseline.pre.spacing);
        let share = |rate: f64| (rate / whole).min(1.0);
        if baseline.estimator.method != Method::Work {
            let rates =
                posts.iter().map(|it| estimate::reported_rate(it, &baseline.estimator).value);
            let now = PerChannel([share(rates.fold(f64::INFINITY, f64::min)), 0.0]);
            return Self { now, before: share(baseline.paces[Channel::Reports].rate) };
        }
        let (totals, last) = (windows.totals(), timeline.last());
        let is_whole = last - parent <= MOST_ROUNDS;
        let now = |channel: Channel| {
            let overall = posts
                .iter()
                .filter(|_| is_whole)
                .map(|post| Totals::of(post).shares(channel).work / post.covered_seconds(channel));
            // A share on the payment's parent may be for a rival. So it counts only until there has
            // been time for shares on the payment's own block to come.
            let since = |rounds: usize| {
                let mark = timeline.0.get(last.saturating_sub(rounds).max(parent + 1))?;
                let seconds = post.end() - mark.timing.earliest() - post.in_flight[channel];
                let work = totals.since(mark.totals).shares(channel).work;
                (seconds >= baseline.block_seconds() / 2.0 || !is_whole).then_some(work / seconds)
            };
            let rates = overall.chain([LATEST_ROUNDS, MOST_ROUNDS].into_iter().filter_map(since));
            share(rates.fold(f64::INFINITY, f64::min).max(0.0))
        };
        let before = |channel| share(timeline.pace(channel, 0, parent, BEFORE_DEVIATIONS));
        let in_force = |shown: &dyn Fn(Channel) -> f64| {
            PerChannel::from_fn(|channel| if without[channel] { 0.0 } else { shown(channel) })
        };
        Self { now: in_force(&now), before: in_force(&before).largest() }
    }
}
