//! What the threads sleep on.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Debug, Default)]
struct Flags {
    is_stopping: bool,
    is_save_due: bool,
    is_poll_due: bool,
    /// How many times deliveries have been stored.
    queued: u64,
}

/// Each wait returns whether to go on.
#[derive(Debug, Default)]
pub(crate) struct Signals {
    flags: Mutex<Flags>,
    changed: Condvar,
}

impl Signals {
    pub(crate) fn pause(&self, duration: Duration) -> bool {
        self.wait(duration, |_| false)
    }

    /// Pauses, unless or until there is something urgent to save.
    pub(crate) fn await_save(&self, longest: Duration) -> bool {
        self.wait(longest, |flags| std::mem::take(&mut flags.is_save_due))
    }

    /// Pauses, unless or until the chain source must be asked for its tip.
    pub(crate) fn await_poll(&self, longest: Duration) -> bool {
        self.wait(longest, |flags| std::mem::take(&mut flags.is_poll_due))
    }

    pub(crate) fn want_poll(&self) {
        self.raise(|flags| flags.is_poll_due = true);
    }

    /// Returns what to give [`Signals::await_delivery`] if the queue is then found empty.
    pub(crate) fn queued(&self) -> u64 {
        self.flags.lock().queued
    }

    pub(crate) fn await_delivery(&self, seen: u64, longest: Duration) -> bool {
        self.wait(longest, |flags| flags.queued != seen)
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.flags.lock().is_stopping
    }

    pub(super) fn want_save(&self) {
        self.raise(|flags| flags.is_save_due = true);
    }

    pub(super) fn note_queued(&self) {
        self.raise(|flags| flags.queued += 1);
    }

    pub(super) fn stop(&self) {
        self.raise(|flags| flags.is_stopping = true);
    }

    fn raise(&self, change: impl FnOnce(&mut Flags)) {
        change(&mut self.flags.lock());
        self.changed.notify_all();
    }

    fn wait(&self, longest: Duration, is_over: impl Fn(&mut Flags) -> bool) -> bool {
        let mut flags = self.flags.lock();
        self.changed.wait_while_for(
            &mut flags,
            |flags| !flags.is_stopping && !is_over(flags),
            longest,
        );
        !flags.is_stopping
    }
}
