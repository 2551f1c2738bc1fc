//! One round of mining, and how a block is timed.

use std::borrow::Cow;

use hashbeat_verifier::UnixTime;

use crate::window::{Found, Merged, Tally};

/// A block that arrives longer than this after its timestamp was held up on its way.
const LATEST_ARRIVAL: f64 = 300.0;
/// An honest timestamp is as old as the pool's job, which is renewed about this often.
pub(crate) const JOB_AGE: f64 = 30.0;

/// What is known of when a block was found, in seconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Timing {
    /// Its miner's word, which costs nothing.
    pub(crate) timestamp: f64,
    /// When it reached this node, if that was seen. It was found no later.
    pub(crate) arrival: Option<f64>,
}

impl Timing {
    pub(crate) fn new(timestamp: UnixTime, arrival: Option<UnixTime>) -> Self {
        Self { timestamp: Self::seconds(timestamp), arrival: arrival.map(Self::seconds) }
    }

    /// Returns the timing of a block that is truly stamped, and arrives at once.
    pub(crate) fn prompt(seconds: f64) -> Self {
        Self { timestamp: seconds, arrival: Some(seconds) }
    }

    pub(crate) fn seconds(time: UnixTime) -> f64 {
        time.to_millis() as f64 / 1000.0
    }

    pub(crate) fn is_late(self) -> bool {
        self.arrival.is_some_and(|arrival| arrival - self.timestamp > LATEST_ARRIVAL)
    }

    /// Returns the likeliest time. A node that catches up must not make the chain look fast.
    pub(crate) fn likely(self) -> f64 {
        self.arrival.filter(|_| !self.is_late()).unwrap_or(self.timestamp)
    }

    /// Returns the time to start a post-window at. Holding the block back cannot make it later.
    pub(crate) fn earliest(self) -> f64 {
        self.arrival
            .filter(|arrival| *arrival <= self.timestamp + JOB_AGE)
            .unwrap_or(self.timestamp)
    }

    /// Returns the time to end a window at. A false timestamp cannot move one that was seen.
    pub(crate) fn latest(self) -> f64 {
        self.arrival.unwrap_or(self.timestamp)
    }
}

/// The mining on one block of the best chain, up to the next.
#[derive(Debug, Clone)]
pub(crate) struct Round<'a> {
    /// What the reports on the block add up to.
    pub(crate) reports: Cow<'a, [Tally]>,
    /// The merge-mined shares on the block.
    pub(crate) merged: Merged,
    /// The next block.
    pub(crate) block: Found,
    pub(crate) timing: Timing,
}
