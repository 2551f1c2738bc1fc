//! Gives each option of a daemon an environment variable, beside its flag.

use anyhow::{Context, Result, bail};
use clap::builder::BoolishValueParser;
use clap::{Arg, ArgAction, Command};
use hashbeat_verifier::names::nearest;
use hashbeat_verifier::text::printable;
use tracing::Level;

use crate::config_file::check_value;
use crate::output::note;

const PREFIX: &str = "HASHBEAT_";
const LOG_LEVEL: &str = "HASHBEAT_LOG";

pub(crate) fn log_level() -> Option<Level> {
    let parsed = std::env::var(LOG_LEVEL).ok().filter(|name| !name.is_empty())?.parse().ok();
    if parsed.is_none() {
        note(format!("ignoring {LOG_LEVEL}, which takes error, warn, info, debug or trace"));
    }
    parsed
}

pub(crate) fn add_variables(daemon: Command) -> Command {
    daemon.mut_args(|option| {
        let name = option.get_long().unwrap_or_default().replace('-', "_").to_uppercase();
        with_optional_value(option).env(format!("{PREFIX}{name}")).hide_env_values(true)
    })
}

/// Templates and service files leave a variable empty to mean that it is not set.
pub(crate) fn ignore_empty_variables(command: Command) -> Command {
    command.mut_args(|option| match option.get_env().and_then(std::env::var_os) {
        Some(value) if value.is_empty() => option.env(None),
        _ => option,
    })
}

/// Lets a switch be `1` or `no` in a variable, and lets `--switch=false` beat the file.
fn with_optional_value(option: Arg) -> Arg {
    if !matches!(option.get_action(), ArgAction::SetTrue) {
        return option;
    }
    option
        .action(ArgAction::Set)
        .value_parser(BoolishValueParser::new())
        .value_name("BOOL")
        .num_args(0..=1)
        .require_equals(true)
        .default_missing_value("true")
        .default_value("false")
        .hide_default_value(true)
        .hide_possible_values(true)
}

/// Refuses a variable with a bad value, or one that looks like a mistyped option of `daemon`, since
/// the default would silently apply. Others get a note: container platforms use this prefix.
pub(crate) fn check(hashbeat: &Command, daemon: &str) -> Result<()> {
    let own: Vec<(&str, &Arg)> =
        hashbeat.find_subcommand(daemon).into_iter().flat_map(variables).collect();
    let is_known =
        |name: &str| hashbeat.get_subcommands().flat_map(variables).any(|(known, _)| known == name);
    for (variable, value) in std::env::vars_os().filter(|(_, value)| !value.is_empty()) {
        let variable = printable(&variable.to_string_lossy(), 100);
        let Some(name) = variable.strip_prefix(PREFIX) else { continue };
        if let Some((_, option)) = own.iter().find(|(known, _)| *known == name) {
            check_value(option, &value.to_string_lossy())
                .with_context(|| format!("the value of {variable} is not valid"))?;
        } else if variable != LOG_LEVEL && !is_known(name) {
            let names = || own.iter().map(|(known, _)| *known);
            let shortened = names().find(|known| known.ends_with(&format!("_{name}")));
            match shortened.or_else(|| nearest(name, names())) {
                Some(meant) => bail!("unknown variable {variable}; did you mean {PREFIX}{meant}?"),
                None => note(format!("the variable {variable} is no option, and is ignored")),
            }
        }
    }
    Ok(())
}

/// Returns each option that has a variable, with that variable's name after the prefix.
fn variables(command: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    command
        .get_arguments()
        .filter_map(|option| Some((option.get_env()?.to_str()?.strip_prefix(PREFIX)?, option)))
}
