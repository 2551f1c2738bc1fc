//! How far a download has come, and how long the rest may take.

use std::time::Instant;

/// A download of numbered things, since it began.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Progress {
    pub(crate) began: Instant,
    pub(crate) done_at_first: u32,
}

impl Progress {
    /// Returns such as "200000 of about 800000 (25%), about 3 min left".
    pub(crate) fn describe(&self, done: u32, total: u32, now: Instant) -> String {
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_time_left_follows_from_the_pace_so_far() {
        let progress = Progress { began: Instant::now(), done_at_first: 100 };
        let at = |done, seconds| {
            progress.describe(done, 1000, progress.began + Duration::from_secs(seconds))
        };
        assert_eq!(at(400, 30), "400 of about 1000 (40%), about 60 s left");
        assert_eq!(at(400, 300), "400 of about 1000 (40%), about 10 min left");
        assert_eq!(at(1200, 30), "1200 of about 1200 (100%), about 0 s left");
    }
}
