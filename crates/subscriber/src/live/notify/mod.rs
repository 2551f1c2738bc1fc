//! Delivering events to the merchant's own servers.

pub(crate) mod btcpay;
pub(crate) mod queue;
pub(crate) mod webhook;
