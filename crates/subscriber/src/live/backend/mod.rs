//! Where the chain comes from.

mod bitcoind;
pub(crate) mod rpc;
mod source;

pub(crate) use self::bitcoind::Bitcoind;
pub(crate) use self::source::ChainSource;
#[cfg(test)]
pub(crate) use self::source::SourceTip;
