//! Cutting a byte stream into lines and BTCAgent's binary frames, with bounded memory.

/// The longest line from a miner that is parsed. ckpool allows 1 KiB.
pub(crate) const MAX_MINER_LINE: usize = 64 * 1024;
/// The longest line from a pool that is parsed: a job whose coinbase fills a block.
pub(crate) const MAX_POOL_LINE: usize = 2 * 1024 * 1024 + 64 * 1024;
/// Starts a frame. Then come a command, and the frame's whole length in two bytes.
const FRAME_MARK: u8 = 0x7f;
const FRAME_HEAD: usize = 4;

/// A part of the stream. All pieces, joined in order, are the stream itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Piece<'a> {
    /// A whole line, with its line feed.
    Line(&'a [u8]),
    /// A whole frame.
    Frame(&'a [u8]),
    /// The start of a line that is too long, or is no JSON object.
    JunkStart(&'a [u8]),
    /// More of that line, or the rest of one whose start was lost.
    Junk(&'a [u8]),
}

impl<'a> Piece<'a> {
    pub(crate) fn bytes(self) -> &'a [u8] {
        let (Self::Line(bytes) | Self::Frame(bytes) | Self::JunkStart(bytes) | Self::Junk(bytes)) =
            self;
        bytes
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    InStep,
    InJunk,
    /// Bytes were lost just before the next one.
    AfterGap,
}

#[derive(Debug)]
pub(crate) struct Lines {
    max_line: usize,
    partial: Vec<u8>,
    state: State,
    has_frames: bool,
}

impl Lines {
    pub(crate) fn new(max_line: usize) -> Self {
        Self { max_line, partial: Vec::new(), state: State::InStep, has_frames: false }
    }

    /// Hands `take` every piece that `chunk` completes.
    pub(crate) fn feed(&mut self, mut chunk: &[u8], mut take: impl FnMut(Piece<'_>)) {
        while let Some(&next) = chunk.first() {
            if self.state == State::AfterGap {
                let is_start = matches!(next, b'{' | FRAME_MARK);
                self.state = if is_start { State::InStep } else { State::InJunk };
            }
            let used = match (self.state, *self.partial.first().unwrap_or(&next)) {
                (State::InJunk, _) => self.junk(chunk, &mut take),
                (_, FRAME_MARK) => self.frame(chunk, &mut take),
                _ => self.line(chunk, &mut take),
            };
            chunk = &chunk[used..];
        }
    }

    fn line(&mut self, chunk: &[u8], take: &mut impl FnMut(Piece<'_>)) -> usize {
        let end = memchr::memchr(b'\n', chunk).map(|index| index + 1);
        let part = &chunk[..end.unwrap_or(chunk.len())];
        if self.partial.is_empty() && end.is_some() && part.len() <= self.max_line {
            take(Piece::Line(part));
            return part.len();
        }
        self.partial.extend_from_slice(part);
        let opening = self.partial.iter().take(64).find(|byte| !byte.is_ascii_whitespace());
        if self.partial.len() > self.max_line || opening.is_some_and(|byte| *byte != b'{') {
            self.state = if end.is_none() { State::InJunk } else { State::InStep };
            take(Piece::JunkStart(&std::mem::take(&mut self.partial)));
        } else if end.is_some() {
            take(Piece::Line(&std::mem::take(&mut self.partial)));
        }
        part.len()
    }

    fn frame(&mut self, chunk: &[u8], take: &mut impl FnMut(Piece<'_>)) -> usize {
        let length_of = |frame: &[u8]| match frame {
            [_, _, low, high, ..] => usize::from(u16::from_le_bytes([*low, *high])),
            _ => FRAME_HEAD,
        };
        let used = chunk.len().min(length_of(&self.partial) - self.partial.len());
        self.partial.extend_from_slice(&chunk[..used]);
        let length = length_of(&self.partial);
        if length < FRAME_HEAD {
            self.state = State::InJunk;
            take(Piece::JunkStart(&std::mem::take(&mut self.partial)));
        } else if self.partial.len() == length {
            self.has_frames = true;
            take(Piece::Frame(&std::mem::take(&mut self.partial)));
        }
        used
    }

    /// Junk ends with its line. BTCAgent sends no more lines, so there it ends at the next frame.
    fn junk(&mut self, chunk: &[u8], take: &mut impl FnMut(Piece<'_>)) -> usize {
        let end = memchr::memchr2(b'\n', if self.has_frames { FRAME_MARK } else { b'\n' }, chunk);
        let used = end.map_or(chunk.len(), |index| index + usize::from(chunk[index] == b'\n'));
        self.state = if end.is_none() { State::InJunk } else { State::InStep };
        take(Piece::Junk(&chunk[..used]));
        used
    }

    /// Forgets the unfinished piece, and goes on at the next one that is whole.
    pub(crate) fn skip_gap(&mut self) {
        (self.partial, self.state) = (Vec::new(), State::AfterGap);
    }

    /// Hands out the unfinished piece after all.
    pub(crate) fn take_rest(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.partial)
    }

    /// Tells whether part of an unfinished line has been handed out.
    pub(crate) fn is_in_junk(&self) -> bool {
        self.state == State::InJunk
    }

    /// Returns what has not been handed out.
    pub(crate) fn rest(&self) -> &[u8] {
        &self.partial
    }
}
