//! The Rootstock headers that the node holds, and whether it holds them all. These rules do no I/O.

mod drop_test;
mod endpoints;
mod ledger;

pub(crate) use self::drop_test::find_drop;
pub(crate) use self::endpoints::{Contact, Endpoints};
pub(crate) use self::ledger::{Ledger, Listed, Need, REFUSALS, Record, STANDINGS};
