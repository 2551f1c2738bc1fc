//! Cuts a stream of text into its entries: lines, JSON objects, or the items of a JSON array.
//!
//! An entry that is cut short gives way to the next, so damage costs only the entry that it hits.

use std::io::{self, BufRead};

/// The rest of a longer entry is not kept.
pub(super) const MAX_ENTRY_BYTES: usize = 256 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Within {
    Nothing,
    /// Hex, or anything else that is no object.
    Word,
    Object {
        depth: u32,
    },
    Text {
        depth: u32,
        is_escaped: bool,
    },
}

/// Gives each entry with the line on which it begins. Every line end in an entry is `\n`.
pub(super) struct Entries<R> {
    input: R,
    line: u64,
    previous: u8,
}

impl<R: BufRead> Entries<R> {
    pub(super) fn new(input: R) -> Self {
        Self { input, line: 1, previous: b'\n' }
    }

    pub(super) fn next_entry(&mut self) -> io::Result<Option<(u64, String)>> {
        let (mut within, mut entry, mut first_line) = (Within::Nothing, Vec::new(), self.line);
        let mut has_ended = false;
        while !has_ended {
            let chunk = self.input.fill_buf()?;
            has_ended = chunk.is_empty();
            let mut used = 0;
            for &byte in chunk {
                let starts_line = matches!(self.previous, b'\r' | b'\n');
                has_ended = has_ended || ends_before(within, byte, starts_line);
                if has_ended {
                    break;
                }
                used += 1;
                if (std::mem::replace(&mut self.previous, byte), byte) == (b'\r', b'\n') {
                    continue;
                }
                let byte = if byte == b'\r' { b'\n' } else { byte };
                self.line += u64::from(byte == b'\n');
                if within == Within::Nothing {
                    first_line = self.line;
                }
                has_ended = (within, byte) == (Within::Object { depth: 1 }, b'}');
                within = after(within, byte);
                if within != Within::Nothing && entry.len() < MAX_ENTRY_BYTES {
                    entry.push(byte);
                }
            }
            self.input.consume(used);
        }
        Ok((!entry.is_empty()).then(|| (first_line, String::from_utf8_lossy(&entry).into())))
    }
}

fn ends_before(within: Within, byte: u8, starts_line: bool) -> bool {
    match within {
        Within::Nothing => false,
        Within::Word => matches!(byte, b'\r' | b'\n' | b',' | b']' | b'{'),
        Within::Text { .. } => matches!(byte, b'\r' | b'\n'),
        Within::Object { .. } => starts_line && (byte == b'{' || byte.is_ascii_alphanumeric()),
    }
}

fn after(within: Within, byte: u8) -> Within {
    match (within, byte) {
        (Within::Nothing, b'{') => Within::Object { depth: 1 },
        // Files that were joined may each have a byte-order mark.
        (Within::Nothing, b',' | b'[' | b']' | ..=b' ' | 0xef | 0xbb | 0xbf) => Within::Nothing,
        (Within::Nothing, _) => Within::Word,
        (Within::Object { depth }, b'{') => Within::Object { depth: depth.saturating_add(1) },
        (Within::Object { depth }, b'}') => Within::Object { depth: depth - 1 },
        (Within::Object { depth }, b'"') => Within::Text { depth, is_escaped: false },
        (Within::Text { depth, is_escaped: false }, b'"') => Within::Object { depth },
        (Within::Text { depth, is_escaped }, _) => {
            Within::Text { depth, is_escaped: !is_escaped && byte == b'\\' }
        }
        _ => within,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_entry_has_its_line_however_the_text_is_cut_or_damaged() {
        let text = "ab\r\n\r\n[\"cd\", {\r \"a\": \"}\\\"\"\n}]\n{\"cut\n{\"b\":\n{}{}";
        let expected = [
            (1, "ab"),
            (3, "\"cd\""),
            (3, "{\n \"a\": \"}\\\"\"\n}"),
            (6, "{\"cut"),
            (7, "{\"b\":\n"),
            (8, "{}"),
            (8, "{}"),
        ];
        for size in [1, 2, 7, 1000] {
            let mut entries = Entries::new(io::BufReader::with_capacity(size, text.as_bytes()));
            let found: Vec<_> = std::iter::from_fn(|| entries.next_entry().unwrap()).collect();
            assert_eq!(found, expected.map(|(line, entry)| (line, entry.to_owned())), "{size}");
        }
    }
}
