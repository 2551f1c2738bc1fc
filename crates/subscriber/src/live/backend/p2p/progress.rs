//! How far a download has come, and how long the rest may take.

use std::time::Instant;

/// A download of numbered things, since it began.
#[derive(Debug, Clone, Copy)]
pub(super) struct Progress {
    pub(super) began: Instant,
    pub(super) done_at_first: u32,
}

impl Progress {
    /// Returns such as "200000 of about 800000 (25%), about 3 min left".
    pub(super) fn describe(&self, done: u32, total: u32, now: Instant) -> String {
        let total = total.max(done).max(1);
        let percent = 100 * u64::from(done) / u64::from(total);
        let so_far = format!("{done} of about {total} ({percent}%)");
        let Some(gained) = done.checked_sub(self.done_at_first).filter(|gained| *gained > 0) else {
            return so_far;
        };
        let each = (now - self.began).as_secs_f64() / f64::from(gained);
        match (each * f64::from(total - done)).ceil() as u64 {
            seconds @ ..120 => format!("{so_far}, about {seconds} s left"),
            seconds => format!("{so_far}, about {} min left", seconds.div_ceil(60)),
        }
    }
}
