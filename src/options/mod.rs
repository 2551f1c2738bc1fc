//! Options that several commands share, and what they resolve to.

mod files;
mod network;
mod policy;

use std::time::Duration;

pub(crate) use self::files::{BlockName, FileArgs, read_headers, read_pool_lists};
pub(crate) use self::network::{GossipArgs, RpcArgs, read_secret};
pub(crate) use self::policy::{EstimatorArgs, PolicyArgs, warn_if_loose};

pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let number = text.trim_end_matches('s').parse().ok();
    let duration = number.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("expected a number of seconds")
}
