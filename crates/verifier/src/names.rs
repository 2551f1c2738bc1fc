//! What to say when a name is mistyped.

use strum::VariantArray;

use crate::text::printable;

/// A name that is not one of the choices.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{:?} is not known; choose from {}", printable(given, 64), choices.join(", "))]
pub struct UnknownNameError {
    pub(crate) given: String,
    pub(crate) choices: Vec<String>,
}

impl UnknownNameError {
    /// Returns the error for a name that no variant of `T` has.
    pub fn among<T: VariantArray + ToString>(given: &str) -> Self {
        Self { given: given.into(), choices: T::VARIANTS.iter().map(T::to_string).collect() }
    }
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
