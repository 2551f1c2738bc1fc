//! Reading header files in the forms that people have them, recognised by content.
//!
//! ```text
//! bytes --> binary, table or json --> Record --hash, on all cores--> linker --> Blocks
//! ```

mod binary;
mod error;
mod fields;
mod json;
mod labels;
mod linker;
mod source;
mod table;

use std::io::Read;
use std::ops::Range;

use hashbeat_verifier::{BlockId, Chain, Header, HeaderError};
use rayon::prelude::*;

pub use self::error::{InputError, Place, Problem};
pub use self::labels::read_labels;
use self::linker::{Checked, Linker};
use self::source::{Form, Source};
use crate::{Block, Blocks};

/// The most headers, rows or values in one input: five times Bitcoin's whole chain.
pub const MAX_RECORDS: u64 = 5_000_000;

/// A header as it was found, not yet hashed.
#[derive(Debug)]
struct Record<'a> {
    place: Place,
    bytes: &'a [u8],
    /// What the input says of it beside the header itself.
    height: Option<u64>,
    id: Option<BlockId>,
    is_ommer: bool,
}

impl<'a> Record<'a> {
    fn new(place: Place, bytes: &'a [u8]) -> Self {
        Self { place, bytes, height: None, id: None, is_ommer: false }
    }
}

/// Takes each record of an input, in order.
type Sink<'a> = &'a mut dyn FnMut(Record<'_>) -> Result<(), InputError>;

/// A run of headers, and what was passed over to get it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Loaded {
    /// The blocks.
    pub blocks: Blocks,
    /// How many headers were left out because a zero-filled gap comes after them.
    pub before_gap: usize,
}

/// Reads headers, and checks their links and proofs of work.
///
/// It takes raw headers (Electrum's file too), Ethereum RLP, hex lines, CSV, TSV, JSON and JSON
/// Lines, in any order. `progress` is told how many headers each batch had.
///
/// # Errors
/// With the place and cause of the first fault.
pub fn read(input: impl Read, chain: Chain, progress: &dyn Fn(u64)) -> Result<Loaded, InputError> {
    let mut linker = Linker::new(chain);
    let form = read_checked(input, chain, false, progress, &mut |checked| linker.push(checked))?;
    linker.finish(form == Form::Raw)
}

/// Reads stale blocks in any of the same forms, and adds those that fork from `blocks`.
///
/// Rows with no header are passed over, since they prove nothing. Returns how many were added.
///
/// # Errors
/// With the place and cause of the first fault.
pub fn read_stale(input: impl Read, blocks: &mut Blocks) -> Result<usize, InputError> {
    let mut stale = Vec::new();
    read_checked(input, blocks.chain(), true, &|_| {}, &mut |checked| {
        stale.push((checked.block, checked.parent))
    })?;
    Ok(linker::attach(blocks, stale))
}

fn read_checked(
    input: impl Read,
    chain: Chain,
    may_lack_headers: bool,
    progress: &dyn Fn(u64),
    take: &mut dyn FnMut(Checked),
) -> Result<Form, InputError> {
    let mut source = Source::open(input)?;
    let form = source.form();
    let mut batch = Batch { chain, bytes: Vec::new(), records: Vec::new(), checked: Vec::new() };
    let size = if chain.is_slow() { 256 } else { 2048 };
    let mut flush = |batch: &mut Batch| {
        progress(batch.records.len() as u64);
        batch.check(take)
    };
    let mut sink = |record: Record<'_>| {
        batch.push(&record);
        if batch.records.len() >= size || batch.bytes.len() > 4 << 20 {
            flush(&mut batch)
        } else {
            Ok(())
        }
    };
    let parsed = match form {
        Form::Raw => binary::read_raw(&mut source, &mut sink),
        Form::Rlp => binary::read_rlp(&mut source, &mut sink),
        Form::Json => json::read(&mut source, &mut sink),
        Form::Table(delimiter) => table::read(&mut source, delimiter, may_lack_headers, &mut sink),
    };
    // A fault in a header that was read comes before a fault further on, and may explain it.
    flush(&mut batch).and(parsed).map(|()| form)
}

/// Records that wait to be hashed together.
struct Batch {
    chain: Chain,
    bytes: Vec<u8>,
    /// Each with its bytes' range in place of its bytes.
    records: Vec<(Record<'static>, Range<usize>)>,
    checked: Vec<Result<Checked, Box<InputError>>>,
}

impl Batch {
    fn push(&mut self, record: &Record<'_>) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(record.bytes);
        self.records.push((Record { bytes: &[], ..*record }, start..self.bytes.len()));
    }

    fn check(&mut self, take: &mut dyn FnMut(Checked)) -> Result<(), InputError> {
        let check_one = |(record, range): &(Record<'static>, Range<usize>)| {
            let checked =
                check(&Record { bytes: &self.bytes[range.clone()], ..*record }, self.chain);
            checked.map_err(|problem| Box::new(problem.at(record.place)))
        };
        // The first goes alone, so that the wrong chain is refused before a batch of slow hashes.
        let first = self.records.first().map(check_one);
        if let Some(Ok(_)) = first {
            self.records[1..].par_iter().map(check_one).collect_into_vec(&mut self.checked);
        }
        self.records.clear();
        self.bytes.clear();
        let mut all = first.into_iter().chain(self.checked.drain(..));
        all.try_for_each(|checked| checked.map(&mut *take)).map_err(|error| *error)
    }
}

fn check(record: &Record<'_>, chain: Chain) -> Result<Checked, Problem> {
    let header = match chain.read(record.bytes) {
        Ok(header) if record.id.is_some_and(|id| id != header.id()) => {
            return Err(Problem::HashMismatch(header.id()));
        }
        Ok(header) if header.is_block() => header,
        refused => return Err(diagnose(record.bytes, chain, refused)),
    };
    // Two chains can share a hash function, but not a first block.
    if record.place.is_near_start()
        && let Some(other) = Chain::ALL
            .iter()
            .find(|other| [header.id(), header.parent()].contains(&other.genesis()))
        && *other != chain
    {
        return Err(Problem::WrongChain { given: chain, found: *other });
    }
    let Record { place, height, is_ommer, .. } = *record;
    let block = Block::new(&header);
    let parent = header.parent();
    let whole = (chain.is_slow() && chain.required_target(&header, &header).is_some())
        .then(|| Box::new(header));
    Ok(Checked { place, block, parent, height, is_ommer, whole })
}

/// Explains a header that is no block of `chain`, by trying the other chains.
fn diagnose(bytes: &[u8], chain: Chain, refused: Result<Header, HeaderError>) -> Problem {
    let others = || {
        Chain::ALL.iter().filter(|other| **other != chain).map(|other| (*other, other.read(bytes)))
    };
    let fitting: Vec<(Chain, Header)> = others()
        .filter_map(|(other, read)| Some((other, read.ok().filter(Header::is_block)?)))
        .collect();
    let is_own = |(other, header): &&(Chain, Header)| {
        [header.id(), header.parent()].contains(&other.genesis())
    };
    if let Some((found, _)) = fitting.iter().find(is_own).or(fitting.first()) {
        return Problem::WrongChain { given: chain, found: *found };
    }
    // A merged-mined header names its chain in the top half of its version. Dogecoin's is 98.
    let is_dogecoin = bytes.get(2..4) == Some(&[98, 0]);
    let named = others().filter_map(|(_, read)| read.err()).find(|error| match error {
        HeaderError::MergedMined => is_dogecoin,
        other => matches!(other, HeaderError::AfterMerge(_)),
    });
    match (named, refused) {
        (Some(error), _) | (None, Err(error)) => Problem::Header(error),
        (None, Ok(header)) => Problem::ProofOfWork(header.id()),
    }
}
