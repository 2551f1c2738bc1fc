//! Where a run of reports begins.
//!
//! The data folder may be a restored backup, a copy or a standby's, so it cannot say which slots
//! the stream has used. The clock can: no two runs begin in the same few milliseconds.

use hashbeat_verifier::{Report, UnixTime};

/// JSON readers round larger numbers, and only damage gives one.
const MAX_SEQUENCE: u64 = 1 << 53;

/// Returns the first sequence number of a run that begins `now`: the microseconds since 1970.
///
/// If the numbers up to `used` are ahead of that, it goes past them by the clock's low bits. So two
/// runs from one backup still differ.
pub(crate) fn first_sequence(used: u64, now: UnixTime) -> u64 {
    let clock = now.to_millis().saturating_mul(1000) % MAX_SEQUENCE;
    let free = if used < MAX_SEQUENCE { used + Report::RUN_GAP } else { 0 };
    if clock >= free { clock } else { free + clock % (1 << 32) }
}
