//! Hashbeat status reports: their format, their checks, and the node that relays them.
//!
//! A [`Report`] is a mining pool's signed account of one interval: the header with its lowest
//! hash, and every header under the weak target. Checking one goes in stages:
//!
//! 1. [`SignedReport::check`] needs only the bytes.
//! 2. [`SignedReport::verify`] needs a [`ChainView`], and gives the [`VerifiedReport`] that
//!    estimators accept.
//! 3. A [`Ledger`] checks it against other reports.
//!
//! A [`Gate`] runs all three for a node that is open to strangers.
//!
//! An [`AuxHeader`] is a weak share that needs no report: a header of Rootstock, a chain that is
//! merge-mined with Bitcoin.
//!
//! ```
//! use std::time::Duration;
//!
//! use hashbeat_verifier::{
//!     Blame, BlockId, Interval, Link, Lowest, Network, Report, SecretKey, SignedReport, Stream,
//!     Target, UnixTime,
//! };
//!
//! let key = SecretKey::generate()?;
//! let stream = Stream { key: key.pool_key(), index: 0 };
//! let parent = BlockId::from_bytes([0; 32]);
//! let end = UnixTime::now();
//! let mut bytes = Report {
//!     network: Network::BITCOIN,
//!     stream,
//!     sequence: 1,
//!     interval: Interval { start: end - Duration::from_secs(60), end },
//!     parent,
//!     lowest: Lowest::Above(Target::from_share_difficulty(4096.0).ok_or("bad difficulty")?),
//!     link: Link::first(parent, stream),
//!     weak_shares: Vec::new(),
//! }
//! .sign(&key);
//! assert_eq!(SignedReport::check(&bytes, Network::BITCOIN)?.report().stream, stream);
//!
//! bytes[30] ^= 1;
//! let error = SignedReport::check(&bytes, Network::BITCOIN).unwrap_err();
//! assert_eq!(error.blame(), Blame::Sender);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Features
//! - `node`: the libp2p gossip node, and the HTTP server and client that Hashbeat's crates share.
//! - `identity`: proofs that a report key belongs to a payout address.

#[cfg(feature = "node")]
mod backoff;
mod chain;
mod checks;
pub mod file;
#[cfg(feature = "node")]
pub mod http;
pub mod names;
#[cfg(feature = "node")]
pub mod node;
mod primitives;
mod report;
mod secret;
#[cfg(feature = "node")]
mod supervisor;
pub mod text;

#[cfg(feature = "node")]
pub use backoff::backoff;
pub use chain::{
    AuxError, AuxHeader, Chain, ChainParams, Header, HeaderError, MAX_AUXPOW_BYTES, MinerAddress,
    Network, ParseNetworkError, VerifiedAuxHeader, auxpow_length, ethash, retarget,
};
pub use checks::{Admitted, ChainView, Decoded, Gate, Ledger, Route, SignedReport, VerifiedReport};
#[cfg(feature = "node")]
pub use http::BindError;
pub use names::UnknownNameError;
pub use primitives::as_text::ParseHexError;
pub use primitives::hash::{BlockId, PowHash, Target, Txid, Work};
pub use primitives::key::{PoolKey, SecretKey};
pub use primitives::time::{Interval, UnixTime};
pub use report::error::{Blame, VerifyError};
#[cfg(feature = "identity")]
pub use report::identity::{IdentityClaim, IdentityError};
pub use report::link::{Commitment, Level, Link, Stream};
pub use report::merkle::{CoinbaseProof, merkle_root};
pub use report::{Lowest, MessageId, Report};
pub use secret::Secret;
#[cfg(feature = "node")]
pub use supervisor::Supervisor;
