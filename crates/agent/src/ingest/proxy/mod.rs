//! The Stratum V1 proxy, which stands between the miners and the pool.
//!
//! ```text
//! listener --> handshake --> worker --> connection --copies bytes to--> stratum --> recorder
//!                                        |       |
//!                                      flow    rewriting, extranonce (in committed mode)
//! ```

pub(crate) mod clients;
mod connection;
pub(crate) mod extranonce;
mod flow;
mod handshake;
mod issued;
mod listener;
mod orders;
pub(crate) mod proxy_header;
mod rewriting;
mod worker;

pub(crate) use listener::StratumProxy;
