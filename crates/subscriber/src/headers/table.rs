//! CSV, TSV and lines of hex.

use std::io::{self, Read};

use hashbeat_verifier::text::printable;

use super::assembler::Assembler;
use super::error::count;
use super::fields::{self, Fields};
use super::source::Source;
use super::{InputError, Place, Problem, auxpow, ethereum, values};

/// How many rows of titles and notes may come before the table.
const MAX_TITLE_ROWS: u32 = 100;

/// The columns that are looked at, beside those that are long enough for a header.
const MAX_COLUMNS: usize = 256;

pub(super) fn read(
    source: &mut Source<'_>,
    delimiter: u8,
    rows: &mut Assembler<'_>,
) -> Result<(), InputError> {
    let mut has_data = false;
    let mut titles = 0;
    each_row(source, delimiter, fields::describe_header, |place, cells, fields| {
        if let Some(fields) = fields {
            return rows.take_fields(fields, Vec::new(), place);
        }
        // Without column names, the header is the word that looks like one.
        let words = || cells.iter().flat_map(|cell| cell.split_whitespace()).map(unwrapped);
        let longest = words().max_by_key(|word| word.len()).unwrap_or_default();
        let is_hexlike = values::is_hexlike(longest);
        // Some other table, such as one of coinbase scripts.
        if is_hexlike && !has_data && cells.len() > 1 && longest.len() < 150 {
            return Err(InputError::NoHeaders);
        }
        has_data |= is_hexlike;
        if !has_data {
            let is_title = count(&mut titles)? <= MAX_TITLE_ROWS;
            return if is_title { Ok(()) } else { Err(InputError::NoHeaders) };
        }
        // A line may list several. Those of Ethereum and Dogecoin differ in length.
        let is_header = |word: &&str| word.len() == longest.len() || is_long_header(word);
        words().filter(is_header).try_for_each(|word| {
            let Some(bytes) = values::unhex(word) else {
                let cause = format!("expected a header in hex, found {:?}", printable(word, 24));
                return Err(Problem::Field(cause).at(place));
            };
            rows.take_bytes(&bytes, place)
        })
    })
}

fn is_long_header(word: &str) -> bool {
    let is_header = |bytes: Vec<u8>| ethereum::is_rlp(&bytes) || auxpow::is_flagged(&bytes);
    word.len() >= 160 && values::unhex(word).is_some_and(is_header)
}

/// Calls `take` for each row with content. Once a row of names has passed `is_names`, it gets
/// the row's fields too. Comments and repeats of the names are passed over.
pub(super) fn each_row(
    source: &mut Source<'_>,
    delimiter: u8,
    is_names: fn(&[String]) -> bool,
    mut take: impl FnMut(Place, &[&str], Option<&Fields<'_>>) -> Result<(), InputError>,
) -> Result<(), InputError> {
    let mark = source.mark.clone();
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(Recent { source, start: 0, bytes: Vec::new() });
    let mut row = csv::ByteRecord::new();
    let mut names = None::<Vec<String>>;
    let mut rows = 0;
    while reader.read_byte_record(&mut row).map_err(io::Error::from)? {
        mark.set();
        count(&mut rows)?;
        // The reader stands after the row's line feed, but before that of a CRLF.
        let end = reader.position();
        let line = end.line() - u64::from(reader.get_ref().has_line_feed_before(end.byte()));
        let place = Place::Line((line as u32).max(rows));
        let kept =
            row.iter().enumerate().filter(|(at, cell)| *at < MAX_COLUMNS || cell.len() >= 160);
        let text: Vec<_> = kept.map(|(_, cell)| String::from_utf8_lossy(cell)).collect();
        let cells: Vec<&str> = text.iter().map(|cell| unwrapped(cell)).collect();
        if is_decoration(&cells) {
            continue;
        }
        if cells.iter().all(|cell| cell.len() < 64) {
            let plain: Vec<String> = cells.iter().map(|cell| fields::plain_name(cell)).collect();
            if is_names(&plain) {
                names = Some(plain);
                continue;
            }
        }
        // A full row that starts with `#` holds a spreadsheet's error, and is no comment.
        let is_full =
            names.as_ref().is_some_and(|names| names.len() > 1 && cells.len() == names.len());
        if is_full || !cells[0].starts_with('#') {
            let fields = names.as_ref().map(|names| {
                Fields(names.iter().map(String::as_str).zip(cells.iter().copied()).collect())
            });
            take(place, &cells, fields.as_ref())?;
        }
    }
    Ok(())
}

/// Keeps the bytes that the parser is working on, which tell on which line a row ends.
struct Recent<R> {
    source: R,
    /// Where `bytes` are in the input.
    start: u64,
    bytes: Vec<u8>,
}

impl<R> Recent<R> {
    fn has_line_feed_before(&self, position: u64) -> bool {
        let index = position.checked_sub(self.start + 1);
        index.and_then(|index| self.bytes.get(index as usize)) == Some(&b'\n')
    }
}

impl<R: Read> Read for Recent<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.source.read(buffer)?;
        if read > 0 {
            self.start += self.bytes.len() as u64;
            buffer[..read].clone_into(&mut self.bytes);
        }
        Ok(read)
    }
}

/// Tells whether a row is blank, a rule such as `---+---`, or `psql`'s count of rows.
fn is_decoration(cells: &[&str]) -> bool {
    let is_count = |cell: &str| cell.starts_with('(') && cell.ends_with(" rows)");
    cells.iter().all(|cell| is_count(cell) || cell.chars().all(|c| "-+=:`".contains(c)))
}

/// Takes off padding, and the ways in which spreadsheets mark a cell as text: `'…` and `="…"`.
fn unwrapped(cell: &str) -> &str {
    let is_padding = |c: char| c.is_whitespace() || "\"'\u{feff}\u{200b}\u{1a}".contains(c);
    cell.strip_prefix("=\"").unwrap_or(cell).trim_matches(is_padding)
}
