//! The owner of the node's state, and the only code that locks it.
//!
//! There are two locks. The state's guards memory only, and nothing waits for a disk or a socket
//! under it. The writer's guards SQLite, and is always taken first.

mod answers;
mod core;
mod deliveries;
mod event_sinks;
mod gossip;
mod orders;
mod rootstock;
mod scanning;
mod signals;
mod state;
mod tip_refresh;
mod writer;

pub(crate) use self::core::Engine;
pub(crate) use self::deliveries::ReleaseCheck;
pub(crate) use self::state::State;
pub(crate) use self::writer::Receipt;
