//! For Hashbeat's own tests and benchmarks. **It is not part of the API**, and any release may
//! change it.

#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;

pub use crate::ingest::stratum::{LineError, Notice, Rebuilt, Session};
