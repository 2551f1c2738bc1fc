//! Why a payment is released or held.

use super::recent_loss::Loss;
use crate::channel::Channel;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Cause {
    /// It is released.
    Safe,

    // The risk is within the limit, and yet:
    /// Hash power has just left, or may have.
    RecentLoss(Loss),
    /// Less builds on it than `--require-seen` asks.
    SeenTooLittle,
    /// Less than that was seen before it, and blocks do not yet prove the work.
    SeenTooLittleBefore,

    // The risk is above the limit, because:
    /// A channel was read in part.
    Gap(Channel),
    /// A share of the hash power is gone from a channel, which may be cut off.
    Loss { channel: Channel, share: f64, is_cut_off: bool },
    /// A branch without the payment is in the race.
    Rival,
    /// Some confirmations are minimum-difficulty blocks.
    EasyBlocks,
    /// The blocks are too slow for the usual hash power.
    SlowBlocks,
    /// The work on it is too slow to rule out that the attacker alone does it.
    SlowPace,
    /// It only needs more confirmations.
    Shallow,
}
