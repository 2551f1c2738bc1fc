//! The merchant's payments, and when each changes its state. These rules store nothing.

pub(crate) mod btcpay;
mod order;
mod review;
mod watch;

pub use self::order::Order;
pub(crate) use self::order::{MAX_LABEL_CHARS, stricter};
pub(crate) use self::review::{Payments, Release, ReleaseCheck, Transition};
pub(crate) use self::watch::Watch;
