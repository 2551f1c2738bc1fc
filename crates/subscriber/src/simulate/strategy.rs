//! What an attacker can do.

use crate::Probability;
use crate::choices::choices;

/// How many keys [`Strategy::SplitKeys`] has.
pub(super) const SPLIT_KEYS: usize = 4;

choices! {
    /// What the attacker does from the payment's parent block on. Work that it takes off the
    /// public chain goes to a secret branch.
    Strategy, "strategy" {
        /// Takes all its hash power away.
        Leave = "leave",
        /// Stops for the rest of an interval once it has a hash under its usual mean.
        StopEarly = "stop-early",
        /// Mines in public until its evidence is ahead of its true rate, and leaves while it is.
        LuckyRun = "lucky-run",
        /// Works half of the time, and reports its lowest unused hash on the parent.
        MineAhead = "mine-ahead",
        /// Works every other interval, and reports its second-lowest hash for the idle one.
        SecondLowest = "second-lowest",
        /// Works 48% of the time, and hands its four lowest hashes to four listed keys.
        SplitKeys = "split-keys",
        /// Leaves, and signs the largest honest pool's headers as its own, ahead of that pool.
        ClaimHeaders = "claim-headers",
        /// Hides some of its shares in the pre-window, so as to be missed less, and then leaves.
        HideShares = "hide-shares",
        /// The same, throughout the week that the consistency check covers.
        HideSharesLong = "hide-shares-long",
        /// Reports shares on the parent until it finds a conflicting block, hides that, and leaves.
        HideBlocks = "hide-blocks",
        /// Works half of the time, and claims long intervals for lucky hashes and short ones for
        /// the rest.
        LieIntervals = "lie-intervals",
        /// Leaves, and signs every public block under one fresh key, before and after the payment.
        Resign = "re-sign",
        /// Leaves, and gives every public block and some public shares a fresh key each.
        DecoyKeys = "decoy-keys",
        /// Leaves, having stamped its blocks falsely. Every block after the payment is too.
        FalseStamps = "false-stamps",
        /// Leaves, and holds the payment's parent and the blocks after it back for 50 minutes.
        DelayedParent = "delayed-parent",
        /// Leaves, and cuts the merchant off from gossip.
        EclipseGossip = "eclipse-gossip",
        /// Cuts the merchant off from gossip and the honest chain, and confirms the payment itself.
        EclipseChain = "eclipse-chain",
    }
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
    /// How many seconds before the payment's parent the eclipses cut gossip off.
    pub cut_before: f64,
}
