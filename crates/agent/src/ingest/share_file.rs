//! Reads shares from text as people save it: lines, JSON objects or arrays, in any usual encoding.

use hashbeat_verifier::Chain;
use hashbeat_verifier::text::encoding_of;

use crate::{Share, ShareError};

/// The longest text of one share. The rest of a longer one is not kept.
const MAX_ITEM: usize = 1 << 20;
/// A Bitcoin header in hex.
const HEADER_DIGITS: usize = 160;
/// Stands for anything outside ASCII, which can only be a name or a byte-order mark.
const FOREIGN: u8 = 0xff;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Encoding {
    Unknown,
    /// UTF-8, Latin-1 or any other that agrees with ASCII.
    Bytes,
    Utf16 {
        is_big_endian: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Place {
    Between,
    Comment,
    /// In a header in hex, or in something else that is no object.
    Word,
    Object {
        depth: u32,
    },
    Text {
        depth: u32,
        is_escaped: bool,
    },
}

/// Takes a stream of shares in pieces of any size. A bad share loses none of the others.
#[derive(Debug)]
pub struct ShareFile {
    chain: Chain,
    encoding: Encoding,
    /// The first of two bytes that are needed together.
    half: Option<u8>,
    place: Place,
    previous: u8,
    line: u64,
    item: String,
    /// The line on which the item began or, where a line has many, its place among all items.
    number: u64,
}

impl ShareFile {
    /// Starts at the beginning of a stream.
    pub fn new(chain: Chain) -> Self {
        Self {
            chain,
            encoding: Encoding::Unknown,
            half: None,
            place: Place::Between,
            previous: b'\n',
            line: 1,
            item: String::new(),
            number: 0,
        }
    }

    /// Hands `take` each share that `bytes` complete, with the number of its line.
    pub fn feed(&mut self, bytes: &[u8], take: &mut impl FnMut(u64, Result<Share, ShareError>)) {
        for &byte in bytes {
            if self.encoding == Encoding::Bytes {
                self.read(byte, take);
                continue;
            }
            let Some(first) = self.half.take() else {
                self.half = Some(byte);
                continue;
            };
            if self.encoding == Encoding::Unknown {
                self.encoding = match encoding_of(&[first, byte]).0.name() {
                    "UTF-16BE" => Encoding::Utf16 { is_big_endian: true },
                    "UTF-16LE" => Encoding::Utf16 { is_big_endian: false },
                    _ => Encoding::Bytes,
                };
            }
            match (self.encoding, first, byte) {
                (Encoding::Utf16 { is_big_endian: true }, 0, low)
                | (Encoding::Utf16 { is_big_endian: false }, low, 0) => self.read(low, take),
                (Encoding::Utf16 { .. }, ..) => self.read(FOREIGN, take),
                _ => [first, byte].into_iter().for_each(|byte| self.read(byte, take)),
            }
        }
    }

    /// Ends the stream, whose last line need not be finished.
    pub fn finish(mut self, take: &mut impl FnMut(u64, Result<Share, ShareError>)) {
        self.half.take().into_iter().for_each(|byte| self.read(byte, take));
        self.end_item(take);
    }

    fn read(&mut self, byte: u8, take: &mut impl FnMut(u64, Result<Share, ShareError>)) {
        let is_line_end = matches!(byte, b'\r' | b'\n');
        let starts_line = matches!(self.previous, b'\r' | b'\n');
        self.line += u64::from(is_line_end && (self.previous, byte) != (b'\r', b'\n'));
        self.previous = byte;
        let has_ended = match self.place {
            Place::Between => false,
            Place::Comment | Place::Text { .. } => is_line_end,
            Place::Word => is_line_end || matches!(byte, b',' | b']') || !byte.is_ascii(),
            // An object that was cut short gives way to the next share.
            Place::Object { .. } => starts_line && (byte == b'{' || byte.is_ascii_alphanumeric()),
        };
        if has_ended {
            self.end_item(take);
        }
        if self.place == Place::Between {
            self.place = match byte {
                b'#' => Place::Comment,
                b'{' => Place::Object { depth: 0 },
                b',' | b'[' | b']' | ..=b' ' | 0x7f.. => return,
                _ => Place::Word,
            };
            self.number = self.line.max(self.number + 1);
        }
        let is_text = matches!(self.place, Place::Text { .. });
        if self.item.len() < MAX_ITEM {
            self.item.push(if !byte.is_ascii() || (is_text && byte < b' ') {
                '?'
            } else {
                byte.into()
            });
        }
        self.place = match (self.place, byte) {
            (Place::Object { depth: 1 }, b'}') => return self.end_item(take),
            (Place::Object { depth }, b'}') => Place::Object { depth: depth - 1 },
            (Place::Object { depth }, b'{') => Place::Object { depth: depth.saturating_add(1) },
            (Place::Object { depth }, b'"') => Place::Text { depth, is_escaped: false },
            (Place::Text { depth, is_escaped: false }, b'"') => Place::Object { depth },
            (Place::Text { depth, is_escaped }, _) => {
                Place::Text { depth, is_escaped: !is_escaped && byte == b'\\' }
            }
            (place, _) => place,
        };
    }

    fn end_item(&mut self, take: &mut impl FnMut(u64, Result<Share, ShareError>)) {
        let text = self.item.trim_matches(|c| c <= ' ' || matches!(c, '"' | '\''));
        // `curl -d` strips the line ends.
        let is_run = self.chain == Chain::Bitcoin
            && text.len() > HEADER_DIGITS
            && text.len().is_multiple_of(HEADER_DIGITS)
            && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        match std::mem::replace(&mut self.place, Place::Between) {
            Place::Between | Place::Comment => {}
            // The title of a spreadsheet's column.
            Place::Word if text.eq_ignore_ascii_case("header") => {}
            Place::Word if is_run => (0..text.len()).step_by(HEADER_DIGITS).for_each(|start| {
                take(self.number, Share::parse(&text[start..][..HEADER_DIGITS], self.chain));
            }),
            _ => take(self.number, Share::parse(text, self.chain)),
        }
        self.item.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers() -> [String; 2] {
        ["1d", "1c"].map(|byte| byte.repeat(80))
    }

    /// Returns the headers, and the lines of the errors, which must not depend on the cutting.
    fn read(bytes: &[u8]) -> (Vec<String>, Vec<u64>) {
        let [whole, bytewise] = [bytes.len(), 1].map(|size| {
            let mut found = (Vec::new(), Vec::new());
            let mut take = |line, share: Result<Share, _>| match share {
                Ok(share) => found.0.push(hex::encode(share.header.as_bytes())),
                Err(_) => found.1.push(line),
            };
            let mut file = ShareFile::new(Chain::Bitcoin);
            bytes.chunks(size).for_each(|chunk| file.feed(chunk, &mut take));
            file.finish(&mut take);
            found
        });
        assert_eq!(whole, bytewise);
        whole
    }

    #[test]
    fn every_way_of_saving_gives_the_same_shares() {
        let [a, b] = headers();
        let objects = [&a, &b].map(|header| {
            serde_json::json!({ "worker": "}\"尢\\", "header": header, "more": [{ "a": 1 }] })
        });
        for text in [
            format!("{a}\n{b}"),
            format!("\r\n {a}\t\r\n\r\n{b}\r\n\x1a"),
            format!("{a}\r{b}\r"),
            format!("{a}\n\u{feff}{b}\n"),
            format!("{a}{b}"),
            format!("0x{a}\n0x{b}\n").to_uppercase(),
            format!("# from the east\nheader\n\"{a}\",\n'{b}'\n"),
            format!("[\"{a}\",\"{b}\"]"),
            format!("[\"{a}\"]\n[{},]\n", objects[1]),
            format!("{:#}\n{:#}\n", objects[0], objects[1]),
            format!("{}{}", objects[0], objects[1]),
            format!("{:#}", serde_json::json!(objects)),
            format!(
                "{{\"header\":\"{a}\",\"share_difficulty\":\"1e-12\",\"merkle_branch\":null}}\n\
                 {{\"worker\":\"a\tb\",\"header\":\"{b}\"}}"
            ),
        ] {
            let marked = format!("\u{feff}{text}");
            let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
                text.encode_utf16().flat_map(order).collect()
            };
            let latin1 = text.chars().map(|c| u8::try_from(c).unwrap_or(0xe9)).collect();
            for bytes in [
                utf16(&marked, u16::to_le_bytes),
                utf16(&marked, u16::to_be_bytes),
                utf16(&text, u16::to_le_bytes),
                latin1,
                text.clone().into_bytes(),
                marked.into_bytes(),
            ] {
                assert_eq!(read(&bytes), (headers().to_vec(), vec![]), "{text}");
            }
        }
    }

    #[test]
    fn a_bad_share_is_named_by_its_line_and_loses_no_other() {
        let [a, b] = headers();
        let endless = "x".repeat(2 * MAX_ITEM);
        for bad in ["zz", "{\"header\":\"1d", "{\"header\":", "{\"a\":{}", "{}", &a[2..], &endless]
        {
            let text = format!("{a}\r\n\r\n{bad}\r\n{{\"header\":\"{b}\"}}");
            assert_eq!(read(text.as_bytes()), (headers().to_vec(), vec![3]), "{bad:.20}");
        }
    }
}
