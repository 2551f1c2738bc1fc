//! How large a report may be.

pub(super) const MAX_BYTES: usize = 48 * 1024;
pub(super) const MAX_WEAK_SHARES: usize = 256;
