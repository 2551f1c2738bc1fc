//! Delivering events to the merchant's own servers.

pub(crate) mod btcpay;
mod lanes;
pub(crate) mod queue;
pub(crate) mod webhook;
