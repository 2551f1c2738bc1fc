//! Files of Rootstock headers, and tables that name their miners.

mod block_json;
mod run;

use std::io::Read;

use hashbeat_verifier::text::printable;
use hashbeat_verifier::{AuxError, AuxHeader, MinerAddress};

pub(crate) use self::block_json::{RpcBlock, read_block};
pub use self::run::{MergedRun, MergedSummary, MergedWindow};
use super::error::count;
use super::source::{Form, Source};
use super::{InputError, Place, Problem, binary, json_values, table};
use crate::PoolList;

const MINER: &[&str] = &["miner", "address", "mineraddress"];
const POOL: &[&str] = &["pool", "name", "poolname"];
const MAX_MINERS: u32 = 10_000;

/// Reads Rootstock blocks and uncles in any order, and proves each one's work.
///
/// It takes whole headers in RLP, and the JSON of `eth_getBlockByNumber` and the uncle calls.
///
/// # Errors
/// With the place and cause of the first fault.
pub fn read_rootstock(input: impl Read) -> Result<MergedRun, InputError> {
    let mut source = Source::open(input)?;
    let mut run = MergedRun::default();
    match source.form {
        Form::Rlp => read_rlp(&mut source, &mut run)?,
        Form::Json => json_values::each_value(&mut source, &mut |value, place| {
            let place = Place::Item(place.number());
            let block = read_block(value).map_err(|problem| problem.at(place))?;
            run.push(&block.share, &block.uncles)
        })?,
        Form::Raw | Form::Table(_) => {}
    }
    if run.is_empty() { Err(InputError::NoRootstock) } else { Ok(run) }
}

fn read_rlp(source: &mut Source<'_>, run: &mut MergedRun) -> Result<(), InputError> {
    let malformed = || Problem::Field(AuxError::Rlp.to_string());
    binary::each_item(source, malformed, |item, place| {
        let header = AuxHeader::from_rlp(item);
        let header = header.map_err(|error| Problem::Field(error.to_string()).at(place))?;
        let share = header.verify();
        run.push(&share.map_err(|error| Problem::Aux(header.number(), error).at(place))?, &[])
    })
}

/// Names Rootstock's miners from a table with a `miner` and a `pool` column. Returns how many rows
/// it had, which is 0 if it is no such table.
///
/// # Errors
/// With the place and cause of the first fault.
pub fn read_merge_miners(input: impl Read, pools: &mut PoolList) -> Result<u32, InputError> {
    let mut source = Source::open(input)?;
    let Form::Table(delimiter) = source.form else { return Ok(0) };
    let is_names = |names: &[String]| {
        [MINER, POOL].iter().all(|choices| names.iter().any(|name| choices.contains(&&**name)))
    };
    let mut rows = 0;
    table::each_row(&mut source, delimiter, is_names, |place, _, fields| {
        let Some(fields) = fields else { return Ok(()) };
        let refuse = |cause: String| Problem::Field(cause).at(place);
        let address = fields.find(MINER, Some).unwrap_or_default();
        let miner: MinerAddress = address
            .parse()
            .map_err(|error| refuse(format!("{error}, not {:?}", printable(address, 50))))?;
        let name =
            fields.find(POOL, Some).filter(|name| !name.contains(char::REPLACEMENT_CHARACTER));
        let name = name.ok_or_else(|| refuse("expected a pool's name, in UTF-8".into()))?;
        if count(&mut rows)? > MAX_MINERS {
            return Err(refuse(format!("more than {MAX_MINERS} miners, which is the limit")));
        }
        pools.add_merge_miner(miner, name);
        Ok(())
    })?;
    Ok(rows)
}
