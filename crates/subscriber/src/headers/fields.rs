//! A row's fields, under the names that nodes and explorers give them.

use std::collections::HashMap;

use hashbeat_verifier::text::printable;

use super::Problem;
use super::values::{is_blank, number};

pub(super) const HEADER: &[&str] =
    &["header", "headerhex", "blockheader", "rawheader", "headerrlp", "hex", "raw"];
pub(super) const HASH: &[&str] = &["hash", "blockhash", "id"];
pub(super) const HEIGHT: &[&str] = &["height", "blockheight", "number", "blocknumber"];
pub(super) const PARENT: &[&str] = &[
    "previousblockhash",
    "prevblockhash",
    "previousblock",
    "prevblock",
    "previoushash",
    "prevhash",
    "hashprevblock",
    "parenthash",
    "parentblockhash",
    "parent",
    "prev",
];
pub(super) const MERKLE_ROOT: &[&str] = &["merkleroot", "mrklroot", "hashmerkleroot"];
/// Only Ethereum's headers have it.
pub(super) const OMMERS_HASH: &[&str] = &["sha3uncles", "uncleshash", "unclehash", "ommershash"];
const CONTENT: [&[&str]; 3] = [HEADER, MERKLE_ROOT, OMMERS_HASH];

/// A row or an object: values by [`plain_name`].
#[derive(Debug, Default)]
pub(super) struct Fields<'a>(pub(super) HashMap<&'a str, &'a str>);

/// Returns a column's name in lower case, with only its letters and digits.
pub(super) fn plain_name(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

/// Tells whether columns with these plain names can give a header.
pub(super) fn describe_header(names: &[String]) -> bool {
    names.iter().any(|name| CONTENT.iter().any(|choices| choices.contains(&name.as_str())))
}

impl<'a> Fields<'a> {
    /// Returns the first of `names` that has a value which `parse` accepts.
    pub(super) fn find<T>(
        &self,
        names: &[&str],
        parse: impl Fn(&'a str) -> Option<T>,
    ) -> Option<T> {
        names
            .iter()
            .filter_map(|name| self.0.get(name))
            .filter(|value| !value.is_empty())
            .find_map(|value| parse(value))
    }

    /// Like [`Self::find`], and says what is wrong if nothing is found.
    pub(super) fn need<T>(
        &self,
        names: &[&str],
        parse: impl Fn(&'a str) -> Option<T>,
    ) -> Result<T, Problem> {
        let name = names[0];
        self.find(names, parse).ok_or_else(|| {
            Problem::Field(match self.find(names, Some) {
                Some(value) => format!("cannot read `{name}` from {:?}", printable(value, 70)),
                None => format!("`{name}` is missing"),
            })
        })
    }

    /// Tells whether one of `names` has a value.
    pub(super) fn has(&self, names: &[&str]) -> bool {
        self.find(names, |text| (!is_blank(text)).then_some(())).is_some()
    }

    pub(super) fn has_column(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.0.contains_key(name))
    }

    /// Tells whether it has neither a whole header nor the fields of one.
    pub(super) fn lacks_header(&self) -> bool {
        !CONTENT.iter().any(|names| self.has(names))
    }

    /// Tells whether one cell holds the whole header, or should.
    pub(super) fn is_whole(&self) -> bool {
        self.has(HEADER) || (self.has_column(HEADER) && self.lacks_header())
    }

    /// Blockchair, whose rows name no parent, calls the height `id`. Elsewhere that numbers rows.
    pub(super) fn height(&self) -> Option<u64> {
        let is_blockchair = |_: &u64| !self.is_whole() && !self.has_column(PARENT);
        self.find(HEIGHT, number).or_else(|| self.find(&["id"], number).filter(is_blockchair))
    }
}
