//! Where the chain comes from.

mod bitcoind;
mod fake;
pub(crate) mod p2p;
pub(crate) mod rootstock;
pub(crate) mod rpc;
mod source;

pub(crate) use self::bitcoind::Bitcoind;
pub(crate) use self::source::{ChainSource, SourceTip};
