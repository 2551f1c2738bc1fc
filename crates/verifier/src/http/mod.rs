//! The HTTP that the agent, relay and subscriber share: a bounded, guarded server, and a client.

mod access;
mod caller;
mod client;
mod metrics;
mod server;

pub use access::for_own_user;
pub use client::{Endpoint, cause_of, is_outage};
pub use metrics::metrics_response;
pub use server::{BindError, Server};
