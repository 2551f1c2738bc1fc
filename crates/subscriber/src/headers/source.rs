//! The one place where input is sniffed, decoded and limited.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::rc::Rc;

use hashbeat_verifier::text::decoded;

use super::ethereum;

const SNIFFED_BYTES: u64 = 8192;
const MAX_BYTES: u64 = 4 << 30;
/// Room for an Ethereum block with all its transactions.
pub(super) const MAX_RECORD_BYTES: u64 = 16 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Raw,
    Rlp,
    Json,
    /// Lines of cells with this delimiter. Hex lines are a table of one column.
    Table(u8),
}

/// An input as bytes, or as UTF-8 if it is text.
pub(super) struct Source<'a> {
    reader: Box<dyn Read + 'a>,
    pub(super) form: Form,
    total: u64,
    pub(super) mark: RecordMark,
}

/// Tells a [`Source`] that a record has ended, while a parser has borrowed it.
#[derive(Debug, Clone, Default)]
pub(super) struct RecordMark(Rc<Cell<u64>>);

impl RecordMark {
    pub(super) fn set(&self) {
        self.0.set(0);
    }
}

impl<'a> Source<'a> {
    pub(super) fn open(input: impl Read + 'a) -> io::Result<Self> {
        let (mut input, mut start) = (decoded(input), Vec::new());
        input.by_ref().take(SNIFFED_BYTES).read_to_end(&mut start)?;
        let text = String::from_utf8_lossy(&start);
        // Every binary header has a zero, or a version below 9, in its first bytes.
        let is_binary = text.chars().take(80).any(|c| c < '\t');
        let titles = titles_before_json(&text);
        let form = match titles {
            _ if ethereum::is_rlp(&start) => Form::Rlp,
            _ if is_binary => Form::Raw,
            Some(_) => Form::Json,
            None => Form::Table(delimiter(&text)),
        };
        if let Some(compressed) = compression(&start) {
            let cause = format!("this is a {compressed} file; unpack it, or export it as CSV");
            return Err(io::Error::new(ErrorKind::InvalidData, cause));
        }
        // The titles are emptied, and still count as lines.
        if let (Form::Json, Some(titles)) = (form, titles) {
            let lines = start.split_inclusive(|byte| *byte == b'\n').take(titles);
            let length: usize = lines.map(<[u8]>::len).sum();
            start.splice(..length, vec![b'\n'; titles]);
        }
        let reader = Box::new(Cursor::new(start).chain(input));
        Ok(Self { reader, form, total: 0, mark: RecordMark::default() })
    }

    pub(super) fn buffered(&mut self) -> impl BufRead {
        BufReader::with_capacity(1 << 16, self)
    }
}

impl Read for Source<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.reader.read(buffer)?;
        self.total += read as u64;
        self.mark.0.update(|bytes| bytes + read as u64);
        let refuse = |cause: &str| Err(io::Error::new(ErrorKind::FileTooLarge, cause));
        if self.total > MAX_BYTES {
            return refuse("the input is longer than 4 GiB, which is the limit");
        }
        if self.mark.0.get() > MAX_RECORD_BYTES {
            return refuse("a line or value is longer than 16 MiB, which is the limit");
        }
        Ok(read)
    }
}

/// Returns how many lines come before the JSON starts, if the text is JSON.
fn titles_before_json(text: &str) -> Option<usize> {
    let mut rest = text;
    for (titles, line) in text.split_inclusive('\n').enumerate() {
        if starts_json(rest.trim_start_matches([' ', '\t'])) {
            return Some(titles);
        }
        // A line with a hash in it is data.
        if line.split(|c: char| !c.is_ascii_hexdigit()).any(|digits| digits.len() >= 64) {
            return None;
        }
        rest = &rest[line.len()..];
    }
    None
}

/// A title may be in brackets too.
fn starts_json(text: &str) -> bool {
    let Some(inside) = text.strip_prefix(['{', '[']).map(str::trim_start) else { return false };
    let after_number = inside.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    text.starts_with('{')
        || inside.is_empty()
        || inside.starts_with(['{', '[', ']', '"'])
        || after_number.trim_start().starts_with(',')
}

/// Picks the delimiter that the most lines have, since a title may hold any of them.
fn delimiter(text: &str) -> u8 {
    let lines_with = |delimiter: &u8| {
        text.split(['\n', '\r']).filter(|line| line.contains(char::from(*delimiter))).count()
    };
    // The last of equals wins. Numbers in a table with semicolons may have commas.
    [b',', b'|', b';', b'\t']
        .into_iter()
        .max_by_key(lines_with)
        .filter(|best| lines_with(best) > 0)
        .unwrap_or(b',')
}

fn compression(start: &[u8]) -> Option<&'static str> {
    match start {
        [0x1f, 0x8b, 8, ..] => Some("gzip"),
        [b'P', b'K', 3, 4, ..] => Some("zip or spreadsheet"),
        [b'P', b'A', b'R', b'1', ..] => Some("Parquet"),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Some("zstd"),
        _ => None,
    }
}
