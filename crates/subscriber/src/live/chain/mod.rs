//! The chain as the node knows it. These rules have no clock and do no I/O.

mod contents;
mod header_tree;
pub(crate) mod health;
mod state;
mod tx_index;

pub(crate) use self::contents::{BlockContents, Detail, Sighting, TxAnswer, TxSummary};
pub(crate) use self::header_tree::{Coinbase, HeaderEntry, HeaderTree, is_late};
pub(crate) use self::health::{BackendHealth, Problem};
pub(crate) use self::state::{ChainState, ChainUpdate, Lag};
pub(crate) use self::tx_index::{BlockRef, SEARCH_DEPTH, TxIndex};
