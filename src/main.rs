//! The `hashbeat` command.

mod cli;
mod commands;
mod config_file;
mod environment;
mod options;
mod output;
mod report_file;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use hashbeat_verifier::internal::printable;
use tracing::Level;
use tracing_subscriber::EnvFilter;

use crate::commands::client;

fn main() -> ExitCode {
    match cli::parse().and_then(|cli| {
        start_logging(cli.command.is_daemon());
        cli.command.run(output::Output { json: cli.json })
    }) {
        Ok(code) => code,
        Err(error) if is_closed_pipe(&error) => ExitCode::from(141),
        Err(error) => {
            let lines: Vec<String> =
                format!("{error:#}").lines().map(|line| printable(line, 2000)).collect();
            eprintln!("error: {}", lines.join("\n"));
            if error.is::<client::Unknown>() { client::UNKNOWN.into() } else { ExitCode::FAILURE }
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Libraries stay silent at every level, since they would log requests with their credentials.
fn start_logging(is_daemon: bool) {
    let usual = if is_daemon { Level::INFO } else { Level::ERROR };
    let level = environment::log_level().unwrap_or(usual);
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(format!("off,hashbeat={level}")))
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(io::stderr)
        // A log on a full disk must not take the process down.
        .log_internal_errors(false)
        .init();
}
