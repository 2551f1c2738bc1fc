//! The Stratum V1 proxy, which stands between the miners and the pool.
//!
//! ```text
//! listener --accepts--> handshake --> connection --copies lines to--> session --> recorder
//!                                         |
//!                                    extranonce (in committed mode)
//! ```

mod connection;
pub(crate) mod extranonce;
mod handshake;
mod listener;
pub(crate) mod proxy_header;

pub(crate) use listener::StratumProxy;
