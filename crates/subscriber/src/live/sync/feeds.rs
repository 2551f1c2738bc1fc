//! Polling another node's feed of reports.

use std::sync::Arc;
use std::time::Duration;

use hashbeat_verifier::http::Endpoint;
use hashbeat_verifier::node::feed::{Feed, FeedError};

use crate::live::engine::Engine;
use crate::live::reports::Source;

const LOOK_EVERY: Duration = Duration::from_millis(100);
const POLL_EVERY: Duration = Duration::from_secs(5);

/// Polls the `index`th feed until the subscriber stops, from its start in each generation.
pub(crate) fn follow_feed(engine: &Arc<Engine>, index: usize, endpoint: &Endpoint) {
    let intake = engine.intake(Some(Source::Feed(index)));
    let from_start = || Feed::new(endpoint.clone(), engine.network);
    let mut feed = from_start();
    let mut generation = 0;
    let mut due = engine.now().steady;
    let mut was_failing = false;
    while engine.signals.pause(LOOK_EVERY) {
        let current = intake.generation();
        if current != generation {
            generation = current;
            feed = from_start();
            due = engine.now().steady;
        }
        if engine.now().steady < due || !intake.is_current() {
            continue;
        }
        let result = feed.poll(&*intake);
        if matches!(result, Err(FeedError::Unfinished)) {
            continue;
        }
        if !was_failing && let Err(error) = &result {
            tracing::warn!("cannot read the feed at {endpoint}: {error}");
        }
        was_failing = result.is_err();
        engine.feed_polled(index, generation, result.is_ok());
        due = engine.now().steady + POLL_EVERY;
    }
}
