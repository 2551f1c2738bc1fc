//! The time, which is passed in so that a test can move it by hand.

use std::fmt::Debug;
use std::time::Instant;

use hashbeat_verifier::UnixTime;

/// The stamp on what is stored while the clock cannot be trusted. It is later than any date, so
/// nothing expires by it, and the first trusted time takes its place.
pub(crate) const UNDATED: UnixTime = UnixTime::from_millis(i64::MAX as u64);

/// One reading of both clocks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    /// The date. It may be wrong, and may jump either way.
    pub(crate) wall: UnixTime,
    /// For timeouts. It only moves forward.
    pub(crate) steady: Instant,
}

pub(crate) trait Clock: Debug + Send + Sync {
    fn now(&self) -> Moment;
}

#[derive(Debug)]
pub(crate) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Moment {
        Moment { wall: UnixTime::now(), steady: Instant::now() }
    }
}
