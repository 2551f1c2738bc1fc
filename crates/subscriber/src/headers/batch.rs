//! Checks proofs of work on all cores, and explains a header that fails.

use std::ops::Range;

use hashbeat_verifier::{Chain, Header, HeaderError};
use rayon::prelude::*;
use strum::VariantArray;

use super::linker::Checked;
use super::record::Record;
use super::{InputError, Problem, auxpow, ethereum};
use crate::Block;

const MAX_BYTES: usize = 4 << 20;

/// Records that wait to be hashed together.
pub(super) struct Batch {
    chain: Chain,
    bytes: Vec<u8>,
    /// Each with its bytes' range in place of its bytes.
    records: Vec<(Record<'static>, Range<usize>)>,
    checked: Vec<Result<Checked, Box<InputError>>>,
}

impl Batch {
    pub(super) fn new(chain: Chain) -> Self {
        Self { chain, bytes: Vec::new(), records: Vec::new(), checked: Vec::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.records.len()
    }

    /// A batch of slow hashes is short, so that progress shows.
    pub(super) fn is_full(&self) -> bool {
        let most = if self.chain.is_slow() { 256 } else { 2048 };
        self.len() >= most || self.bytes.len() > MAX_BYTES
    }

    pub(super) fn push(&mut self, record: &Record<'_>) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(record.bytes);
        self.records.push((Record { bytes: &[], ..*record }, start..self.bytes.len()));
    }

    /// Hands `take` each header in order, up to the first fault, and empties the batch.
    pub(super) fn check(&mut self, take: &mut dyn FnMut(Checked)) -> Result<(), InputError> {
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
        Err(HeaderError::MixHash(_))
            if record.id.is_some_and(|id| id != ethereum::id(record.bytes)) =>
        {
            return Err(Problem::HashMismatch(ethereum::id(record.bytes)));
        }
        refused => return Err(diagnose(record.bytes, chain, refused)),
    };
    // Two chains can share a hash function, but not a first block.
    if record.place.is_near_start()
        && let Some(other) = Chain::VARIANTS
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
    // An Ethereum header proves its own height.
    let height = if chain == Chain::Ethereum { ethereum::number(record.bytes) } else { height };
    Ok(Checked { place, block, parent, height, is_ommer, whole })
}

/// Explains a header that is no block of `chain`, by trying the other chains.
fn diagnose(bytes: &[u8], chain: Chain, refused: Result<Header, HeaderError>) -> Problem {
    if bytes.len() == 80 && bytes.chunks(2).all(|pair| (pair[0] == 0) != (pair[1] == 0)) {
        return Problem::Field("this is UTF-16 with no byte-order mark; save it as UTF-8".into());
    }
    let others = || {
        Chain::VARIANTS
            .iter()
            .filter(|other| **other != chain)
            .map(|other| (*other, other.read(bytes)))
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
    let named = others().filter_map(|(_, read)| read.err()).find(|error| match error {
        HeaderError::MergedMined => auxpow::is_flagged(bytes),
        other => matches!(other, HeaderError::AfterMerge(_)),
    });
    match (named, refused) {
        (Some(error), _) | (None, Err(error)) => Problem::Header(error),
        (None, Ok(header)) => Problem::ProofOfWork(header.id()),
    }
}
