//! Gives each option of a daemon an environment variable, beside its flag.

use anyhow::{Result, bail};
use clap::Command;
use hashbeat_verifier::internal::{nearest, printable};

use crate::output::note;

const PREFIX: &str = "HASHBEAT_";
/// Chooses how full the log is.
pub(crate) const LOG_LEVEL: &str = "HASHBEAT_LOG";

pub(crate) fn add_variables(daemon: Command) -> Command {
    daemon.mut_args(|option| {
        let name = option.get_long().unwrap_or_default().replace('-', "_").to_uppercase();
        option.env(format!("{PREFIX}{name}")).hide_env_values(true)
    })
}

/// Refuses a variable that looks like a mistyped option of `daemon`, since its default would
/// silently apply. Others get a note: a container platform sets some with this prefix.
pub(crate) fn check_names(hashbeat: &Command, daemon: &str) -> Result<()> {
    let own: Vec<&str> = hashbeat.find_subcommand(daemon).into_iter().flat_map(names).collect();
    let known: Vec<&str> = hashbeat.get_subcommands().flat_map(names).collect();
    for (variable, _) in std::env::vars_os() {
        let variable = printable(&variable.to_string_lossy(), 100);
        let Some(name) = variable.strip_prefix(PREFIX) else { continue };
        if variable == LOG_LEVEL || known.contains(&name) {
            continue;
        }
        match nearest(name, own.iter().copied()) {
            Some(meant) => bail!("unknown variable {variable}; did you mean {PREFIX}{meant}?"),
            None => note(format!("the variable {variable} is no option, and is ignored")),
        }
    }
    Ok(())
}

/// Returns the names of a command's variables, without the prefix.
fn names(command: &Command) -> impl Iterator<Item = &str> {
    command.get_arguments().filter_map(|option| option.get_env()?.to_str()?.strip_prefix(PREFIX))
}
