//! Finds the values in a line of JSON, without copying or judging them.
//!
//! Pools and miners read JSON loosely: a worker's name need not be UTF-8, a key may repeat, and
//! anything may follow the closing brace. A strict parser would lose shares that the pool accepts.

use std::borrow::Cow;
use std::ops::Range;

/// A value as it was written. It is empty where there is none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Value<'a>(&'a [u8]);

impl<'a> Value<'a> {
    pub(crate) fn of(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub(crate) fn raw(self) -> &'a [u8] {
        self.0
    }

    pub(crate) fn is_null(self) -> bool {
        matches!(self.0, b"" | b"null")
    }

    pub(crate) fn is_string(self) -> bool {
        self.0.first() == Some(&b'"')
    }

    /// Returns a string's content with its escapes left in, or any other value as it was written.
    pub(crate) fn bare(self) -> &'a [u8] {
        match self.0 {
            [b'"', inside @ .., b'"'] => inside,
            other => other,
        }
    }

    /// Like [`Value::bare`], but with the escapes undone.
    pub(crate) fn text(self) -> Cow<'a, [u8]> {
        if self.0.contains(&b'\\')
            && let Ok(text) = serde_json::from_slice::<String>(self.0)
        {
            return Cow::Owned(text.into_bytes());
        }
        Cow::Borrowed(self.bare())
    }

    /// Reads a number, in quotes or not.
    pub(crate) fn number(self) -> Option<f64> {
        std::str::from_utf8(self.bare()).ok()?.trim().parse().ok()
    }

    /// Returns an array's items.
    pub(crate) fn items(self) -> Option<Vec<Self>> {
        let mut items = Vec::new();
        Reader::new(self.0).items(|item| items.push(item))?;
        Some(items)
    }

    /// Returns an object's last value under `name`.
    pub(crate) fn field(self, name: &str) -> Option<Self> {
        let mut found = None;
        Reader::new(self.0).fields(|key, reader| {
            let value = reader.value()?;
            found = (key == name.as_bytes()).then_some(value).or(found);
            Some(())
        })?;
        found
    }

    /// Returns its place in `line`, from which it must have been read.
    pub(crate) fn place_in(self, line: &[u8]) -> Range<usize> {
        let start = self.0.as_ptr().addr() - line.as_ptr().addr();
        start..start + self.0.len()
    }
}

/// The part of a line that is still unread. Each method gives `None` if the line ends too soon.
pub(super) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn new(line: &'a [u8]) -> Self {
        Self(line)
    }

    /// Returns the next byte that is not white space.
    pub(super) fn peek(&mut self) -> Option<u8> {
        self.0 = self.0.trim_ascii_start();
        self.0.first().copied()
    }

    fn take(&mut self, byte: u8) -> Option<()> {
        (self.peek()? == byte).then(|| self.0 = &self.0[1..])
    }

    #[inline]
    pub(super) fn value(&mut self) -> Option<Value<'a>> {
        let length = match self.peek()? {
            b'"' => string_length(self.0)?,
            b'[' | b'{' => nest_length(self.0)?,
            _ => self.0.iter().position(|byte| matches!(byte, b',' | b']' | b'}' | ..=b' '))?,
        };
        let (value, rest) = self.0.split_at(length);
        self.0 = rest;
        (length > 0).then_some(Value(value))
    }

    pub(super) fn items(&mut self, mut take: impl FnMut(Value<'a>)) -> Option<()> {
        self.list(*b"[]", |reader| reader.value().map(&mut take))
    }

    /// Hands `take` each key of an object. It must read the value.
    pub(super) fn fields(
        &mut self,
        mut take: impl FnMut(&[u8], &mut Self) -> Option<()>,
    ) -> Option<()> {
        self.list(*b"{}", |reader| {
            let key = reader.value().filter(|key| key.is_string())?;
            reader.take(b':')?;
            take(key.bare(), reader)
        })
    }

    fn list(
        &mut self,
        [opening, closing]: [u8; 2],
        mut read: impl FnMut(&mut Self) -> Option<()>,
    ) -> Option<()> {
        self.take(opening)?;
        while self.take(closing).is_none() {
            read(self)?;
            if self.take(b',').is_none() {
                return self.take(closing);
            }
        }
        Some(())
    }
}

#[inline]
fn string_length(bytes: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += memchr::memchr2(b'"', b'\\', bytes.get(at..)?)?;
        if bytes[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

fn nest_length(bytes: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (0, 0_usize);
    loop {
        match bytes.get(at)? {
            b'"' => at += string_length(&bytes[at..])? - 1,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            _ => {}
        }
        at += 1;
        if depth == 0 {
            return Some(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn any_json() -> impl Strategy<Value = serde_json::Value> {
        let awkward = prop::sample::select(r#"a "\/,:[]{}é"#.chars().collect::<Vec<_>>());
        let text = prop::collection::vec(awkward, 0..6).prop_map(String::from_iter);
        let leaf = prop_oneof![
            text.prop_map(|text| json!(text)),
            any::<Option<bool>>().prop_map(|flag| json!(flag)),
            any::<i32>().prop_map(|number| json!(f64::from(number) / 8.0)),
        ];
        leaf.prop_recursive(3, 16, 4, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(|items| json!(items)),
                inner.prop_map(|value| json!({ "}": value })),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..Default::default()
        })]

        #[test]
        fn it_finds_what_a_strict_parser_finds(items in prop::collection::vec(any_json(), 0..5)) {
            let object = json!({ "a": items.first(), "list": items, "z": 1 });
            for line in [format!("{object}"), format!("{object:#}")] {
                let found = Value(line.as_bytes()).field("list").unwrap().items().unwrap();
                prop_assert_eq!(found.len(), items.len());
                for (found, item) in found.into_iter().zip(&items) {
                    let written = &line[found.place_in(line.as_bytes())];
                    prop_assert_eq!(&serde_json::from_str::<serde_json::Value>(written)?, item);
                    prop_assert!(item.as_str().is_none_or(|text| *found.text() == *text.as_bytes()));
                }
                prop_assert_eq!(Value(&line.as_bytes()[..line.len() - 1]).field("a"), None);
            }
        }
    }
}
