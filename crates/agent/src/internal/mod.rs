//! For Hashbeat's own command, tests and benchmarks. **It is not part of the API**, and any release may
//! change it.

#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;

pub use crate::capture_metrics::Standing;
pub use crate::ingest::capture::dry_run::{Counts, DryRun, Rehearsal};
pub use crate::ingest::share_file::read_shares;
pub use crate::ingest::stratum::{
    Batch, Conversation, Event, LineError, Rebuilt, RequestId, Saved, Session, Side,
};
