//! Reads shares from text as people save it: lines, JSON objects or arrays, in any usual encoding.

use std::io::{self, BufReader, Read};

use hashbeat_verifier::Chain;
use hashbeat_verifier::text::decoded;

use crate::{Share, ShareError};

/// The longest text of one share. The rest of a longer one is not kept.
const MAX_ITEM: usize = 1 << 20;
/// A Bitcoin header in hex.
const HEADER_DIGITS: usize = 160;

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

/// Hands `take` each share in `input` as soon as it is whole, with the number of its line. A bad
/// share loses none of the others.
///
/// # Errors
/// If `input` cannot be read.
pub fn read_shares(
    input: impl Read,
    chain: Chain,
    mut take: impl FnMut(u64, Result<Share, ShareError>),
) -> io::Result<()> {
    let (place, item) = (Place::Between, String::new());
    let mut file = ShareFile { chain, place, previous: b'\n', line: 1, item, number: 0 };
    for byte in BufReader::new(decoded(input)).bytes() {
        file.read(byte?, &mut take);
    }
    file.end_item(&mut take);
    Ok(())
}

struct ShareFile {
    chain: Chain,
    place: Place,
    previous: u8,
    line: u64,
    item: String,
    /// The line on which the item began or, where a line has many, its place among all items.
    number: u64,
}

impl ShareFile {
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
        struct Bytewise<'a>(&'a [u8]);
        impl Read for Bytewise<'_> {
            fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
                self.0.by_ref().take(1).read(buffer)
            }
        }
        let [whole, bytewise] =
            [&mut &*bytes as &mut dyn Read, &mut Bytewise(bytes)].map(|input| {
                let mut found = (Vec::new(), Vec::new());
                let take = |line, share: Result<Share, _>| match share {
                    Ok(share) => found.0.push(hex::encode(share.header.as_bytes())),
                    Err(_) => found.1.push(line),
                };
                read_shares(input, Chain::Bitcoin, take).unwrap();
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
