//! Delivering events to the merchant's own servers.

mod lanes;
pub(crate) mod queue;
pub(crate) mod webhook;
