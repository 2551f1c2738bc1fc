//! JSON and JSON Lines: blocks as objects, and headers in hex.

use hashbeat_verifier::text::printable;
use serde_json::{Map, Value};

use super::assembler::Assembler;
use super::fields::{Fields, plain_name};
use super::json_values::each_value;
use super::source::Source;
use super::{InputError, Place, Problem, auxpow, values};

pub(super) fn read(source: &mut Source<'_>, rows: &mut Assembler<'_>) -> Result<(), InputError> {
    each_value(source, &mut |value, place| take(value, place, rows))
}

fn take(value: &Value, place: Place, rows: &mut Assembler<'_>) -> Result<(), InputError> {
    let refuse = |cause: String| Problem::Field(cause).at(place);
    let unexpected = |found: &str| {
        refuse(format!("expected a block or a header in hex, found {:?}", printable(found, 24)))
    };
    let object = match value {
        Value::Object(object) => object,
        Value::String(text) => {
            let bytes = values::headers(text.trim()).ok_or_else(|| unexpected(text))?;
            return rows.take_bytes(&bytes, place);
        }
        other => return Err(unexpected(&other.to_string())),
    };
    // Electrum answers so when it is asked for heights past its tip.
    if value["count"] == 0 && value["hex"] == "" {
        return Ok(());
    }
    let proof = object.get("auxpow").filter(|proof| !proof.is_null()).map(auxpow::from_json);
    let proof = proof.unwrap_or(Some(Vec::new()));
    let proof = proof.ok_or_else(|| refuse("cannot read `auxpow`".into()))?;
    with_fields(object, |fields| rows.take_fields(fields, proof, place))?;
    // A node lists the hashes of a block's ommers, and a script may put the ommers in their place.
    let lists = ["uncles", "ommers"].iter().filter_map(|name| object.get(*name)?.as_array());
    let is_whole =
        |ommer: &&Value| ommer.is_object() || ommer.as_str().is_some_and(values::is_hexlike);
    lists.flatten().filter(is_whole).try_for_each(|ommer| take(ommer, place, rows))
}

/// Calls `take` with an object as a table would have it. Its `header` may hold more fields.
pub(super) fn with_fields<T>(
    object: &Map<String, Value>,
    take: impl FnOnce(&Fields<'_>) -> T,
) -> T {
    let inner = object.get("header").and_then(Value::as_object).into_iter().flatten();
    let texts: Vec<(String, String)> = object
        .iter()
        .chain(inner)
        .filter_map(|(name, value)| Some((plain_name(name), cell(value)?)))
        .collect();
    take(&Fields(texts.iter().map(|(name, text)| (name.as_str(), text.as_str())).collect()))
}

fn cell(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.trim().to_owned()),
        // With a point, an eight-digit number is not taken for hex first.
        Value::Number(number) if number.is_u64() => Some(format!("{number}.0")),
        Value::Number(number) => Some(number.to_string()),
        Value::Array(items) if !items.is_empty() => {
            let bytes = items.iter().map(|item| u8::try_from(item.as_u64()?).ok());
            Some(format!("0x{}", hex::encode(bytes.collect::<Option<Vec<u8>>>()?)))
        }
        _ => None,
    }
}
