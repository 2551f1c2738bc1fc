//! The risk of a double spend: the usual hash rate before a payment, against the work since.
//!
//! Header files, simulations and the live node all describe a chain as [`Round`]s, and every
//! decision from there on is made here.

mod baseline;
mod history;
mod inputs;
mod merged;
mod missing_work;
mod ratio;
mod round;

pub(crate) use self::baseline::Baseline;
pub(crate) use self::history::{HISTORY, Past, PreWindow};
pub(crate) use self::inputs::{Hearing, RiskInputs};
pub(crate) use self::round::{Round, Timing};
