//! Gives each option of a daemon a key in a TOML file, beside its flag.
//!
//! Flags beat the environment, which beats the file: the file's values become the defaults.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::builder::{PossibleValue, Resettable};
use clap::{Arg, ArgAction, Command, value_parser};
use hashbeat_verifier::file;
use hashbeat_verifier::names::nearest;
use toml::Value;

use crate::paths;

const VERSION: i64 = 1;

pub(crate) fn option() -> Arg {
    Arg::new("config")
        .long("config")
        .value_name("FILE")
        .value_parser(value_parser!(PathBuf))
        .help_heading(None)
        .help("Read options from a TOML file, with the flags' names as keys")
}

/// Returns `daemon` with the defaults from the file that the arguments or environment name.
pub(crate) fn apply(daemon: Command, arguments: &[OsString]) -> Result<Command> {
    let variable = std::env::var_os("HASHBEAT_CONFIG").filter(|path| !path.is_empty());
    match path_in(arguments).or(variable.map(PathBuf::from)) {
        Some(path) => paths::expand(path.clone())
            .and_then(|path| read_defaults(daemon, &path))
            .with_context(|| format!("cannot use the config file {}", path.display())),
        None => Ok(daemon),
    }
}

fn path_in(arguments: &[OsString]) -> Option<PathBuf> {
    let joined = arguments.iter().find_map(|word| word.to_str()?.strip_prefix("--config="));
    let separate = arguments.iter().skip_while(|word| *word != "--config").nth(1);
    joined.map(PathBuf::from).or(separate.map(PathBuf::from))
}

fn read_defaults(mut daemon: Command, path: &Path) -> Result<Command> {
    let text = file::read_text(path, 1 << 20)?.replace("\r\n", "\n").replace('\r', "\n");
    // The parser's own message quotes the line, which may hold a secret URL.
    let mut table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        anyhow!("line {line}: {}; an address, path or percentage needs quotes", error.message())
    })?;
    if let Some(version) =
        table.remove("version").filter(|version| texts(version) != Some(vec![VERSION.to_string()]))
    {
        let version = texts(&version).unwrap_or_default().join(", ");
        bail!("it has version {}, and this release reads {VERSION}", version.escape_debug());
    }
    for (key, value) in table {
        let option = find_option(&daemon, &key)?;
        let values = texts(&value)
            .with_context(|| format!("`{key}` must be text, a number, true or false"))?;
        if values.len() > 1 && !matches!(option.get_action(), ArgAction::Append) {
            bail!("`{key}` takes one value, not a list");
        }
        for value in &values {
            check_value(option, value)
                .with_context(|| format!("the value of `{key}` is not valid"))?;
        }
        let id = option.get_id().clone();
        daemon = daemon.mut_arg(id, |option| {
            let option = option.required(false).required_unless_present(Resettable::Reset);
            option.default_values(values).hide_default_value(true)
        });
    }
    Ok(daemon)
}

fn find_option<'a>(daemon: &'a Command, key: &str) -> Result<&'a Arg> {
    let name = key.replace('_', "-");
    let options = || {
        daemon.get_arguments().filter_map(|option| {
            Some((option.get_long().filter(|long| *long != "config")?, option))
        })
    };
    if let Some((_, option)) = options().find(|(long, _)| *long == name) {
        return Ok(option);
    }
    match nearest(&name, options().map(|(long, _)| long)) {
        Some(long) => bail!("unknown key {key:?}; did you mean {long:?}?"),
        None => bail!(
            "unknown key {key:?}; the keys are the flags in `hashbeat {} --help`",
            daemon.get_name()
        ),
    }
}

/// Parses a value now, because clap would blame a flag that was never given.
pub(crate) fn check_value(option: &Arg, value: &str) -> Result<()> {
    let probe = Arg::new("value")
        .ignore_case(true)
        .value_delimiter(option.get_value_delimiter())
        .value_parser(option.get_value_parser().clone());
    let parsed = Command::new("probe").arg(probe).try_get_matches_from(["probe", "--", value]);
    let Err(error) = parsed else { return Ok(()) };
    let choices = option.get_possible_values();
    let choices: Vec<&str> =
        choices.iter().filter(|one| !one.is_hide_set()).map(PossibleValue::get_name).collect();
    match std::error::Error::source(&error) {
        Some(cause) => bail!("{cause}"),
        None if choices.is_empty() => bail!("see --help"),
        None => bail!("choose from {}", choices.join(", ")),
    }
}

fn texts(value: &Value) -> Option<Vec<String>> {
    match value {
        Value::String(text) => Some(vec![text.clone()]),
        Value::Integer(number) => Some(vec![number.to_string()]),
        Value::Float(number) => Some(vec![number.to_string()]),
        Value::Boolean(is_on) => Some(vec![is_on.to_string()]),
        Value::Array(values) => {
            values.iter().map(texts).collect::<Option<Vec<_>>>().map(|lists| lists.concat())
        }
        Value::Datetime(_) | Value::Table(_) => None,
    }
}
