//! The Stratum V1 proxy, which stands between the miners and the pool.
//!
//! ```text
//! listener --accepts--> handshake --> connection --copies bytes to--> worker --> recorder
//!                                         |
//!                              rewriting, extranonce (in committed mode)
//! ```

pub(crate) mod clients;
mod connection;
pub(crate) mod extranonce;
mod handshake;
mod issued;
mod listener;
pub(crate) mod proxy_header;
mod rewriting;
mod worker;

pub(crate) use listener::StratumProxy;
