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
//! - `node`: the libp2p gossip node.
//! - `identity`: proofs that a report key belongs to a payout address.

mod as_text;
mod chain;
mod error;
mod gate;
mod hash;
#[cfg(feature = "identity")]
mod identity;
#[doc(hidden)]
pub mod internal;
mod key;
mod ledger;
mod link;
mod merkle;
mod names;
mod network;
#[cfg(feature = "node")]
pub mod node;
mod report;
mod secret;
mod time;
mod verify;
#[rustfmt::skip]
#[allow(unreachable_pub, dead_code, reason = "generated, and catch-up needs the `node` feature")]
mod wire;

pub use as_text::ParseHexError;
pub use chain::{Chain, Header, HeaderError};
pub use error::{Blame, VerifyError};
pub use gate::{Admitted, Gate, Route};
pub use hash::{BlockId, PowHash, Target, Txid, Work};
#[cfg(feature = "identity")]
pub use identity::{IdentityClaim, IdentityError};
#[cfg(feature = "node")]
#[doc(inline)]
pub use internal::http::BindError;
pub use key::{PoolKey, SecretKey};
pub use ledger::Ledger;
pub use link::{Commitment, Level, Link, Stream};
pub use merkle::{CoinbaseProof, merkle_root};
pub use names::UnknownNameError;
pub use network::{Network, ParseNetworkError};
pub use report::{Lowest, MessageId, Report};
pub use secret::Secret;
pub use time::{Interval, UnixTime};
pub use verify::{ChainView, SignedReport, VerifiedReport};
