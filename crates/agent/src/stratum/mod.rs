//! Stratum V1: the relay, and the [`Session`] with which it rebuilds shares.
//!
//! A pool that has a proxy of its own can run a `Session` there, and pass what it rebuilds to
//! [`Agent::submit`](crate::Agent::submit).

mod connection;
mod job;
pub(crate) mod lines;
mod message;
pub(crate) mod proxy_header;
mod relay;
pub(crate) mod reservation;
mod session;

pub(crate) use relay::Relay;
pub use session::{LineError, Notice, Rebuilt, Session};
