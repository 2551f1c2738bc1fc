//! Noticing a new block at once, at as little cost to the chain source as it allows.

use std::sync::Weak;
use std::time::Duration;

use crate::live::backend::ChainSource;
use crate::live::engine::Engine;

/// Short enough for a source that hangs to be noticed.
const LONGEST_WAIT: Duration = Duration::from_secs(4);
/// A block that comes between two waits ends neither, so the wait after a block is short.
const AFTER_A_BLOCK: Duration = Duration::from_millis(250);
const POLL_EVERY: Duration = Duration::from_secs(1);

/// Wakes the follower whenever the source has news, until the subscriber stops. It does not hold
/// the engine while it waits, so that the store can close meanwhile.
pub(crate) fn await_blocks(engine: &Weak<Engine>, source: &dyn ChainSource) {
    let mut longest = AFTER_A_BLOCK;
    loop {
        let waited = source.await_tip(longest).transpose();
        let has_waited = matches!(waited, Some(Ok(_)));
        let best = waited.unwrap_or_else(|| source.best_block());
        let Some(engine) = engine.upgrade() else { return };
        let is_level = best.is_ok_and(|best| engine.heartbeat(best));
        if !is_level || source.has_cheap_tips() {
            engine.signals.want_poll();
        }
        longest = if is_level { LONGEST_WAIT } else { AFTER_A_BLOCK };
        // A source that is shutting down may answer every wait at once.
        let pause = if has_waited {
            Duration::from_millis(if is_level { 1 } else { 20 })
        } else {
            POLL_EVERY
        };
        if !engine.signals.pause(pause) {
            return;
        }
    }
}
