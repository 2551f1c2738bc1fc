//! The log, on standard error.
//!
//! Another thread writes it, so that a stalled reader cannot stall a miner. A line that cannot be
//! written is dropped. `tracing-appender` does the same, but panics at exit if output is closed too.

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{SyncSender, channel, sync_channel};
use std::time::Duration;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::environment;

/// How many lines may wait for the reader.
const BACKLOG: usize = 4096;
/// How long an exit waits for them.
const LAST_WAIT: Duration = Duration::from_secs(1);

enum Entry {
    Line(Vec<u8>),
    /// Dropped once every line before it has been written.
    Mark(#[expect(dead_code)] std::sync::mpsc::Sender<()>),
}

#[derive(Clone)]
struct Queue(SyncSender<Entry>);

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        _ = self.0.try_send(Entry::Line(line.to_vec()));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Waits for the last lines when it is dropped.
pub(crate) struct Log(Queue);

impl Drop for Log {
    fn drop(&mut self) {
        let (mark, passed) = channel();
        _ = self.0.0.try_send(Entry::Mark(mark));
        _ = passed.recv_timeout(LAST_WAIT);
    }
}

/// Libraries stay silent at every level, since they would log requests with their credentials.
pub(crate) fn start(is_daemon: bool) -> Log {
    let (sender, entries) = sync_channel(BACKLOG);
    std::thread::spawn(move || {
        for entry in entries {
            if let Entry::Line(line) = entry {
                _ = io::stderr().write_all(&line);
            }
        }
    });
    let usual = if is_daemon { Level::INFO } else { Level::ERROR };
    let queue = Queue(sender);
    let log = Log(queue.clone());
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(move || queue.clone());
    let ours = Targets::new().with_target("hashbeat", environment::log_level().unwrap_or(usual));
    tracing_subscriber::registry().with(lines).with(ours).init();
    log
}
