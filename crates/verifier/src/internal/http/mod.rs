//! What the agent, relay and subscriber share of HTTP: a bounded server with its guard, and a client.

mod access;
mod client;
mod server;

pub use client::{Endpoint, cause_of};
pub use server::{BindError, Server};

/// The content type of a `/metrics` route.
pub const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
