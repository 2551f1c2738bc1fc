//! Whether a confirmed payment is safe, and whether its release stands. These rules store nothing.

mod budget;
mod by_cost;
mod exposure;
mod grant;
mod judge;
mod limit;

pub(crate) use self::budget::{Budget, Claim, Stake};
pub(crate) use self::grant::ReleaseRecord;
pub(crate) use self::judge::{Decision, Judge, Limits, Stakes};
pub(crate) use self::limit::{AskedLimit, stricter};
