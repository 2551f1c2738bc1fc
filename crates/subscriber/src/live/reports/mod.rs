//! The reports that the node holds, and whether more can reach it. These rules do no I/O.

mod hidden_blocks;
mod history_status;
mod live_runs;
mod pool;
mod receipts;
mod sync_status;
mod view;

pub(crate) use self::hidden_blocks::HiddenBlocks;
pub(crate) use self::history_status::Source;
pub(crate) use self::pool::{Incoming, Kept, ReportPool};
pub(crate) use self::sync_status::ReportSync;
pub(crate) use self::view::View;
