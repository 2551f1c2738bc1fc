//! The live node: it follows Bitcoin and gossip, and answers for watched payments.
//!
//! An import goes down this list, never up, and folders on one line do not import each other.
//!
//! ```text
//! subscriber, workers          start, stop and watch over the threads
//! api/   sync/                 the edges, which talk to the outside
//! btcpay/                      all that knows BTCPay Server
//! http/   notify/              what routes and delivery queues are made of
//! engine/                      owns the state, and is the only code that locks it
//! store/   backend/            SQLite, and the chain sources
//! orders/                      rules, with no clock and no disk: what each order needs
//! release/   transactions/   alerts/
//! reports/
//! merged/
//! chain/
//! config, error, event, ...    plain data
//! ```

mod alerts;
mod api;
mod backend;
mod btcpay;
mod chain;
mod clock;
mod config;
mod engine;
mod error;
mod event;
mod fake_chain;
mod http;
mod invoice;
mod merged;
mod notify;
mod orders;
mod payment;
mod peer_config;
mod progress;
mod release;
mod reports;
mod signature;
mod store;
mod subscriber;
mod sync;
#[cfg(test)]
mod tests;
mod transactions;
mod workers;

#[cfg(feature = "fuzzing")]
pub use self::backend::p2p::fuzzing::bitcoin_peers as fuzz_bitcoin_peers;
pub use self::backend::rpc::Rpc;
pub use self::btcpay::BtcPay;
pub use self::config::{ChainSourceConfig, Config, RpcConfig, Webhook};
pub use self::error::{OrderError, RpcError, StoreError};
pub use self::fake_chain::FakeChain;
pub use self::invoice::{Invoice, InvoiceOutput, InvoiceState};
pub use self::orders::WatchRequest;
pub use self::payment::{Payment, PaymentState, ReleasedBy};
pub use self::peer_config::BitcoinPeers;
pub use self::subscriber::{StartError, Subscriber, occupy_disk};
