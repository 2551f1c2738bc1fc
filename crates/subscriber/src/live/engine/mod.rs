//! The owner of the node's state, and the only code that locks it.
//!
//! There are two locks. The state's guards memory only, and nothing waits for a disk or a socket
//! under it. The writer's guards SQLite, and is always taken first.

mod btcpay;
mod core;
mod deliveries;
mod event_sinks;
mod gossip;
mod invoices;
mod released;
mod rootstock;
mod scanning;
mod signals;
mod state;
mod tip_refresh;
mod watches;
mod writer;

pub(crate) use self::core::Engine;
pub(crate) use self::invoices::InvoiceError;
pub(crate) use self::released::Released;
pub(crate) use self::state::State;
