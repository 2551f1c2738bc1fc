//! The HTTP that the agent, relay and subscriber share: a bounded, guarded server, and a client.

mod access;
mod client;
mod server;

pub use client::{Endpoint, cause_of};
pub use server::{BindError, Server};

/// The content type of a `/metrics` route.
pub const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
