//! What an attacker can do.

use hashbeat_verifier::UnknownNameError;
use strum::{Display, EnumString, VariantArray};

use crate::Probability;

/// How many keys [`Strategy::SplitKeys`] has.
pub(super) const SPLIT_KEYS: usize = 4;

/// What the attacker does from the payment's parent block on. Work that it takes off the
/// public chain goes to a secret branch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Display, EnumString, VariantArray)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[strum(parse_err_ty = UnknownNameError, parse_err_fn = UnknownNameError::among::<Self>)]
pub enum Strategy {
    /// Takes all its hash power away.
    Leave,
    /// Stops for the rest of an interval once it has a hash under its usual mean.
    StopEarly,
    /// Mines in public until its evidence is ahead of its true rate, and leaves while it is.
    LuckyRun,
    /// Works half of the time, and reports its lowest unused hash on the parent.
    MineAhead,
    /// Works every other interval, and reports its second-lowest hash for the idle one.
    SecondLowest,
    /// Works 48% of the time, and hands its four lowest hashes to four listed keys.
    SplitKeys,
    /// Leaves, and signs the largest honest pool's headers as its own, ahead of that pool.
    ClaimHeaders,
    /// Hides some of its shares in the pre-window, so as to be missed less, and then leaves.
    HideShares,
    /// Hides some of its shares for the week that the consistency check covers, and then leaves.
    HideSharesLong,
    /// Reports shares on the parent until it finds a conflicting block, hides that, and leaves.
    HideBlocks,
    /// Works half of the time, and claims long intervals for lucky hashes and short ones for
    /// the rest.
    LieIntervals,
    /// Leaves, and signs every public block under one fresh key, before and after the payment.
    #[strum(serialize = "re-sign")]
    Resign,
    /// Leaves, and gives every public block and some public shares a fresh key each.
    DecoyKeys,
    /// Leaves, having stamped its blocks falsely. Every block after the payment is too.
    FalseStamps,
    /// Leaves, and holds the payment's parent and the blocks after it back for 50 minutes.
    DelayedParent,
    /// Leaves, and cuts the merchant off from gossip.
    EclipseGossip,
    /// Cuts the merchant off from gossip and the honest chain, and confirms the payment itself.
    EclipseChain,
}

/// An attacker.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Attack {
    /// What it does.
    pub strategy: Strategy,
    /// Its share of the hash power, below 1.
    pub power: Probability,
    /// The part of its shares that it hides, under the strategies that hide shares.
    pub hidden: Probability,
    /// How many seconds before the payment's parent the eclipses cut the merchant off.
    pub cut_before: f64,
}
