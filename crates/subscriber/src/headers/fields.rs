//! Builds a header from named fields, under the names that nodes and explorers give them.

use std::collections::HashMap;

use alloy_rlp::Encodable;
use hashbeat_verifier::BlockId;
use hashbeat_verifier::internal::printable;

use super::Problem;

const HEADER: &[&str] =
    &["header", "headerhex", "blockheader", "rawheader", "headerrlp", "hex", "raw"];
pub(super) const HASH: &[&str] = &["hash", "blockhash", "id"];
pub(super) const HEIGHT: &[&str] = &["height", "blockheight", "number", "blocknumber"];
const PARENT: &[&str] = &[
    "previousblockhash",
    "prevblockhash",
    "previousblock",
    "prevblock",
    "previoushash",
    "prevhash",
    "hashprevblock",
    "parenthash",
    "parent",
    "prev",
];
const MERKLE_ROOT: &[&str] = &["merkleroot", "mrklroot", "hashmerkleroot"];
const TIME: &[&str] = &["time", "timestamp", "ntime", "blocktime"];
const BITS: &[&str] = &["bits", "nbits"];
const NONCE: &[&str] = &["nonce", "nnonce"];
const VERSION: &[&str] = &["version", "ver", "nversion"];
/// An Ethereum header's fields in order, each with whether it is a number.
const ETHEREUM: [(&str, bool); 15] = [
    ("parenthash", false),
    ("sha3uncles", false),
    ("miner", false),
    ("stateroot", false),
    ("transactionsroot", false),
    ("receiptsroot", false),
    ("logsbloom", false),
    ("difficulty", true),
    ("number", true),
    ("gaslimit", true),
    ("gasused", true),
    ("timestamp", true),
    ("extradata", false),
    ("mixhash", false),
    ("nonce", false),
];

/// A row or an object: values by [`plain_name`].
#[derive(Debug, Default)]
pub(super) struct Fields<'a>(pub(super) HashMap<&'a str, &'a str>);

/// Returns a column's name in lower case, with only its letters and digits.
pub(super) fn plain_name(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

/// Tells whether columns with these plain names can give a header.
pub(super) fn describe_header(names: &[String]) -> bool {
    names
        .iter()
        .any(|name| [HEADER, MERKLE_ROOT, &["sha3uncles"]].concat().contains(&name.as_str()))
}

pub(super) fn unhex(text: &str) -> Option<Vec<u8>> {
    hex::decode(without_prefix(text).unwrap_or(text)).ok()
}

fn without_prefix(text: &str) -> Option<&str> {
    ["0x", "0X", "\\x"].iter().find_map(|prefix| text.strip_prefix(prefix))
}

/// Reads a whole number in hex with `0x`, or in decimal as spreadsheets dress it.
pub(super) fn number(text: &str) -> Option<u64> {
    if let Some(digits) = without_prefix(text) {
        return u64::from_str_radix(digits, 16).ok();
    }
    let text = [".0", ".00", ",0", ",00"]
        .iter()
        .find_map(|zeros| text.strip_suffix(zeros))
        .unwrap_or(text);
    let groups: Vec<&str> =
        text.split([',', '.', ' ', '\'', '’', '_', '\u{a0}', '\u{202f}']).collect();
    groups[1..].iter().all(|group| group.len() == 3).then(|| groups.concat().parse().ok())?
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

    fn need<T>(&self, names: &[&str], parse: impl Fn(&'a str) -> Option<T>) -> Result<T, Problem> {
        let name = names[0];
        self.find(names, parse).ok_or_else(|| {
            let advice =
                if names == TIME { "; use seconds since 1970, or 2025-03-01 00:52:09" } else { "" };
            Problem::Field(match self.find(names, Some) {
                Some(value) => {
                    format!("cannot read `{name}` from {:?}{advice}", printable(value, 70))
                }
                None => format!("`{name}` is missing"),
            })
        })
    }

    /// Tells whether it has a place for a whole header, and nothing there.
    pub(super) fn lacks_header(&self) -> bool {
        self.find(&[HEADER, MERKLE_ROOT, &["sha3uncles"]].concat(), Some).is_none()
    }

    /// Tells whether its header is built from fields, of which none names the parent.
    pub(super) fn lacks_parent(&self) -> bool {
        !self.is_whole() && self.find(PARENT, Some).is_none()
    }

    /// Blockchair, whose rows name no parent, calls the height `id`. Elsewhere that numbers rows.
    pub(super) fn height(&self) -> Option<u64> {
        self.find(HEIGHT, number)
            .or_else(|| self.find(&["id"], number).filter(|_| self.lacks_parent()))
    }

    /// Returns the header's bytes.
    pub(super) fn header(&self) -> Result<Vec<u8>, Problem> {
        if self.is_whole() {
            self.need(HEADER, unhex)
        } else if self.0.contains_key("sha3uncles") {
            self.ethereum_header()
        } else {
            self.bitcoin_header()
        }
    }

    /// Tells whether one cell holds the whole header, or should.
    fn is_whole(&self) -> bool {
        let has_column = HEADER.iter().any(|name| self.0.contains_key(name));
        self.find(HEADER, Some).is_some() || (has_column && self.lacks_header())
    }

    fn bitcoin_header(&self) -> Result<Vec<u8>, Problem> {
        let word = |value: u64| u32::try_from(value).ok();
        let hex_word =
            |text: &str| u32::from_str_radix(without_prefix(text).unwrap_or(text), 16).ok();
        // Eight digits are hex: no real version or `bits` has eight in decimal.
        let either =
            |text: &str| if text.len() == 8 { hex_word(text) } else { word(number(text)?) };
        let version =
            self.find(&["versionhex"], hex_word).map_or_else(|| self.need(VERSION, either), Ok)?;
        let time =
            self.need(TIME, |text| word(number(text).map(seconds).or_else(|| date(text))?))?;
        let nonce =
            self.need(NONCE, |text| number(text).and_then(word).or_else(|| hex_word(text)))?;
        let parent = match self.find(PARENT, Some) {
            Some(_) => self.need(PARENT, |text| text.parse::<BlockId>().ok())?.to_le_bytes(),
            None => [0; 32],
        };
        let root = self.need(MERKLE_ROOT, |text| text.parse::<BlockId>().ok())?.to_le_bytes();
        let tail = [time, self.need(BITS, either)?, nonce].map(u32::to_le_bytes);
        Ok([&version.to_le_bytes()[..], &parent, &root, tail.as_flattened()].concat())
    }

    fn ethereum_header(&self) -> Result<Vec<u8>, Problem> {
        let base_fee = self.find(&["basefeepergas"], Some).map(|_| ("basefeepergas", true));
        let mut payload = Vec::new();
        for (name, is_number) in ETHEREUM.into_iter().chain(base_fee) {
            if is_number {
                self.need(&[name], number)?.encode(&mut payload);
            } else {
                self.need(&[name], unhex)?.as_slice().encode(&mut payload);
            }
        }
        let mut header = Vec::new();
        alloy_rlp::Header { list: true, payload_length: payload.len() }.encode(&mut header);
        Ok([header, payload].concat())
    }
}

/// Takes a time that is too large for a header, and whole in seconds, to be in milliseconds.
fn seconds(time: u64) -> u64 {
    if time > u32::MAX.into() && time.is_multiple_of(1000) { time / 1000 } else { time }
}

/// Reads a date and time, in UTC unless it has an offset.
fn date(text: &str) -> Option<u64> {
    let text = text.trim_end_matches("UTC").trim();
    let exact = text.parse::<jiff::Timestamp>().or_else(|_| format!("{text}Z").parse());
    exact.ok()?.as_second().try_into().ok()
}
