//! Finds the blocks in JSON, inside whatever arrays, answers and pages hold them.

use std::cell::Cell;
use std::fmt;
use std::io::{self, Read};

use hashbeat_verifier::text::printable;
use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value, json};

use super::error::count;
use super::fields::{describe_header, plain_name};
use super::source::{RecordMark, Source};
use super::{InputError, Place, Problem, values};

/// The names under which an RPC answer or an API's page has what it carries.
const WRAPPERS: &[&str] =
    &["result", "params", "data", "blocks", "headers", "block", "uncle", "items", "rows"];
/// A header in an array may have its height and its hash beside it.
const LONGEST_TUPLE: usize = 3;

/// Takes one block, or headers in hex.
type Take<'a> = &'a mut dyn FnMut(&Value, Place) -> Result<(), InputError>;

/// Calls `take` for each value in the input that is not an array or a wrapper.
pub(super) fn each_value(source: &mut Source<'_>, take: Take<'_>) -> Result<(), InputError> {
    let (mark, line) = (source.mark.clone(), Cell::new(1));
    let mut walker = Walker { take, mark, line: &line, items: 0, fault: None };
    let mut parser = serde_json::Deserializer::from_reader(Lines(source.buffered(), &line));
    while parser.end().is_err() {
        let walked = (&mut walker).deserialize(&mut parser);
        if let Err(error) = walked.and_then(|found| walker.finish(found.as_slice(), false)) {
            let place = Place::Line(error.line() as u32);
            return Err(walker.fault.unwrap_or_else(|| match error.classify() {
                serde_json::error::Category::Io => InputError::Io(error.into()),
                serde_json::error::Category::Eof => Problem::CutOff.at(place),
                _ => Problem::Field(format!("not valid JSON: {error}")).at(place),
            }));
        }
    }
    Ok(())
}

/// Counts the lines that the parser has begun. It reads a byte at a time.
struct Lines<'a, R>(R, &'a Cell<u32>);

impl<R: Read> Read for Lines<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        let ends = buffer[..read].iter().filter(|byte| **byte == b'\n').count();
        self.1.update(|line| line.saturating_add(ends as u32));
        Ok(read)
    }
}

/// A value that is no array, and the line on which it starts.
type Found = (Value, u32);

/// Goes through arrays an element at a time, so that a long one is never in memory whole.
struct Walker<'a> {
    take: Take<'a>,
    mark: RecordMark,
    line: &'a Cell<u32>,
    items: u32,
    fault: Option<InputError>,
}

impl Walker<'_> {
    /// Takes values that were parsed, which may be a whole array.
    fn finish<E: de::Error>(&mut self, found: &[Found], is_whole: bool) -> Result<(), E> {
        let values: Vec<&Value> = found.iter().map(|(value, _)| value).collect();
        let taken = match labelled(&values).filter(|_| is_whole) {
            Some(row) => self.take(&row, found[0].1),
            None => found.iter().try_for_each(|(value, line)| self.take(value, *line)),
        };
        taken.map_err(|fault| {
            self.fault = Some(fault);
            E::custom("stopped")
        })
    }

    fn take(&mut self, value: &Value, line: u32) -> Result<(), InputError> {
        let mut fault = None;
        match value {
            Value::Array(values) => {
                let first: Vec<&Value> = values.iter().take(LONGEST_TUPLE + 1).collect();
                return match labelled(&first) {
                    Some(row) => self.take(&row, line),
                    None => values.iter().try_for_each(|value| self.take(value, line)),
                };
            }
            Value::Object(object) if is_index(object) => {
                return object.iter().try_for_each(|(key, value)| {
                    let row = labelled(&[&key.as_str().into(), value]);
                    self.take(row.as_ref().filter(|_| value.is_string()).unwrap_or(value), line)
                });
            }
            Value::Object(object) => match unwrap(object) {
                Ok(Some(inner)) => return self.take(inner, line),
                Ok(None) => {}
                Err(cause) => fault = Some(Problem::Field(cause)),
            },
            _ => {}
        }
        let place = Place::InLine { line, item: count(&mut self.items)? };
        fault.map_or_else(|| (self.take)(value, place), |problem| Err(problem.at(place)))
    }

    fn found<E>(&self, value: Value, line: u32) -> Result<Option<Found>, E> {
        self.mark.set();
        Ok(Some((value, line)))
    }

    fn scalar<E>(&self, value: impl Into<Value>) -> Result<Option<Found>, E> {
        self.found(value.into(), self.line.get())
    }
}

/// Returns what an answer or a page carries, or nothing if the object is a block itself.
fn unwrap(object: &Map<String, Value>) -> Result<Option<&Value>, String> {
    let names: Vec<String> = object.keys().map(|name| plain_name(name)).collect();
    if describe_header(&names) {
        return Ok(None);
    }
    let get =
        |wanted: &str| Some(names.iter().zip(object.values()).find(|(it, _)| *it == wanted)?.1);
    let mut wrapped = WRAPPERS.iter().filter_map(|name| get(name)).peekable();
    let is_wrapper = wrapped.peek().is_some();
    // A row of some other table may call its height `block`.
    let is_content = |inner: &&Value| !inner.is_null() && !inner.is_number();
    match (wrapped.find(is_content), get("error").filter(|error| !error.is_null())) {
        (Some(inner), _) => Ok(Some(inner)),
        (None, Some(error)) => {
            let said = error["message"].as_str().map_or_else(|| error.to_string(), str::to_owned);
            Err(format!("the node's answer here is an error: {}", printable(&said, 100)))
        }
        (None, None) if is_wrapper => Err("the node's answer here holds no block".into()),
        (None, None) => Ok(None),
    }
}

/// Returns the field that a value stands for beside a header, if it is a height or a hash.
fn label(value: &Value) -> Option<&'static str> {
    match value {
        Value::Number(_) => Some("height"),
        Value::String(text) if text.len() <= 20 => values::number(text).map(|_| "height"),
        Value::String(text) if text.len() <= 66 => values::hash(text).map(|_| "hash"),
        _ => None,
    }
}

/// Tells whether an object has its blocks by height or by hash.
fn is_index(object: &Map<String, Value>) -> bool {
    !object.is_empty() && object.keys().all(|key| label(&key.as_str().into()).is_some())
}

/// Returns an array such as `[height, hex]` as an object.
fn labelled(values: &[&Value]) -> Option<Value> {
    let mut unlabelled = values.iter().filter(|value| label(value).is_none());
    let is_tuple = (2..=LONGEST_TUPLE).contains(&values.len());
    let (Some(header), None, true) = (unlabelled.next(), unlabelled.next(), is_tuple) else {
        return None;
    };
    let mut row = json!({ "header": header });
    for value in values {
        if let Some(name) = label(value) {
            row[name] = (*value).clone();
        }
    }
    Some(row)
}

impl<'de> DeserializeSeed<'de> for &mut Walker<'_> {
    type Value = Option<Found>;

    fn deserialize<D: de::Deserializer<'de>>(self, parser: D) -> Result<Self::Value, D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Walker<'_> {
    /// An array is taken as it is parsed, and leaves nothing.
    type Value = Option<Found>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a block, a header in hex, or an array of them")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Self::Value, A::Error> {
        let (mut held, mut may_be_tuple) = (Vec::new(), true);
        while let Some(found) = elements.next_element_seed(&mut *self)? {
            may_be_tuple &= found.is_some() && held.len() < LONGEST_TUPLE;
            held.extend(found);
            if !may_be_tuple {
                self.finish(&std::mem::take(&mut held), false)?;
            }
        }
        self.finish(&held, true).map(|()| None)
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<Self::Value, A::Error> {
        let line = self.line.get();
        self.found(Value::deserialize(MapAccessDeserializer::new(entries))?, line)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        self.scalar(text)
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Self::Value, E> {
        self.scalar(number)
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Self::Value, E> {
        self.scalar(number)
    }
}
