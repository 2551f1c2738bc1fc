//! The merchant's watched payments, and when each changes its state. These rules store nothing.

mod book;
pub(crate) mod btcpay;
mod exposure;
mod grant;
mod judge;
mod order;
mod review;
mod watch;

pub(crate) use self::book::{Release, ReleaseCheck, Watches};
pub(crate) use self::exposure::Exposure;
pub(crate) use self::grant::ReleaseRecord;
pub(crate) use self::judge::{Judge, Limits};
pub use self::order::Order;
pub(crate) use self::order::{AskedLimit, MAX_LABEL_CHARS, stricter};
pub(crate) use self::review::{Setup, Transition, unknown};
pub(crate) use self::watch::Watch;
