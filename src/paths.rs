//! Reads a path as a shell would, where none has: in a config file, a variable or `--flag=~/x`.

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Command, value_parser};

/// Has every path among the options of `command` and its subcommands expanded.
pub(crate) fn expand_in(command: Command) -> Command {
    let path = value_parser!(PathBuf).type_id();
    let command = command.mut_args(|option| match option.get_value_parser().type_id() == path {
        true => option.value_parser(PathBufValueParser::new().try_map(expand)),
        false => option,
    });
    command.mut_subcommands(expand_in)
}

/// Replaces a leading `~` by the home folder, and `$NAME` or `${NAME}` by that variable.
pub(crate) fn expand(path: PathBuf) -> Result<PathBuf> {
    let Some(text) = path.to_str() else { return Ok(path) };
    expand_with(text, |name| std::env::var(name).ok())
}

fn expand_with(path: &str, variable: impl Fn(&str) -> Option<String>) -> Result<PathBuf> {
    let value_of = |name: &str| variable(name).filter(|value| !value.is_empty());
    let required = |name: &str| value_of(name).map(Some).ok_or(());
    let path = shellexpand::full_with_context(path, || value_of("HOME"), required)
        .map_err(|_| anyhow!("it names a variable that is not set; a plain $ is written $$"))?;
    // A tilde that is left would make a folder of that name.
    ensure!(
        !(path == "~" || path.starts_with('~') && path.contains('/')),
        "~ needs HOME to be set, and ~USER is not understood; write the home folder out"
    );
    Ok(path.as_ref().into())
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    fn expanded(path: &str) -> Result<String> {
        let variable = |name: &str| match name {
            "HOME" => Some("/home/shop".into()),
            "USER" => Some("shop".into()),
            "EMPTY" => Some(String::new()),
            _ => None,
        };
        Ok(expand_with(path, variable)?.display().to_string())
    }

    #[test]
    fn the_home_folder_and_variables_mean_what_they_do_in_a_shell() {
        for (path, meaning) in [
            ("~", "/home/shop"),
            ("~/.bitcoin/.cookie", "/home/shop/.bitcoin/.cookie"),
            ("$HOME/data", "/home/shop/data"),
            ("/srv/${USER}/data", "/srv/shop/data"),
            ("/srv/shop-$USER", "/srv/shop-shop"),
            ("./~/a$$b/", "./~/a$b/"),
            ("~book.csv", "~book.csv"),
            ("-", "-"),
        ] {
            assert_eq!(expanded(path).unwrap(), meaning);
        }
        for (path, cause) in
            [("~bitcoin/.cookie", "~USER"), ("$STATE/data", "not set"), ("$EMPTY/data", "not set")]
        {
            assert!(expanded(path).unwrap_err().to_string().contains(cause));
        }
    }
}
