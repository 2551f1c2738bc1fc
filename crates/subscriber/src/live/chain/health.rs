//! Whether the chain can be trusted to be current. While it cannot, no payment is released.

use std::time::{Duration, Instant};

use hashbeat_verifier::UnixTime;

use crate::live::error::RpcError;

/// The node answers at least every 4 s, so this long without an answer means that it hangs.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);
/// A tip is stale after this many blocks' time. Bitcoin takes so long about once in three years.
const STALE_TIP_BLOCKS: u32 = 12;
const CLOCK_ERROR: Duration = Duration::from_secs(600);
const FUTURE_STAMP: Duration = Duration::from_secs(2 * 3600);

/// Why verdicts are unknown.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("the chain has not been read from the Bitcoin node yet")]
    Starting,
    #[error("the reports that were missed are still being fetched")]
    CatchingUp,
    #[error("the Rootstock blocks that were missed are still being fetched")]
    ReadingRootstock,
    #[error("the blocks are still being searched for it")]
    Searching,
    #[error(transparent)]
    Rpc(#[from] RpcError),
    #[error("{}", RpcError::Silent)]
    Silent,
    #[error("the Bitcoin node is in its initial sync, at block {blocks} of {headers}")]
    Syncing { blocks: u64, headers: u64 },
    #[error("the Bitcoin node is behind: it has headers for {0} more blocks")]
    Behind(u64),
    /// Why the peers of a subscriber with no node cannot be believed. It names no address.
    #[error("{0}")]
    Peers(String),
    #[error("the Bitcoin node has no peers")]
    Isolated,
    #[error(
        "the newest block is {0} minutes old: the Bitcoin node may be cut off, or this machine's \
         clock ahead"
    )]
    StaleTip(u64),
    #[error("this machine's clock seems to be wrong by {0} minutes")]
    Clock(u64),
    #[error("{0}")]
    WorkerEnded(String),
}

impl Problem {
    /// Returns the problem as anybody may read it, without the paths and addresses of an RPC error.
    pub(crate) fn in_public(&self) -> String {
        match self {
            Self::Rpc(RpcError::Busy | RpcError::Silent | RpcError::Gateway(_)) => self.to_string(),
            Self::Rpc(_) => "the Bitcoin node cannot be used; the log says why".into(),
            Self::WorkerEnded(_) => "a part of Hashbeat has stopped; the log says why".into(),
            _ => self.to_string(),
        }
    }
}

/// The follower's latest word on the chain source.
#[derive(Debug, Clone)]
pub(crate) struct BackendHealth {
    pub(crate) result: Result<(), Problem>,
    /// When it was given.
    pub(crate) at: Option<Instant>,
    /// Whether its clock agrees with ours, and with its peers'.
    pub(crate) confirms_clock: bool,
}

impl BackendHealth {
    pub(crate) fn check(&self, now: Instant) -> Result<(), Problem> {
        self.result.clone()?;
        if self.at.is_some_and(|at| now.duration_since(at) > LONGEST_SILENCE) {
            Err(Problem::Silent)
        } else {
            Ok(())
        }
    }
}

/// Checks the clock against the timestamps of the last three blocks, and the tip's arrival.
///
/// Miners may stamp blocks two hours ahead, so that is no fault of a clock that `is_confirmed`.
pub(crate) fn check_time(
    mut timestamps: Vec<UnixTime>,
    arrival: Option<UnixTime>,
    is_confirmed: bool,
    spacing: Duration,
    now: UnixTime,
) -> Result<(), Problem> {
    timestamps.sort_unstable();
    let (Some(median), Some(newest)) =
        (timestamps.get(timestamps.len().saturating_sub(1) / 2), timestamps.last())
    else {
        return Err(Problem::Starting);
    };
    let minutes = |duration: Duration| duration.as_secs().div_ceil(60);
    let set_back = arrival.map_or(Duration::ZERO, |arrival| arrival.since(now));
    let allowed = if is_confirmed { CLOCK_ERROR + FUTURE_STAMP } else { CLOCK_ERROR };
    if median.since(now) > allowed || set_back > Duration::from_secs(60) {
        return Err(Problem::Clock(minutes(median.since(now).max(set_back))));
    }
    if now.since(*newest) > STALE_TIP_BLOCKS * spacing {
        Err(Problem::StaleTip(minutes(now.since(*newest))))
    } else {
        Ok(())
    }
}

/// Tells whether a block with this timestamp may have come just `now`, by the consensus rules and
/// by what makes a tip stale.
pub(crate) fn is_near(timestamp: UnixTime, spacing: Duration, now: UnixTime) -> bool {
    timestamp.since(now) <= CLOCK_ERROR + FUTURE_STAMP
        && now.since(timestamp) <= STALE_TIP_BLOCKS * spacing
}

/// Tells whether another machine's clock agrees with ours.
pub(crate) fn agrees(theirs: UnixTime, ours: UnixTime) -> bool {
    theirs.since(ours).max(ours.since(theirs)) <= CLOCK_ERROR
}

/// Checks the difference between the node's clock and its peers'.
pub(crate) fn check_offset(seconds: i64) -> Result<(), Problem> {
    if seconds.unsigned_abs() > CLOCK_ERROR.as_secs() {
        Err(Problem::Clock(seconds.unsigned_abs() / 60))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(minutes: u64) -> UnixTime {
        UnixTime::from_secs(60 * minutes)
    }

    #[test]
    fn a_wrong_clock_or_an_old_tip_is_a_problem_and_one_odd_timestamp_is_not() {
        let check_time = |stamps, arrival, is_confirmed, now| {
            check_time(stamps, arrival, is_confirmed, Duration::from_secs(600), now)
        };
        let usual = || vec![at(980), at(990), at(1000)];
        assert_eq!(check_time(usual(), Some(at(1000)), false, at(1005)), Ok(()));
        assert_eq!(check_time(vec![at(980), at(990), at(1100)], None, false, at(1005)), Ok(()));
        assert_eq!(check_time(usual(), None, false, at(1121)), Err(Problem::StaleTip(121)));
        assert_eq!(check_time(usual(), None, false, at(960)), Err(Problem::Clock(30)));
        assert_eq!(check_time(usual(), Some(at(1000)), false, at(995)), Err(Problem::Clock(5)));
        assert_eq!(check_time(usual(), None, true, at(960)), Ok(()));
        assert_eq!(check_time(usual(), None, true, at(850)), Err(Problem::Clock(140)));
        assert_eq!(check_offset(-1200), Err(Problem::Clock(20)));
    }

    #[test]
    fn a_node_that_hangs_is_a_problem() {
        let at = Instant::now();
        let report = BackendHealth { result: Ok(()), at: Some(at), confirms_clock: false };
        assert_eq!(report.check(at + Duration::from_secs(1)), Ok(()));
        assert_eq!(report.check(at + Duration::from_secs(11)), Err(Problem::Silent));
    }
}
