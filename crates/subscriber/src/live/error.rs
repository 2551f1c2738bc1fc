//! The errors of a live node, and the limits that they name.

use std::path::PathBuf;

/// How many migrations a store has had.
pub(crate) const STORE_VERSION: usize = 4;
pub(crate) const MAX_OPEN_ORDERS: usize = 150_000;
pub(crate) const MAX_LABELS: usize = 64;

/// Why the store cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// SQLite failed, as when the disk is full.
    #[error("the store failed: {0}")]
    Database(String),
    /// A later release has migrated it.
    #[error(
        "the store has version {0}, and this release reads up to {STORE_VERSION}; upgrade Hashbeat"
    )]
    TooNew(i64),
    /// It holds another network's data.
    #[error("the store belongs to network {0:?}; use another --data-dir")]
    OtherNetwork(String),
}

/// Why an order was not taken. Nothing was acknowledged, so it is safe to try again.
#[derive(Debug, thiserror::Error)]
pub enum OrderError {
    /// There are too many.
    #[error(
        "there are {MAX_OPEN_ORDERS} open orders already; cancel some, and give invoices an expiry"
    )]
    TooMany,
    /// The payment has too many.
    #[error("that payment is watched under {MAX_LABELS} labels already")]
    TooManyLabels,
    /// It repeats an invoice, but for one term.
    #[error(
        "{id} was made for this order with another {term}; repeat that, cancel it, or give a new label"
    )]
    OtherTerms {
        /// The invoice.
        id: String,
        /// The field that differs.
        term: &'static str,
    },
    /// Another `wait` has taken its invoice over.
    #[error("another wait has taken this invoice over")]
    OtherWaiter,
    /// The chain's height is not known, for this cause.
    #[error("earlier payments cannot be told from its own just now: {0}")]
    NoHeight(String),
    /// It could not be made durable.
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Why a call to the node failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum RpcError {
    /// The address is not one.
    #[error("--rpc-url must be a URL such as http://127.0.0.1:8332")]
    Url,
    /// Nothing answers.
    #[error("the Bitcoin node at {0} does not answer ({1}); check that it runs, and --rpc-url")]
    Unreachable(String, String),
    /// It takes the request, and gives no answer in time.
    #[error("the Bitcoin node has stopped answering")]
    Silent,
    /// There is no cookie, as while the node is stopped.
    #[error("there is no file {0:?}: the Bitcoin node is stopped, or --rpc-cookie is wrong")]
    NoCookie(PathBuf),
    /// The credentials cannot be read.
    #[error("cannot read {0:?}: {1}")]
    Credentials(PathBuf, String),
    /// The node turned the credentials down.
    #[error(
        "the Bitcoin node refused the credentials in {0:?}; give this node's cookie, or a file \
         with user:password"
    )]
    Unauthorized(PathBuf),
    /// The node does not allow a method.
    #[error(
        "the Bitcoin node does not allow `{0}`: add it to rpcwhitelist, or this machine to rpcallowip"
    )]
    Forbidden(&'static str),
    /// The node is starting, or its work queue is full.
    #[error("the Bitcoin node is warming up or busy")]
    Busy,
    /// A proxy in front of the node answers for it, with this HTTP status.
    #[error("the Bitcoin node is down or out of reach: a proxy answers for it with status {0}")]
    Gateway(u16),
    /// The URL leads elsewhere.
    #[error("--rpc-url is redirected, which Hashbeat does not follow; give the final URL")]
    Redirected,
    /// The node answered with an error.
    #[error("the Bitcoin node answered `{method}` with error {code}: {message}")]
    Refused {
        /// The call.
        method: &'static str,
        /// Core's error code.
        code: i64,
        /// Core's words.
        message: String,
    },
    /// The answer is not Core's.
    #[error("the answer to `{0}` is not Bitcoin Core's; check the port in --rpc-url")]
    Garbled(&'static str),
    /// The node is on another network.
    #[error("the Bitcoin node is on {found:?}, not {expected}; check --network and --rpc-url")]
    WrongNetwork {
        /// Core's name for its network.
        found: String,
        /// The network that was asked for.
        expected: &'static str,
    },
}

impl RpcError {
    /// Tells a node that may only need time from one that is unsuitable.
    pub(crate) fn may_pass(&self) -> bool {
        matches!(
            self,
            Self::Unreachable(..)
                | Self::Silent
                | Self::NoCookie(_)
                | Self::Busy
                | Self::Gateway(_)
        )
    }
}
