//! Tables that say who mined each block, by name or by coinbase script.

use std::collections::HashSet;
use std::io::Read;

use hashbeat_verifier::text::printable;

use super::fields::{Fields, HASH, HEIGHT};
use super::source::{Form, Source};
use super::{InputError, Place, Problem, json, json_values, table, values};
use crate::{Blocks, PoolList};

const POOL: &[&str] = &["pool", "poolname", "miner", "guessedminer", "label"];
const SCRIPT: &[&str] =
    &["coinbasescript", "coinbasedatahex", "coinbaseparam", "coinbase", "scriptsig"];
const MAX_MINERS: usize = 10_000;

/// What a table of labels added.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LabelCount {
    /// The blocks that it gave a pool.
    pub named: usize,
    /// The rows that are about other blocks.
    pub elsewhere: usize,
}

/// Names the miners of `blocks` from a table, or from JSON objects with the same fields.
///
/// A row finds its block by `height` or `hash`. It gives a `pool`, or a `coinbase_script` in
/// hex in which the tags of `pools` are looked for.
///
/// # Errors
/// With the place and cause of the first fault.
pub fn read_labels(
    input: impl Read,
    pools: &PoolList,
    blocks: &mut Blocks,
) -> Result<LabelCount, InputError> {
    let mut source = Source::open(input)?;
    let mut has_rows = false;
    let mut elsewhere = 0;
    let mut named = HashSet::new();
    each_label(&mut source, |fields, place| {
        has_rows = true;
        let Some(index) = block_of(fields, blocks, place)? else {
            elsewhere += 1;
            return Ok(());
        };
        let refuse = |cause: &str| Err(Problem::Field(cause.into()).at(place));
        let name = match pool_of(fields, pools) {
            Ok(Some(name)) => printable(name, 64),
            Ok(None) => return Ok(()),
            Err(cause) => return refuse(cause),
        };
        let before = blocks.best[index].miner;
        blocks.set_miner(index, &name);
        if !named.insert(index) && blocks.best[index].miner != before {
            return refuse("an earlier row gives this block to another pool");
        }
        if blocks.miners.len() > MAX_MINERS {
            return refuse("more than 10000 different pools");
        }
        Ok(())
    })?;
    has_rows.then_some(LabelCount { named: named.len(), elsewhere }).ok_or(InputError::NoLabels)
}

fn each_label(
    source: &mut Source<'_>,
    mut take: impl FnMut(&Fields<'_>, Place) -> Result<(), InputError>,
) -> Result<(), InputError> {
    match source.form {
        Form::Table(delimiter) => {
            table::each_row(source, delimiter, describe_labels, |place, _, fields| {
                fields.map_or(Ok(()), |fields| take(fields, place))
            })
        }
        Form::Json => json_values::each_value(source, &mut |value, place| {
            json::with_fields(value.as_object().ok_or(InputError::NoLabels)?, |fields| {
                let is_label = fields.has_column(POOL) || fields.has_column(SCRIPT);
                if is_label { take(fields, place) } else { Ok(()) }
            })
        }),
        Form::Raw | Form::Rlp => Ok(()),
    }
}

fn describe_labels(names: &[String]) -> bool {
    let has = |choices: &[&str]| names.iter().any(|name| choices.contains(&name.as_str()));
    (has(POOL) || has(SCRIPT)) && (has(HEIGHT) || has(HASH))
}

/// Returns the index of a row's block, if it is among `blocks`.
fn block_of(
    fields: &Fields<'_>,
    blocks: &Blocks,
    place: Place,
) -> Result<Option<usize>, InputError> {
    if let Some(id) = fields.find(HASH, values::hash) {
        return Ok(blocks.position(id));
    }
    let missing = || Problem::Field("expected a height or a block hash".into()).at(place);
    let height = fields.height().ok_or_else(missing)?;
    let index = height.checked_sub(blocks.height(0).ok_or(InputError::NoHeights)?);
    Ok(index.map(|index| index as usize).filter(|index| *index < blocks.best.len()))
}

fn pool_of<'a>(fields: &Fields<'a>, pools: &'a PoolList) -> Result<Option<&'a str>, &'static str> {
    let filled = |text: &'a str| (!values::is_blank(text)).then_some(text);
    match (fields.find(POOL, filled), fields.find(SCRIPT, filled)) {
        (Some(name), _) if name.contains(char::REPLACEMENT_CHARACTER) => {
            Err("the pool's name is not UTF-8; save the file as UTF-8")
        }
        (None, Some(script)) => {
            Ok(pools.by_tag(&values::unhex(script).ok_or("the coinbase script is not hex")?))
        }
        (name, _) => Ok(name),
    }
}
