//! The ways in which exports and spreadsheets spell numbers and bytes.

use bitcoin::base64::Engine;
use bitcoin::base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use hashbeat_verifier::BlockId;

/// How a cell was taken, where there is more than one way.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) enum Spelling {
    /// It says nothing of how the rest of its column is spelt.
    #[default]
    Plain,
    Decimal,
    Hex,
    Base64,
    DayFirst,
    MonthFirst,
    /// A spreadsheet's count of days.
    Serial,
}

/// All that a cell can mean, the likeliest first. `12345678` is two numbers.
pub(super) type Readings<T> = Vec<(Spelling, T)>;

/// Returns the readings that exist. Two that agree are one.
pub(super) fn either<T: PartialEq>(readings: [(Spelling, Option<T>); 2]) -> Readings<T> {
    match readings {
        [(_, Some(first)), (_, Some(second))] if first == second => vec![(Spelling::Plain, first)],
        _ => readings.into_iter().filter_map(|(how, value)| Some((how, value?))).collect(),
    }
}

/// Converts each reading, and drops those for which `convert` has nothing.
pub(super) fn convert<T, U>(
    readings: Readings<T>,
    convert: impl Fn(T) -> Option<U>,
) -> Readings<U> {
    readings.into_iter().filter_map(|(how, value)| Some((how, convert(value)?))).collect()
}

/// Tells whether a cell is empty, or has a database's word for that.
pub(super) fn is_blank(text: &str) -> bool {
    ["", "\\N", "null", "none", "nan", "na", "n/a", "#n/a", "<na>"]
        .iter()
        .any(|blank| text.eq_ignore_ascii_case(blank))
}

pub(super) fn unhex(text: &str) -> Option<Vec<u8>> {
    hex::decode(without_prefix(text).unwrap_or(text)).ok()
}

fn without_prefix(text: &str) -> Option<&str> {
    ["0x", "0X", "\\x", "\\\\x"].iter().find_map(|prefix| text.strip_prefix(prefix))
}

fn unbase64(text: &str) -> Option<Vec<u8>> {
    let text = text.trim_end_matches('=');
    STANDARD_NO_PAD.decode(text).or_else(|_| URL_SAFE_NO_PAD.decode(text)).ok()
}

/// Reads bytes of any length.
pub(super) fn bytes(text: &str) -> Readings<Vec<u8>> {
    either([(Spelling::Hex, unhex(text)), (Spelling::Base64, unbase64(text))])
}

/// Reads exactly `N` bytes, whose length tells hex from base64. A spreadsheet makes zeros `0`.
pub(super) fn array<const N: usize>(text: &str) -> Option<[u8; N]> {
    let fitting = |bytes: Option<Vec<u8>>| bytes?.try_into().ok();
    let zeros = || (without_prefix(text).unwrap_or(text) == "0").then_some([0; N]);
    fitting(unhex(text)).or_else(|| fitting(unbase64(text))).or_else(zeros)
}

/// Reads a block's hash. `0` is none, since a column called `id` may number the rows.
pub(super) fn hash(text: &str) -> Option<BlockId> {
    array(text).filter(|bytes| *bytes != [0; 32]).map(BlockId::from_bytes)
}

/// Reads whole headers. Damaged hex is valid base64, and must not pass as that.
pub(super) fn headers(text: &str) -> Option<Vec<u8>> {
    unhex(text).or_else(|| unbase64(text).filter(|bytes| bytes.len() >= 80 && !is_hexlike(text)))
}

/// Tells whether text is long, and hex but for a few characters.
pub(super) fn is_hexlike(text: &str) -> bool {
    text.len() >= 80 && text.bytes().filter(u8::is_ascii_hexdigit).count() + 8 >= text.len()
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

/// Reads a whole number that may be hex without `0x`, or was dressed as decimal after that.
pub(super) fn integers(text: &str) -> Readings<u64> {
    let dressed = number(text);
    if without_prefix(text).is_some() {
        return dressed.map(|value| (Spelling::Plain, value)).into_iter().collect();
    }
    let in_hex = |digits: &str| u64::from_str_radix(digits, 16).ok();
    let hex = in_hex(text).or_else(|| in_hex(&dressed?.to_string()));
    either([(Spelling::Decimal, dressed.or_else(|| float(text))), (Spelling::Hex, hex)])
}

/// Reads a whole number such as `1.740000123E9`, if a float can hold it exactly.
fn float(text: &str) -> Option<u64> {
    let value: f64 = text.parse().ok().filter(|_| text.contains('.'))?;
    (value.fract() == 0.0 && (0.0..9e15).contains(&value)).then_some(value as u64)
}

/// Reads 32 bits, which a database may have kept as a signed number.
pub(super) fn words(text: &str) -> Readings<u32> {
    match text.strip_prefix('-').and_then(number) {
        Some(size @ ..=0x8000_0000) => vec![(Spelling::Decimal, (size as u32).wrapping_neg())],
        _ => convert(integers(text), |value| value.try_into().ok()),
    }
}
