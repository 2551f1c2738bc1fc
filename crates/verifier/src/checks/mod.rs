//! The checks on a report: alone, against other reports, and at a node that is open to strangers.

mod gate;
mod ledger;
mod verify;
mod waiting;

pub use gate::{Admitted, Decoded, Gate, Route};
pub use ledger::Ledger;
pub use verify::{ChainView, SignedReport, VerifiedReport};
