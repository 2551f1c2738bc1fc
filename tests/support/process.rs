//! Running programs, which end when their handle is dropped.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;

use super::until;

/// Returns the `hashbeat` command with these arguments, which hold no spaces themselves.
pub(crate) fn hashbeat(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hashbeat"));
    command.args(arguments.split_whitespace());
    command
}

#[track_caller]
pub(crate) fn json_of(command: &mut Command) -> Value {
    let output = command.arg("--json").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Checks that the command fails with an error that holds `cause`.
#[track_caller]
pub(crate) fn assert_fails(command: &mut Command, cause: &str) {
    let output = command.output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        matches!(output.status.code(), Some(1 | 2)) && error.contains(cause),
        "{}: {error}",
        output.status
    );
}

pub(crate) fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub(crate) struct Process {
    pub(crate) child: Child,
    log: Arc<Mutex<Vec<String>>>,
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child =
            piped.spawn().unwrap_or_else(|error| panic!("{:?}: {error}", piped.get_program()));
        let log = Arc::<Mutex<Vec<String>>>::default();
        let outputs: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        for output in outputs {
            let log = Arc::clone(&log);
            std::thread::spawn(move || {
                BufReader::new(output)
                    .lines()
                    .map_while(Result::ok)
                    .for_each(|line| log.lock().push(line))
            });
        }
        Self { child, log }
    }

    /// Leaves its output where the command sends it.
    pub(crate) fn without_log(command: &mut Command) -> Self {
        Self { child: command.spawn().unwrap(), log: Arc::default() }
    }

    /// Waits for `marker` in the log, and returns the word that follows it.
    #[track_caller]
    pub(crate) fn word_after(&self, marker: &str) -> String {
        until(marker, || {
            Some(
                self.log()
                    .split_once(marker)?
                    .1
                    .split_whitespace()
                    .next()
                    .unwrap_or_default()
                    .to_owned(),
            )
        })
    }

    pub(crate) fn log(&self) -> String {
        self.log.lock().join("\n")
    }

    pub(crate) fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    pub(crate) fn terminate(&mut self) -> ExitStatus {
        self.signal("TERM");
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log.lock();
            eprintln!("--- end of a log ---");
            // A progress bar makes one endless line.
            log[log.len().saturating_sub(12)..].iter().for_each(|line| eprintln!("{line:.500}"));
        }
    }
}

/// Returns a process's resident memory in bytes. Linux only.
pub(crate) fn resident(pid: u32) -> f64 {
    memory(pid, "VmRSS:")
}

/// Returns the most that `resident` has been.
pub(crate) fn peak_resident(pid: u32) -> f64 {
    memory(pid, "VmHWM:")
}

/// Returns the CPU time of a process's threads that are still running.
pub(crate) fn cpu_seconds(pid: u32) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let texts =
        threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("schedstat")).ok());
    texts.map(|text| text.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9).sum()
}

fn memory(pid: u32, name: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    1024.0
        * status
            .split_once(name)
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<f64>()
            .unwrap()
}
