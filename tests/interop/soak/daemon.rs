//! A process of ours that is killed and started again, and whose memory is watched.

use std::process::Command;

use crate::support::process::{Process, peak_resident, resident};
use crate::support::tcpdump;

pub(super) struct Daemon {
    command: Command,
    /// The port whose packets tcpdump gives it.
    captures: Option<u16>,
    process: Option<(Process, Option<Process>)>,
    peak: f64,
}

impl Daemon {
    pub(super) fn start(command: Command, captures: Option<u16>) -> Self {
        let mut daemon = Self { command, captures, process: None, peak: 0.0 };
        daemon.launch();
        daemon
    }

    fn launch(&mut self) {
        let mut process = Process::start(&mut self.command);
        let tcpdump = self.captures.map(|port| tcpdump::pipe_into(&mut process, "lo", port));
        process.word_after("INFO");
        self.process = Some((process, tcpdump));
    }

    pub(super) fn kill_and_restart(&mut self) {
        self.peak = self.peak_megabytes();
        self.process = None;
        self.launch();
    }

    fn id(&self) -> u32 {
        self.process.as_ref().unwrap().0.child.id()
    }

    pub(super) fn megabytes(&self) -> f64 {
        resident(self.id()) / 1e6
    }

    /// Returns the most that it has used in any of its lives.
    pub(super) fn peak_megabytes(&self) -> f64 {
        self.peak.max(peak_resident(self.id()) / 1e6)
    }
}
