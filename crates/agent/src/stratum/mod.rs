//! The Stratum V1 relay.
//!
//! ```text
//! relay --accepts--> handshake --> connection --copies lines to--> session --> recorder
//!                                      |
//!                                 reservation (in committed mode)
//! ```

mod connection;
mod handshake;
mod job;
pub(crate) mod lines;
mod message;
pub(crate) mod proxy_header;
mod relay;
pub(crate) mod reservation;
mod session;

pub(crate) use relay::Relay;
pub use session::{LineError, Notice, Rebuilt, Session};
