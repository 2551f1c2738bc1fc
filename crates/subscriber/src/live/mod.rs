//! The live node: it follows Bitcoin and gossip, and answers for watched payments.
//!
//! An import goes down this list, never up, and folders on one line do not import each other.
//!
//! ```text
//! subscriber, workers          start, stop and watch over the threads
//! api/   notify/   sync/       the edges, which talk to the outside
//! engine/                      owns the state, and is the only code that locks it
//! store/   backend/            SQLite, and the chain sources
//! invoices/                    rules: no clock, no disk
//! payments/   alerts/          rules
//! reports/                     rules
//! merged/                      rules
//! chain/                       rules
//! config, error, event, ...    plain data
//! ```

mod alerts;
mod api;
mod backend;
mod chain;
mod clock;
mod config;
mod engine;
mod error;
mod event;
mod fake_chain;
mod invoice;
mod invoices;
mod merged;
mod notify;
mod payment;
mod payments;
mod peer_config;
mod progress;
mod reports;
mod signature;
mod store;
mod subscriber;
mod sync;
#[cfg(test)]
mod whole_node;
mod workers;

#[cfg(feature = "fuzzing")]
pub use self::backend::p2p::fuzzing::bitcoin_peers as fuzz_bitcoin_peers;
pub use self::backend::rpc::Rpc;
pub use self::config::{BtcPay, ChainSourceConfig, Config, RpcConfig, Webhook};
pub use self::error::{RpcError, StoreError, WatchError};
pub use self::fake_chain::FakeChain;
pub use self::invoice::{Invoice, InvoiceOutput, InvoiceState};
pub use self::payment::{Payment, PaymentState};
pub use self::payments::Order;
pub use self::peer_config::BitcoinPeers;
pub use self::subscriber::{StartError, Subscriber, delay_writes, merged_rates};
