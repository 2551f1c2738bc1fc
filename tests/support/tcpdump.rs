//! The real tcpdump, piped into an agent. It needs root.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use super::process::Process;

/// Starts tcpdump on one port, as the manual gives it, and returns once it listens.
pub(crate) fn pipe_into(agent: &mut Process, interface: &str, port: u16) -> Process {
    let mut command = Command::new("tcpdump");
    command.args(["-i", interface, "-p", "-n", "-U", "-s", "0", "-B", "65536", "-w", "-"]);
    command.arg(format!("tcp port {port}"));
    command.stdout(agent.child.stdin.take().unwrap()).stderr(Stdio::piped());
    let mut tcpdump = Process::without_log(&mut command);
    let mut said = String::new();
    let mut log = BufReader::new(tcpdump.child.stderr.as_mut().unwrap());
    while !said.contains("listening on") {
        assert!(log.read_line(&mut said).unwrap() > 0, "tcpdump has stopped: {said}");
    }
    tcpdump
}
