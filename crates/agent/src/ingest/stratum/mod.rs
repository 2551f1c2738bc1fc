//! Reading Stratum V1: bytes in, shares out, with no socket.

mod job;
pub(crate) mod lines;
pub(super) mod message;
mod session;

pub use session::{LineError, Notice, Rebuilt, Session};
