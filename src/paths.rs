//! Reads a path as a shell would, where none has: in a config file, a variable or `--flag=~/x`.

use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail};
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

/// Replaces a leading `~` by the home folder, and each part that is `$NAME` or `${NAME}` by that
/// variable. A path that exists as it is written is left so: it may hold an earlier release's data.
pub(crate) fn expand(path: PathBuf) -> Result<PathBuf> {
    if path.exists() { Ok(path) } else { expand_with(&path, &|name| std::env::var_os(name)) }
}

fn expand_with(path: &Path, variable: &dyn Fn(&str) -> Option<OsString>) -> Result<PathBuf> {
    let value_of = |name: &str| variable(name).filter(|value| !value.is_empty());
    let mut parts = Vec::new();
    for (index, part) in path.components().map(Component::as_os_str).enumerate() {
        let text = part.to_str().unwrap_or_default();
        parts.push(match variable_in(text) {
            Some(name) => value_of(name).context("it names a variable that is not set")?,
            None if index == 0 && text == "~" => {
                value_of("HOME").context("it begins with ~, and HOME is not set")?
            }
            None if index == 0 && text.starts_with('~') && path.iter().nth(1).is_some() => {
                bail!("~USER is not understood; write that user's home folder out")
            }
            None => part.to_owned(),
        });
    }
    // Joined as text, since a variable may begin with a slash wherever it stands.
    let joined = parts.join(std::ffi::OsStr::new(std::path::MAIN_SEPARATOR_STR));
    let is_changed = !parts.iter().eq(path.iter());
    Ok(if is_changed { Path::new(&joined).components().collect() } else { path.to_owned() })
}

fn variable_in(part: &str) -> Option<&str> {
    let name = part.strip_prefix('$')?;
    let name = name.strip_prefix('{').and_then(|name| name.strip_suffix('}')).unwrap_or(name);
    let is_word = name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
    (is_word && !name.is_empty()).then_some(name)
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    fn expanded(path: &str) -> Result<String> {
        let variable = |name: &str| match name {
            "HOME" => Some("/home/shop".into()),
            "USER" => Some("shop".into()),
            _ => None,
        };
        Ok(expand_with(Path::new(path), &variable)?.display().to_string())
    }

    #[test]
    fn the_home_folder_and_variables_mean_what_they_do_in_a_shell() {
        for (path, meaning) in [
            ("~", "/home/shop"),
            ("~/.bitcoin/.cookie", "/home/shop/.bitcoin/.cookie"),
            ("$HOME/data", "/home/shop/data"),
            ("/srv/${USER}/data", "/srv/shop/data"),
            ("/srv/$HOME", "/srv/home/shop"),
            ("data/~/a$b/", "data/~/a$b/"),
            ("~$book.csv", "~$book.csv"),
            ("-", "-"),
        ] {
            assert_eq!(expanded(path).unwrap(), meaning);
        }
        for (path, cause) in [("~bitcoin/.cookie", "~USER"), ("$STATE/data", "not set")] {
            assert!(expanded(path).unwrap_err().to_string().contains(cause));
        }
    }
}
