//! JSON and JSON Lines, from `getblockheader`, Esplora and `eth_getBlockByNumber`.

use std::fmt;

use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::assembler::Assembler;
use super::error::count;
use super::fields::{self, Fields};
use super::record::{Record, Sink};
use super::source::{RecordMark, Source};
use super::{InputError, Place, Problem, auxpow};

/// Takes one block, or one header in hex.
type Take<'a> = &'a mut dyn FnMut(&Value, Place) -> Result<(), InputError>;

pub(super) fn read(source: &mut Source<'_>, sink: Sink<'_>) -> Result<(), InputError> {
    let mut assembler = Assembler::default();
    each_value(source, &mut |value, place| {
        let refuse = |cause: &str| Problem::Field(cause.into()).at(place);
        if let Value::String(text) = value {
            let bytes =
                fields::unhex(text.trim()).ok_or_else(|| refuse("expected a header in hex"))?;
            return sink(Record::new(place, &bytes));
        }
        let object =
            value.as_object().ok_or_else(|| refuse("expected a block or a header in hex"))?;
        let texts: Vec<(String, String)> = object
            .iter()
            .filter_map(|(name, value)| Some((fields::plain_name(name), cell(value)?)))
            .collect();
        let fields =
            Fields(texts.iter().map(|(name, text)| (name.as_str(), text.as_str())).collect());
        let Some(proof) = value.get("auxpow") else { return assembler.take(&fields, place, sink) };
        let proof = auxpow::from_json(proof).ok_or_else(|| refuse("cannot read `auxpow`"))?;
        assembler.take(&fields, place, &mut |record| {
            sink(Record { bytes: &[record.bytes, &proof].concat(), ..record })
        })
    })
}

/// Calls `take` for each value in the input that is not an array or a wrapper.
pub(super) fn each_value(source: &mut Source<'_>, take: Take<'_>) -> Result<(), InputError> {
    let mut walker = Walker { take, mark: source.mark(), items: 0, fault: None };
    let mut parser = serde_json::Deserializer::from_reader(source.buffered());
    while parser.end().is_err() {
        if let Err(error) = (&mut walker).deserialize(&mut parser) {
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

/// Goes through arrays an element at a time, so that a long one is never in memory whole.
struct Walker<'a> {
    take: Take<'a>,
    mark: RecordMark,
    items: u32,
    fault: Option<InputError>,
}

impl Walker<'_> {
    fn finish<E: de::Error>(&mut self, value: &Value) -> Result<(), E> {
        self.mark.set();
        self.take(value).map_err(|fault| {
            self.fault = Some(fault);
            E::custom("stopped")
        })
    }

    fn take(&mut self, value: &Value) -> Result<(), InputError> {
        if let Value::Array(values) = value {
            return values.iter().try_for_each(|value| self.take(value));
        }
        // An RPC answer or an API's page wraps what it carries.
        let wrapped =
            ["result", "data", "blocks", "headers"].iter().find_map(|name| value.get(name));
        if let Some(inner) = wrapped.filter(|inner| !inner.is_null()) {
            return self.take(inner);
        }
        let place = Place::Item(count(&mut self.items)?);
        if wrapped.is_some() {
            return Err(Problem::Field("the node's answer here holds no block".into()).at(place));
        }
        (self.take)(value, place)
    }
}

/// Returns a field's value as a table would have it.
fn cell(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.trim().to_owned()),
        // With a point, an eight-digit number cannot be taken for hex.
        Value::Number(number) if number.is_u64() => Some(format!("{number}.0")),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

impl<'de> DeserializeSeed<'de> for &mut Walker<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Walker<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a block, a header in hex, or an array of them")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        while elements.next_element_seed(&mut *self)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<(), A::Error> {
        self.finish(&Value::deserialize(MapAccessDeserializer::new(entries))?)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.finish(&text.into())
    }
}
