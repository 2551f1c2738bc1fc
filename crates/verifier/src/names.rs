//! Choosing by name, and what to say when a name is mistyped.

use std::fmt::Display;

/// A name that is not one of the choices.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{given:?} is not a {what}; choose from {choices}")]
pub struct UnknownNameError {
    given: String,
    what: &'static str,
    choices: String,
}

/// Finds the one of `choices` that prints as `name`, ignoring case.
///
/// # Errors
/// If none does. The error calls the thing a `what` and lists the choices.
pub fn choose<T: Copy + Display>(
    what: &'static str,
    name: &str,
    choices: &[T],
) -> Result<T, UnknownNameError> {
    let names: Vec<String> = choices.iter().map(T::to_string).collect();
    let found = names.iter().position(|known| known.eq_ignore_ascii_case(name.trim()));
    found.map(|index| choices[index]).ok_or_else(|| UnknownNameError {
        given: name.chars().take(64).collect(),
        what,
        choices: names.join(", "),
    })
}

/// Returns the one of `known` that `typed` was most likely meant to be, if any is close.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed: String = typed.chars().take(64).flat_map(char::to_lowercase).collect();
    let most_slips = if typed.len() > 5 { 2 } else { 1 };
    let distance = |name: &str| {
        let name = name.to_lowercase();
        let slips = strsim::osa_distance(&typed, &name);
        let is_first_word = name.split(' ').next() == Some(&typed);
        (slips <= most_slips || is_first_word).then_some(slips)
    };
    known.into_iter().filter_map(|name| Some((distance(name)?, name))).min().map(|(_, name)| name)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_slip_is_forgiven_and_another_word_is_not() {
        let nearest =
            |typed| super::nearest(typed, ["risk-limit", "peer", "AntPool", "Foundry USA"]);
        assert_eq!(nearest("foundry"), Some("Foundry USA"));
        assert_eq!(nearest("risk-limti"), Some("risk-limit"));
        assert_eq!(nearest("peers"), Some("peer"));
        assert_eq!(nearest("ant pool"), Some("AntPool"));
        assert_eq!(nearest("port"), None);
    }
}
