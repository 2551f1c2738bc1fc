//! Cutting a byte stream into lines, with bounded memory.

/// The longest line that is parsed. Real `mining.notify` lines reach 34 KB.
const MAX_LINE: usize = 64 * 1024;

/// A part of the stream. All pieces, joined in order, are the stream itself.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Piece<'a> {
    /// A whole line, with its line feed.
    Line(&'a [u8]),
    /// The start of a line that is too long, or is no JSON object.
    JunkStart(&'a [u8]),
    /// More of that line.
    Junk(&'a [u8]),
}

#[derive(Debug, Default)]
pub(crate) struct Lines {
    partial: Vec<u8>,
    in_junk: bool,
}

impl Lines {
    /// Hands `take` every piece that `chunk` completes.
    pub(crate) fn feed(&mut self, mut chunk: &[u8], mut take: impl FnMut(Piece<'_>)) {
        while !chunk.is_empty() {
            let end = memchr::memchr(b'\n', chunk).map(|index| index + 1);
            let (part, rest) = chunk.split_at(end.unwrap_or(chunk.len()));
            chunk = rest;
            if self.in_junk {
                self.in_junk = end.is_none();
                take(Piece::Junk(part));
            } else if self.partial.is_empty() && end.is_some() && part.len() <= MAX_LINE {
                take(Piece::Line(part));
            } else {
                self.partial.extend_from_slice(part);
                let opening = self.partial.iter().take(64).find(|byte| !byte.is_ascii_whitespace());
                if self.partial.len() > MAX_LINE || opening.is_some_and(|byte| *byte != b'{') {
                    self.in_junk = end.is_none();
                    take(Piece::JunkStart(&std::mem::take(&mut self.partial)));
                } else if end.is_some() {
                    take(Piece::Line(&std::mem::take(&mut self.partial)));
                }
            }
        }
    }

    /// Tells whether part of an unfinished line has been handed out.
    pub(crate) fn is_in_junk(&self) -> bool {
        self.in_junk
    }

    /// Returns what has not been handed out.
    pub(crate) fn rest(&self) -> &[u8] {
        &self.partial
    }
}
