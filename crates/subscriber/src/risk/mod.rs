//! The risk of a double spend: the usual hash rate before a payment, against the work since.
//!
//! Header files, simulations and the live node all describe a chain as [`Round`]s, and gather
//! them into a payment's [`Windows`].

mod baseline;
mod forks;
mod history;
mod missing_work;
mod pace;
mod ratio;
mod round;
mod timeline;
mod windows;

pub(crate) use self::baseline::{Assessment, Baseline};
pub(crate) use self::forks::{Forks, SideBlock};
pub(crate) use self::history::{HISTORY, Past, PreWindow};
pub(crate) use self::missing_work::MissingWork;
pub(crate) use self::ratio::assess_by_ratio;
pub(crate) use self::round::{JOB_AGE, Round, Timing};
pub(crate) use self::timeline::{Mark, Totals};
pub(crate) use self::windows::Windows;
