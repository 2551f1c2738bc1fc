//! Tables that say who mined each block, by name or by coinbase script.

use std::io::Read;

use hashbeat_verifier::BlockId;
use hashbeat_verifier::internal::printable;

use super::fields::{self, HASH, HEIGHT};
use super::source::{Form, Source};
use super::{InputError, Problem, table};
use crate::{Blocks, PoolList};

const POOL: &[&str] = &["pool", "poolname", "miner", "guessedminer", "label"];
const SCRIPT: &[&str] = &["coinbasescript", "coinbasedatahex", "coinbase", "scriptsig"];
const MAX_MINERS: usize = 10_000;

/// Names the miners of `blocks` from a table, and returns how many blocks it named.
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
) -> Result<usize, InputError> {
    let mut source = Source::open(input)?;
    let Form::Table(delimiter) = source.form() else { return Err(InputError::NoLabels) };
    let is_names = |names: &[String]| {
        let has = |choices: &[&[&str]]| {
            names.iter().any(|name| choices.concat().contains(&name.as_str()))
        };
        has(&[POOL, SCRIPT]) && has(&[HEIGHT, HASH])
    };
    let mut has_rows = false;
    let mut named = vec![false; blocks.best().len()];
    table::each_row(&mut source, delimiter, is_names, |place, _, fields| {
        let Some(fields) = fields else { return Ok(()) };
        let refuse = |cause: &str| Problem::Field(cause.into()).at(place);
        has_rows = true;
        let index = match (
            fields.find(HASH, |text| text.parse::<BlockId>().ok()),
            fields.find(HEIGHT, fields::number),
        ) {
            (Some(id), _) => blocks.position(id),
            (None, Some(height)) => height
                .checked_sub(blocks.height(0).ok_or(InputError::NoHeights)?)
                .map(|index| index as usize),
            (None, None) => return Err(refuse("expected a height or a block hash")),
        };
        let name = match (fields.find(POOL, Some), fields.find(SCRIPT, Some)) {
            (None, Some(script)) => pools.by_tag(
                &fields::unhex(script).ok_or_else(|| refuse("the coinbase script is not hex"))?,
            ),
            (name, _) => name,
        };
        if let Some((index, name)) = index.filter(|index| *index < named.len()).zip(name) {
            if name.contains(char::REPLACEMENT_CHARACTER) {
                return Err(refuse("the pool's name is not UTF-8; save the file as UTF-8"));
            }
            blocks.set_miner(index, &printable(name, 64));
            named[index] = true;
        }
        if blocks.miners.len() > MAX_MINERS {
            Err(refuse("more than 10000 different pools"))
        } else {
            Ok(())
        }
    })?;
    if has_rows {
        Ok(named.iter().filter(|named| **named).count())
    } else {
        Err(InputError::NoLabels)
    }
}
