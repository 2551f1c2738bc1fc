//! Where each followed transaction is. These rules have no clock and do no I/O.

mod facts;
mod tracker;

pub(crate) use self::facts::{Conflict, Facts, Position};
pub(crate) use self::tracker::Tracker;
