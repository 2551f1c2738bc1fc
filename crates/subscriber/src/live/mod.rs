//! The live node: it follows Bitcoin Core and gossip, and answers for watched payments.
//!
//! ```text
//! Bitcoin Core --> follower --+                     +--> api, dashboard
//!                             +--> book --> payments +
//! gossip, feeds --> gate -----+      |              +--> webhooks, btcpay
//!                                  store
//! ```

mod alerts;
mod api;
mod book;
mod btcpay;
mod config;
mod deliveries;
mod events;
mod follower;
mod health;
mod look_up;
mod orders;
mod payments;
pub(crate) mod rpc;
mod shared;
mod sources;
mod state;
mod store;
mod subscriber;
mod survey;
mod tree;
mod tx_index;
mod unsaved;
mod watch;
mod webhooks;
mod workers;

pub use self::config::{BtcPay, Config, RpcConfig, Webhook};
pub use self::orders::{Order, WatchError};
pub use self::rpc::RpcError;
pub use self::store::StoreError;
pub use self::subscriber::{NewBlock, StartError, Subscriber};
pub use self::watch::{Payment, PaymentState};
