//! The cost test on one block: how much can be released from it on, and what suspends that.

use std::sync::Arc;

use super::fresh_loss::{first_fresh, fresh_loss};
use super::observations::Observations;
use super::recent_loss::NOTABLE_LOSS;
use crate::channel::{Channel, PerChannel};
use crate::risk::{Forks, JOB_AGE, Timing, Windows};
use crate::{Probability, SafeValues};

/// How long a new tip may still lose a race, which about one block in 700 does. On a fast private
/// chain it is a tenth of a block's time.
pub(crate) const RACE_SECONDS: f64 = 30.0;

/// Why the cost test does not apply. It assumes an attacker who wants a profit, on an ordinary day.
#[derive(Debug, Clone, Copy, PartialEq, derive_more::Display)]
pub(crate) enum Suspension {
    #[display("an attacker of the assumed size gains by selfish mining alone")]
    SelfishMiningPays,
    #[display("shares do not show the hash power that --require-seen asks for")]
    SeenTooLittle,
    #[display("a listed pool's shares prove work on a hidden block, which this node has not seen")]
    HiddenBlock,
    #[display("the last {} blocks had {_0} forks, a sign of selfish mining", Forks::WINDOW)]
    Forks(usize),
    #[display("the last {} blocks had a reorganisation of {_0} blocks", Forks::WINDOW)]
    Reorganisation(u32),
    #[display(
        "the pools' reports are cut off or read only in part, which counts as a fresh loss of hash power"
    )]
    ReportsCutOff,
    #[display("Rootstock's shares are cut off, which counts as a fresh loss of hash power")]
    MergedCutOff,
    #[display("there is a fresh loss of at least {:.0}% of the hash power", 100.0 * _0)]
    FreshLoss(f64),
    /// It lasts so many seconds more.
    #[display("its block has only just arrived, and may still lose a race at the tip")]
    Race(f64),
}

impl Suspension {
    /// Returns what the evidence up to the time `end` shows, the most lasting first.
    pub(super) fn of(
        windows: &Windows,
        observations: &Observations,
        end: f64,
        without: PerChannel<bool>,
    ) -> Option<Self> {
        let Windows { baseline, timeline, forks, .. } = windows;
        let channels = &observations.channels;
        let fresh_since = timeline.0[first_fresh(windows)].timing.likely();
        let is_cut_off = |channel: Channel| {
            let is_notable = baseline.read_rate[channel] >= NOTABLE_LOSS * baseline.rate.value;
            let is_fresh = channels[channel].lost_for.is_some_and(|lost| end - lost >= fresh_since);
            // Reports that were read in part can lower the usual rate itself.
            let is_in_part = channel == Channel::Reports && !channels[channel].gaps.is_empty();
            !without[channel] && (is_in_part || (is_notable && is_fresh))
        };
        let race = || {
            let Timing { timestamp, arrival } = timeline.0[timeline.last()].timing;
            // A block that came while the node was away was found a little after its timestamp.
            let read_at = observations.has_tip_since.unwrap_or(f64::INFINITY);
            let age = observations.now? - arrival.unwrap_or(read_at.min(timestamp + 2.0 * JOB_AGE));
            let left = RACE_SECONDS.min(baseline.block_seconds() / 10.0) - age;
            (windows.post.length == 1 && left > 0.0).then_some(Self::Race(left))
        };
        let shown = [
            (observations.has_hidden_block, Self::HiddenBlock),
            (forks.are_many(), Self::Forks(forks.count)),
            (forks.is_one_deep(), Self::Reorganisation(forks.deepest)),
            (is_cut_off(Channel::Reports), Self::ReportsCutOff),
            (is_cut_off(Channel::Merged), Self::MergedCutOff),
        ];
        (shown.into_iter().find_map(|(holds, suspension)| holds.then_some(suspension)))
            .or_else(|| fresh_loss(windows, end, channels, without).map(Self::FreshLoss))
            .or_else(race)
    }
}

/// Amounts are in block rewards. The default is that of a policy with no cost test.
#[derive(Debug, Clone, Default)]
pub(crate) struct CostTest {
    pub(super) table: Option<Arc<SafeValues>>,
    pub(super) victims: f64,
    /// The real blocks that an attacker has to make up.
    pub(super) depth: u32,
    pub(crate) suspension: Option<Suspension>,
}

impl CostTest {
    /// Returns how much one merchant can release from the block on, were the test not suspended.
    pub(crate) fn safe_value(&self) -> Option<f64> {
        Some(self.table.as_ref()?.safe_value(self.depth) / self.victims)
    }

    /// Returns the attacker that it is against.
    pub(crate) fn attacker(&self) -> Option<Probability> {
        Some(Probability::saturating(self.table.as_ref()?.attacker))
    }

    /// Returns how many more blocks make an `amount` safe, if any do.
    pub(crate) fn blocks_to_cover(&self, amount: f64) -> Option<u32> {
        Some(self.table.as_ref()?.depth_for(amount * self.victims)?.saturating_sub(self.depth))
    }

    /// Tells whether it releases an order that is alone.
    pub(crate) fn releases(&self, amount: f64) -> bool {
        self.suspension.is_none() && self.blocks_to_cover(amount) == Some(0)
    }
}
