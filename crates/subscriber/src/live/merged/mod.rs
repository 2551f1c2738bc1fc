//! The Rootstock headers that the node holds, and whether it holds them all. These rules do no I/O.

mod endpoints;
mod fall;
mod ledger;
mod record;

pub(crate) use self::endpoints::{Contact, Endpoints, RootstockTips};
pub(crate) use self::fall::find_drop;
pub(crate) use self::ledger::{Ledger, Need, REFUSALS};
pub(crate) use self::record::{Record, STANDINGS, Uncles};
