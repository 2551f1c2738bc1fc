//! How long to wait before trying again.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};

/// Returns the wait before a retry: `first`, doubled for each of the `retries` that have failed in
/// a row, and at most `longest`.
pub fn backoff(first: Duration, longest: Duration, retries: usize) -> Duration {
    let waits = ExponentialBuilder::new().with_min_delay(first).with_max_delay(longest);
    waits.with_max_times(32).build().nth(retries).unwrap_or(longest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_up_to_the_longest_and_stays_there() {
        let [first, longest] = [500, 3000].map(Duration::from_millis);
        let waits = [0, 1, 2, 3, 4, usize::MAX].map(|retries| backoff(first, longest, retries));
        assert_eq!(waits, [500, 1000, 2000, 3000, 3000, 3000].map(Duration::from_millis));
    }
}
