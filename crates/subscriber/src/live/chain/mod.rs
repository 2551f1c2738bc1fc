//! The chain as the node knows it. These rules have no clock and do no I/O.

mod difficulty;
mod header_tree;
pub(crate) mod health;
mod state;
mod tx_index;

pub(crate) use self::difficulty::retarget;
pub(crate) use self::header_tree::{HeaderEntry, HeaderTree, is_late};
pub(crate) use self::health::{BackendHealth, Problem};
pub(crate) use self::state::{
    BlockContents, BlockRef, ChainState, ChainUpdate, LEAST_HEADERS, Lag, TxAnswer, TxStatus,
};
pub(crate) use self::tx_index::SEARCH_DEPTH;
