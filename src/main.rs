//! The `hashbeat` command.

mod cli;
mod commands;
mod config_file;
mod environment;
mod logging;
mod options;
mod output;
mod paths;
mod report_file;

use std::io::{self, Write};
use std::process::ExitCode;

use hashbeat_verifier::text::printable;

use crate::commands::client;

fn main() -> ExitCode {
    match cli::parse().and_then(|cli| {
        let _log = logging::start(cli.command.is_daemon());
        cli.command.run(output::Output { json: cli.json })
    }) {
        Ok(code) => code,
        Err(error) if is_closed_pipe(&error) => ExitCode::from(141),
        Err(error) => {
            let lines: Vec<String> =
                format!("{error:#}").lines().map(|line| printable(line, 2000)).collect();
            _ = writeln!(io::stderr(), "error: {}", lines.join("\n"));
            if error.is::<client::Unknown>() { client::UNKNOWN.into() } else { ExitCode::FAILURE }
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
