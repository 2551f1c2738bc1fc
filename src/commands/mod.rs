//! One module for each command, or each few that belong together.

pub(crate) mod agent;
pub(crate) mod client;
mod daemon;
pub(crate) mod demo;
pub(crate) mod estimate;
pub(crate) mod export;
pub(crate) mod history;
pub(crate) mod keys;
pub(crate) mod merged;
mod pool_lists;
pub(crate) mod safe_value;
pub(crate) mod simulate;
pub(crate) mod subscribe;
pub(crate) mod verify;
