//! Whether a confirmed payment is safe, and whether its release stands. These rules store nothing.

mod exposure;
mod grant;
mod judge;
mod limit;

pub(crate) use self::exposure::Stakes;
pub(crate) use self::grant::ReleaseRecord;
pub(crate) use self::judge::{Decision, Judge, Limits};
pub(crate) use self::limit::{AskedLimit, stricter};
