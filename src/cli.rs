//! The command line.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::commands::client::answer::EXIT_CODES;
use crate::commands::client::{payment, status};
use crate::commands::{
    agent, client, demo, estimate, export, history, keys, merged, safe_value, simulate, subscribe,
    verify,
};
use crate::output::Output;
use crate::{config_file, environment, paths};

/// Shows whether Bitcoin's hash power is really building on a payment.
#[derive(Debug, Parser)]
#[command(version, after_help = "Start with: hashbeat demo")]
pub(crate) struct Cli {
    /// Print one JSON document on standard output
    #[arg(long, global = true, display_order = 900)]
    pub(crate) json: bool,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Mine a small chain, gossip its reports, and decide on a small and a large order
    #[command(after_help = "Example: hashbeat demo --attack 0.4")]
    Demo(demo::Args),

    /// Run a merchant's node, beside Bitcoin Core or on Bitcoin's peers alone
    #[command(after_help = "Example: hashbeat subscribe --data-dir data --network bitcoin \
                            --rpc-cookie ~/.bitcoin/.cookie")]
    Subscribe(Box<subscribe::Args>),
    /// Show the state of a running subscriber
    #[command(after_help = "Example: hashbeat status")]
    Status(client::Connection),
    /// Show each pool's hash rate, from a running subscriber
    #[command(after_help = "Example: hashbeat pools --window 36")]
    Pools(status::PoolsArgs),
    /// Ask a running subscriber whether a payment is safe to ship
    #[command(after_help = format!("{}\n\nExample: hashbeat check TXID --risk-limit 0.01%", EXIT_CODES))]
    Check(payment::PaymentArgs),
    /// Watch an address for an amount
    #[command(
        after_help = "Example: hashbeat invoice ADDRESS --amount-sat 250000 --label 42 --expires-in 900"
    )]
    Invoice(payment::InvoiceArgs),
    /// Watch an address or a transaction, and wait until it is released, withdrawn or expired
    #[command(after_help = format!("{}\n\nExample: hashbeat wait ADDRESS --amount-sat 250000 && ship", EXIT_CODES))]
    Wait(payment::WaitArgs),
    /// Stop watching a payment
    #[command(after_help = "Example: hashbeat unwatch TXID")]
    Unwatch(payment::UnwatchArgs),
    /// Show how much can be released at each number of confirmations
    #[command(after_help = "Example: hashbeat safe-value --assume-attacker 0.25 --victims 10")]
    SafeValue(safe_value::Args),

    /// Run a pool's sidecar, which turns shares into signed reports
    #[command(after_help = "Example: hashbeat agent --key pool.key --data-dir data --network \
                            bitcoin --capture - --capture-port 3333")]
    Agent(Box<agent::Args>),
    /// Write a new report key
    #[command(after_help = "Example: hashbeat keygen --out pool.key")]
    Keygen(keys::KeygenArgs),
    /// Prove that a report key belongs to a payout address
    #[command(
        subcommand,
        after_help = "Example: hashbeat identity message --key pool.key --address ADDRESS"
    )]
    Identity(keys::Identity),
    /// Run a public node that verifies, forwards and serves reports
    #[command(after_help = "Example: hashbeat relay --data-dir data --network bitcoin \
                            --rpc-cookie ~/.bitcoin/.cookie --listen /ip4/0.0.0.0/tcp/8338")]
    Relay(Box<subscribe::NodeArgs>),
    /// Check saved reports
    #[command(after_help = "Example: hashbeat verify reports.jsonl --headers headers.csv")]
    Verify(verify::Args),

    /// Estimate the hash rate from a file of headers
    #[command(after_help = "Example: hashbeat estimate --headers headers.bin --window 2016")]
    Estimate(estimate::EstimateArgs),
    /// Give the risk of a payment in one block of a file of headers
    #[command(after_help = "Example: hashbeat risk --headers headers.bin --block HASH --depth 6")]
    Risk(estimate::RiskArgs),
    /// Show hash rate, risk and release depth over a file of headers
    #[command(after_help = "Example: hashbeat history --headers headers.bin --view rate --format \
                            svg > rate.svg")]
    History(history::Args),
    /// Show the hash rate that a file of Rootstock's merge-mined headers proves
    #[command(after_help = "Example: hashbeat merged rootstock.jsonl --pool-list miners.csv")]
    Merged(merged::Args),
    /// Write a range of headers from Bitcoin Core
    #[command(after_help = "Example: hashbeat export --rpc-cookie ~/.bitcoin/.cookie --last 5000 \
                            --out headers.csv")]
    Export(export::Args),
    /// Run seeded experiments on the estimators and the verdict
    #[command(subcommand, after_help = "Example: hashbeat simulate depth --basis worst")]
    Simulate(simulate::Experiment),

    /// Print a completion script for a shell
    #[command(
        after_help = "Example: hashbeat completions bash > hashbeat.bash && . ./hashbeat.bash"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write a man page for each command
    #[command(hide = true, after_help = "Example: hashbeat manual --out man1")]
    Manual {
        /// The folder to write them to
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
}

const DAEMONS: [&str; 3] = ["agent", "subscribe", "relay"];

pub(crate) fn parse() -> Result<Cli> {
    let arguments: Vec<std::ffi::OsString> = std::env::args_os().collect();
    let mut command = paths::expand_in(Cli::command());
    let mut words = arguments.iter().skip(1).filter_map(|word| word.to_str());
    let name = words.find(|word| !word.starts_with('-'));
    if let Some(name) = name.filter(|name| DAEMONS.contains(name)) {
        command = with_settings(command);
        environment::check(&command, name)?;
        if let Some(daemon) = command.find_subcommand_mut(name) {
            *daemon = config_file::apply(daemon.clone(), &arguments)?;
        }
    }
    let command = command.mut_subcommands(environment::ignore_empty_variables);
    let matches = command.try_get_matches_from(&arguments).unwrap_or_else(|mut error| {
        if name.is_some_and(|name| DAEMONS.contains(&name)) {
            hide_possible_secrets(&mut error);
        }
        error.exit()
    });
    Ok(Cli::from_arg_matches(&matches)?)
}

/// Gives the daemons `--config`, and a variable for each option.
fn with_settings(command: clap::Command) -> clap::Command {
    DAEMONS.into_iter().fold(command, |command, daemon| {
        command.mut_subcommand(daemon, |daemon| {
            environment::add_variables(daemon.arg(config_file::option()))
        })
    })
}

/// A daemon's errors go to a log. A stray word or a `user:password@` in them may be a secret.
fn hide_possible_secrets(error: &mut clap::Error) {
    let is_stray = error.kind() == ErrorKind::UnknownArgument;
    let kind = if is_stray { ContextKind::InvalidArg } else { ContextKind::InvalidValue };
    if let Some(ContextValue::String(word)) = error.get(kind)
        && (word.contains(['@', '$']) || (is_stray && !word.starts_with('-')))
    {
        error.insert(kind, ContextValue::String("(not shown, as it may be a secret)".into()));
    }
}

impl Command {
    pub(crate) fn is_daemon(&self) -> bool {
        matches!(self, Self::Agent(_) | Self::Subscribe(_) | Self::Relay(_))
    }

    pub(crate) fn run(self, output: Output) -> Result<ExitCode> {
        match self {
            Self::Check(args) => return payment::check(&args, output),
            Self::Wait(args) => return payment::wait(&args, output),
            Self::Status(args) => return status::status(&args, output),
            Self::Invoice(args) => payment::invoice(&args, output),
            Self::Unwatch(args) => payment::unwatch(&args, output),
            Self::SafeValue(args) => safe_value::run(&args, output),
            Self::Pools(args) => status::pools(&args, output),
            Self::Demo(args) => demo::run(&args, output),
            Self::Subscribe(args) => subscribe::run(*args),
            Self::Relay(args) => subscribe::run_relay(*args),
            Self::Agent(args) => agent::run(*args, output),
            Self::Keygen(args) => keys::generate(&args, output),
            Self::Identity(step) => step.run(output),
            Self::Verify(args) => verify::run(&args, output),
            Self::Estimate(args) => estimate::estimate(&args, output),
            Self::Risk(args) => estimate::risk(&args, output),
            Self::History(args) => history::run(&args, output),
            Self::Merged(args) => merged::run(&args, output),
            Self::Export(args) => export::run(&args, output),
            Self::Simulate(experiment) => experiment.run(output),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                let mut command = with_settings(Cli::command());
                clap_complete::generate(shell, &mut command, "hashbeat", &mut script);
                let script = String::from_utf8_lossy(&script);
                output.result(&serde_json::json!({ "script": script }), &script)
            }
            Self::Manual { out } => {
                std::fs::create_dir_all(&out)
                    .and_then(|()| clap_mangen::generate_to(with_settings(Cli::command()), &out))
                    .with_context(|| format!("cannot write to {}", out.display()))?;
                output.result(&serde_json::json!({ "folder": out }), out.display())
            }
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_an_example_that_parses() {
        let command = Cli::command();
        for subcommand in command.get_subcommands() {
            let help = subcommand.get_after_help().unwrap().to_string();
            let example = help
                .split_once("Example: ")
                .unwrap()
                .1
                .replace("TXID", &"1".repeat(64))
                .replace("HASH", &"1".repeat(64))
                .replace("ADDRESS", "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4");
            let words = example.split(' ').take_while(|word| ![">", "&&"].contains(word));
            Cli::try_parse_from(words).unwrap_or_else(|error| panic!("{example}: {error}"));
        }
    }
}
