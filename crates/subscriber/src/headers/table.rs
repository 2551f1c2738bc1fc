//! CSV, TSV and lines of hex.

use hashbeat_verifier::internal::printable;

use super::assembler::Assembler;
use super::error::count;
use super::fields::{self, Fields};
use super::record::{Record, Sink};
use super::source::Source;
use super::{InputError, Place, Problem};

/// How many rows of titles and notes may come before the table.
const MAX_TITLE_ROWS: u32 = 100;

/// A row with no header is an error, unless there is `without_header` to count it in.
pub(super) fn read(
    source: &mut Source<'_>,
    delimiter: u8,
    mut without_header: Option<&mut usize>,
    sink: Sink<'_>,
) -> Result<(), InputError> {
    let mut assembler = Assembler::default();
    let mut has_data = false;
    let mut titles = 0;
    each_row(source, delimiter, fields::describe_header, |place, cells, fields| {
        // Without column names, the header is the cell that looks like one.
        let longest =
            cells.iter().flat_map(|cell| cell.split_whitespace()).max_by_key(|word| word.len());
        let longest = longest.unwrap_or_default();
        let is_hexlike = longest.len() >= 80
            && longest.bytes().filter(u8::is_ascii_hexdigit).count() + 8 >= longest.len();
        match fields {
            Some(fields)
                if fields.lacks_header()
                    && let Some(skipped) = &mut without_header =>
            {
                **skipped += 1;
                Ok(())
            }
            Some(fields) => assembler.take(fields, place, sink),
            // Some other table, such as one of coinbase scripts.
            None if is_hexlike && !has_data && cells.len() > 1 && longest.len() < 150 => {
                Err(InputError::NoHeaders)
            }
            None if is_hexlike || has_data => {
                has_data = true;
                let Some(bytes) = fields::unhex(longest) else {
                    let cause =
                        format!("expected a header in hex, found {:?}", printable(longest, 24));
                    return Err(Problem::Field(cause).at(place));
                };
                sink(Record::new(place, &bytes))
            }
            None if count(&mut titles)? > MAX_TITLE_ROWS => Err(InputError::NoHeaders),
            None => Ok(()),
        }
    })
}

/// Calls `take` for each row with content. Once a row of names has passed `is_names`, it gets
/// the row's fields too. Comments and repeats of the names are passed over.
pub(super) fn each_row(
    source: &mut Source<'_>,
    delimiter: u8,
    is_names: fn(&[String]) -> bool,
    mut take: impl FnMut(Place, &[&str], Option<&Fields<'_>>) -> Result<(), InputError>,
) -> Result<(), InputError> {
    let mark = source.mark();
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(source);
    let mut row = csv::ByteRecord::new();
    let mut names = None::<Vec<String>>;
    let mut rows = 0;
    while reader.read_byte_record(&mut row).map_err(std::io::Error::from)? {
        mark.set();
        count(&mut rows)?;
        // The reader stands after the row's line feed, but before that of a CRLF.
        let line = row
            .position()
            .map_or(0, csv::Position::line)
            .max(reader.position().line().saturating_sub(1));
        let place = Place::Line((line as u32).max(rows));
        let text: Vec<_> = row.iter().take(256).map(String::from_utf8_lossy).collect();
        let cells: Vec<&str> = text.iter().map(|cell| unwrapped(cell)).collect();
        if cells.iter().all(|cell| cell.is_empty()) {
            continue;
        }
        if cells.iter().all(|cell| cell.len() < 40) {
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

/// Takes off padding, and the ways in which spreadsheets mark a cell as text: `'…` and `="…"`.
fn unwrapped(cell: &str) -> &str {
    let is_padding = |c: char| c.is_whitespace() || "\"'\u{feff}\u{200b}\u{1a}".contains(c);
    cell.strip_prefix("=\"").unwrap_or(cell).trim_matches(is_padding)
}
